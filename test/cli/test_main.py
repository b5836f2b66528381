"""What holds for every command."""

import os
import subprocess
import sys

from quat_ici_ros import simulate
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation.layouts import ring


def test_a_tilde_is_expanded_and_an_ascii_terminal_gets_words(tmp_path):
    write_recording(tmp_path / "flight", *simulate(ring(2), 1, 1))
    settings = {"HOME": str(tmp_path), "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "quat_ici_ros", "replay", "~/flight", "--out=~/result"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
    assert "Own sd" in done.stdout.decode("ascii")
    assert (tmp_path / "result" / "report.html").is_file()
