"""What the commands print, into a pipe and on a terminal."""

import subprocess
import sys

import pytest

from quat_ici_ros import Finding, simulate
from quat_ici_ros.cli.terminal.printing import FORCING_VARIABLES, print_table, say, warn
from quat_ici_ros.cli.terminal.summary import print_findings
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation.layouts import ring


@pytest.fixture(autouse=True)
def pipe(monkeypatch):
    for name in (*FORCING_VARIABLES, "NO_COLOR"):
        monkeypatch.delenv(name, raising=False)


def test_a_narrow_terminal_cuts_no_figure(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "10")
    print_table(["Camera", "Error"], [["a_long_name", "1.25 mm"], ["b", "–"]])
    lines = ["Camera         Error", "─" * 20, "a_long_name  1.25 mm", "b                  –"]
    assert capsys.readouterr().out.splitlines() == lines


def test_a_long_cure_is_printed_whole(capsys):
    cure = " and ".join(f"cameras.cam{index}.time_offset: 0.25" for index in range(64))
    print_findings([Finding("clock", None, "clocks", "The clocks are off.", cure)])
    assert capsys.readouterr().out.endswith(f"1. The clocks are off. {cure}\n")


def test_a_terminal_gets_the_style_and_obeys_nothing_in_the_text(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    say("[red]\x1b[2J", "bold")
    warn("\x1b[2J")
    assert capsys.readouterr() == ("\x1b[1m[red]\\x1b[2J\x1b[0m\n", "quat-ici: warning: \\x1b[2J\n")


def test_a_replay_into_a_pipe_does_not_import_rich(tmp_path):
    write_recording(tmp_path / "flight", *simulate(ring(2), 1, 1))
    program = "import sys; from quat_ici_ros.cli.main import main; sys.exit(main() or 'rich' in sys.modules)"
    command = [sys.executable, "-c", program, "replay", tmp_path / "flight", "--out", tmp_path / "out"]
    assert b"Own" in subprocess.run(command, capture_output=True, check=True).stdout
