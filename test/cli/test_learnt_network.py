"""What was learnt is kept: by a replay, and by `gather` from a running network."""

import json
import math

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core import rotations
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation import faults
from support.estimation import flight
from support.pages import figures, parse, text_of


def degrees_between(camera, other):
    turn = rotations.difference(np.array(camera.orientation_xyzw), np.array(other.orientation_xyzw))
    return math.degrees(np.linalg.norm(turn))


def test_a_replay_shows_its_corrections_and_writes_a_file_that_needs_none(tmp_path, capsys):
    recording, truth = flight(seconds=12)
    write_recording(tmp_path / "flight", faults.turned(recording, "cam2", (0, 0, 3)), truth)
    source, learnt = tmp_path / "flight" / "network.yaml", tmp_path / "a" / "learnt_network.yaml"
    before, replay = source.read_bytes(), ["replay", str(source.parent), "--rule", "central", "--out"]

    assert main([*replay, str(tmp_path / "a")]) == 0
    assert "cam2: corrected by shift" in capsys.readouterr().out
    page = parse((tmp_path / "a" / "report.html").read_text())
    assert {"Shift", "Turn"} <= set(figures(page))
    assert "Self-calibration" in text_of(page)
    assert [each["code"] for each in json.loads((tmp_path / "a" / "findings.json").read_text())] == ["camera_pose"]
    assert source.read_bytes() == before
    cameras, filed = read_network(learnt).cameras, read_network(source).cameras
    assert degrees_between(cameras["cam2"], recording.network.cameras["cam2"]) < 0.3
    assert [name for name in cameras if cameras[name].position != filed[name].position] == ["cam2"]

    assert main([*replay, str(tmp_path / "b"), "--network", str(learnt)]) == 0
    assert "corrected by" not in capsys.readouterr().out
    assert (tmp_path / "b" / "findings.json").read_text() == "[]\n"


@pytest.mark.parametrize(("name", "words"), [("network.yaml", "never changed"), ("imu.csv", "no network file")])
def test_gather_replaces_neither_its_source_nor_another_kind_of_file(tmp_path, capsys, name, words):
    write_recording(tmp_path, *flight(seconds=3))
    before = (tmp_path / name).read_bytes()
    assert main(["gather", str(tmp_path / "network.yaml"), "--out", str(tmp_path / name)]) == 2
    assert words in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == before


def test_the_packaged_rovers_pass_the_check(capsys):
    assert main(["check", str(config_dir() / "rovers.yaml")]) == 0
    assert "warning" not in capsys.readouterr().err
