"""The commands of docs/first-lab.md, taken from the page, on simulated images."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network

pytest.importorskip("cv2", reason="needs OpenCV")

PAGE = (Path(__file__).parents[2] / "docs/first-lab.md").read_text()
ROOM = config_dir() / "two_webcams.yaml"


def run(command):
    (line,) = re.findall(rf"^quat-ici ({command} .*)$", PAGE, re.M)
    assert (
        main(shlex.split(line.replace("$ROOM", shlex.quote(str(ROOM))).replace("--duration 30", "--duration 7"))) == 0
    )


def test_a_tag_alone_places_both_cameras(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("tag")
    run("sim")
    for name in ("left", "right"):
        shutil.copy(f"wave/lenses/{name}.yaml", tmp_path)
    run("init")
    text, (pose,) = Path("network.yaml").read_text(), re.findall(r"```yaml\n(.*?)```", PAGE, re.S)
    assert "EDIT" not in text
    Path("network.yaml").write_text(re.sub(r" +# position: .*\n +# orientation.*\n", pose, text))
    run("detect")
    run("calibrate")
    for name, camera in read_network("calibrated.yaml").cameras.items():
        true = read_network(ROOM).cameras[name]
        assert camera.detections.type == "image"
        assert camera.position == pytest.approx(true.position, abs=0.005)
        assert abs(np.dot(camera.orientation_xyzw, true.orientation_xyzw)) > np.cos(np.radians(0.2) / 2)


def test_a_size_without_a_tag_is_refused(capsys):
    assert main(["init", str(config_dir() / "lenses/webcam.yaml"), "--size", "0.1"]) == 2
    assert "Add --tag" in capsys.readouterr().err
