"""Self-calibration in real nodes: what they report, what `gather` keeps, and a robot's `map` to `odom`."""

from dataclasses import replace

import numpy as np
import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from geometry_msgs.msg import TransformStamped

from quat_ici_ros.core import rotations
from quat_ici_ros.core.corrections import CameraCorrection, Corrections, ImuCorrection
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.nodes.processes import simulation_processes
from quat_ici_ros.nodes.transport import diagnostics
from quat_ici_ros.simulation import faults
from support.estimation import flight
from support.health import source, status
from support.live import QUAT_ICI, Watch
from support.reports import as_message, healths_in

SLIP = np.array([0.06, -0.05, 0.0])  # of the robot's odometry


def report(**fields):
    camera = CameraCorrection((1.0, 2.0, 3.0), (0.01, 0.0, -0.02), (0.0, 0.05, 0.0), 0.004, 1e-5, 0.002, 0.001, 0.003)
    corrections = Corrections(2**60 + 1, {"cam0": camera._replace(**fields)}, ImuCorrection(turn=(0.0, 0.0, 0.02)))
    return diagnostics.Health("cam0", replace(status(sources={"cam0": source()}), corrections=corrections))


def test_corrections_survive_the_wire():
    assert healths_in(as_message(report()))[0].status.corrections == report().status.corrections


@pytest.mark.parametrize("fields", [{"clock_s": np.nan}, {"shift": (1e300, 0.0, 0.0)}, {"turn": (0.0, 1.0)}])
def test_a_report_with_a_wild_correction_is_not_taken(fields):
    assert healths_in(as_message(report(**fields))) == []


def test_a_robot_is_localised_and_a_turned_camera_is_gathered(ros, tmp_path):
    sound, truth = flight(seconds=60, cameras=5, imu_rate_hz=100, camera_rates_hz=(10.0,))
    recording = faults.on_odometry(faults.turned(sound, "cam2", (0, 0, 3)), ["cam4"], 0, 0.0, 0.0)
    poses = recording.robot_poses["cam4"]
    recording = replace(recording, robot_poses={"cam4": replace(poses, positions=poses.positions + SLIP)})
    robot = PoseSource("cam4/odom", "pose", position_drift=0.002, heading_drift_deg=0.02, odom_frame="rover/odom")
    write_recording(tmp_path, faults.with_camera(recording, "cam4", robot=robot), truth)
    network, learnt = tmp_path / "network.yaml", tmp_path / "learnt.yaml"
    watch, transforms = Watch(ros, sound.network.cameras), ros.collect(TransformStamped, "cam4/map_to_odom", 10)
    for process in simulation_processes(network, recording=tmp_path, per_process=5):
        ros.start(process)

    def knows_the_turn(name):
        cameras = watch.reports[name][-1].status.corrections.cameras if watch.reports[name] else {}
        return cameras.get("cam2", CameraCorrection()).turn_deg > 2.5

    def error_of(message):
        shift, turn = message.transform.translation, message.transform.rotation
        moved = rotations.rotate(np.array([turn.x, turn.y, turn.z, turn.w]), poses.positions[0] + SLIP)
        return np.linalg.norm(moved + np.array([shift.x, shift.y, shift.z]) - poses.positions[0])

    ros.wait_for(lambda: all(map(knows_the_turn, watch.cameras)), "every camera to correct cam2")
    ros.wait_for(lambda: transforms and error_of(transforms[-1]) < 0.04, "the robot to be localised")
    assert (transforms[-1].header.frame_id, transforms[-1].child_frame_id) == ("map", "rover/odom")
    gather, shown = (
        ros.start([*QUAT_ICI, *words, "--timeout", "30"])
        for words in (["gather", network, "--out", learnt], ["status", "--once"])
    )
    ros.wait_for(lambda: not (gather.running or shown.running), "gather and status")
    assert gather.wait() == 0
    assert "cam2: corrected by" in gather.output
    assert "corrected by" in shown.output
    cameras, filed = read_network(learnt).cameras, read_network(network).cameras
    true = sound.network.cameras["cam2"].orientation_xyzw
    assert np.linalg.norm(rotations.difference(np.array(cameras["cam2"].orientation_xyzw), np.array(true))) < 0.02
    assert cameras["cam4"] == filed["cam4"]
