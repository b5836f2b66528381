"""Each offline command on a file with `targets`."""

import json
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import Swarm, SwarmRecording, read_swarm, simulate_swarm
from quat_ici_ros.cli.main import main
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_swarm_recording
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, fly, unlabelled_swarm
from quat_ici_ros.simulation.layouts import ring
from support.calibration import errors, spoiled
from support.pages import parse, text_of
from support.swarms import ALPHA, BRAVO, encounter, with_targets

BALL = replace(PAIRS["look-alikes"][0], keypoints={40: (0.0, 0.0, 0.0)}, count=1)


def run(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    """A body and a look-alike fly. Another body stays on the shelf."""
    folder = tmp_path_factory.mktemp("swarm")
    recording, truths = fly(unlabelled_swarm([ALPHA, BALL], 3), ENCOUNTERS["cross"], 3, 1)
    shelved = replace(BRAVO, motion="constant_velocity", imu=None)
    write_swarm_recording(folder, with_targets(recording, ALPHA, shelved, replace(BALL, count=3)), truths)
    return folder, truths


def test_replay_writes_each_names_poses_one_report_and_a_bag(flight, tmp_path, capsys):
    rosbags = pytest.importorskip("rosbags.rosbag2")
    (folder, truths), out = flight, tmp_path / "out"
    assert run("replay", folder, "--out", out, "--bag", tmp_path / "bag") == 0
    assert sorted(each.name for each in out.iterdir() if each.is_dir()) == ["alpha", "ball_0", "bravo"]
    for name, truth in truths.items():
        tables = read_estimates(out / name)
        assert list(tables) == ["cam0", "cam1", "cam2"]
        assert score(tables["cam1"], truth, oriented=False, skip_s=1).rmse_m < 0.03
    findings = json.loads((out / "findings.json").read_text())
    assert [(each["code"], each["name"]) for each in findings] == [("target_never_found", "bravo")]
    assert list(read_swarm(out / "learnt_network.yaml").networks) == ["alpha", "bravo", "ball"]
    assert "Flight report: 3 targets" in text_of(parse((out / "report.html").read_text()))
    assert "3 of 3 tracking" in capsys.readouterr().out
    with rosbags.Reader(tmp_path / "bag") as bag:
        assert {"/cam0/alpha/pose", "/cam2/ball_0/odometry"} <= set(bag.topics)


def test_smooth_labels_first_and_then_smooths_each(flight, tmp_path):
    folder, truths = flight
    assert run("smooth", folder, "--out", tmp_path) == 0
    for name, truth in truths.items():
        assert score(read_estimates(tmp_path / name)["smoothed"], truth, oriented=False, skip_s=1).rmse_m < 0.008


def test_check_warns_of_bodies_that_cannot_be_told_apart(flight, tmp_path, capsys):
    recording = encounter("bodies", seconds=1)[0]
    twin = replace(
        BRAVO, motion="constant_velocity", imu=None, keypoints={k + 10: p for k, p in ALPHA.keypoints.items()}
    )
    write_swarm_recording(tmp_path, replace(with_targets(recording, ALPHA, twin), imus={}))
    assert run("check", tmp_path / "network.yaml", "--json") == 0
    (warning,) = json.loads(capsys.readouterr().out)["warnings"]
    assert "alpha and bravo cannot be told apart" in warning
    assert run("check", flight[0]) == 0
    assert "up to 3 alike" in capsys.readouterr().out


def calibrated(folder, recording, **how):
    """Each camera's errors, from a file with rough poses or none."""
    rough = recording.swarm.changed(cameras=spoiled(recording.pooled, seconds=0.02, **how).network.cameras)
    write_swarm_recording(folder, replace(recording, swarm=rough))
    assert run("calibrate", folder, "--out", folder / "solved.yaml") == 0
    return errors(list(read_swarm(folder / "solved.yaml").cameras.values()), recording.swarm.pooled)


def test_calibrate_needs_no_poses_for_one_unlabelled_light_among_lamps(tmp_path):
    recording, _ = simulate_swarm(unlabelled_swarm([BALL], 5), 10, 1, lamps=[(1, 0, 0.5), (-1, 1, 2)])
    drones = SwarmRecording(Swarm.among(recording.swarm.pooled, [ALPHA, BRAVO]), recording.detections)
    assert np.all(calibrated(tmp_path, drones, metres=np.nan, degrees=np.nan) < (0.02, 0.25, 0.003))


def test_calibrate_places_a_camera_that_sees_only_the_second_target(tmp_path):
    light = replace(BALL, count=0)
    recording, _ = simulate_swarm(Swarm.among(ring(5), [ALPHA, light]), 8, 1, camera_rates_hz=(15.0,))
    seen = {**recording.detections, "cam4": recording.part("ball").detections["cam4"]}
    assert np.all(calibrated(tmp_path, replace(recording, detections=seen)) < (0.03, 0.3, 0.005))
