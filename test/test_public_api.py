"""What programs are written against. A name here may be added to, but never taken away or changed."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import quat_ici_ros

EXAMPLES = Path(__file__).parents[1] / "examples"
SIGNATURES = {
    "Belief": "mean covariance",
    "Estimate": "stamp_ns mean covariance pose_covariance heading_known",
    "Estimator": "network camera motion rule",
    "Estimator.add_detections": "self stamp_ns keypoints pixels camera",
    "Estimator.add_imu": "self stamp_ns angular_rate specific_force",
    "Estimator.add_observation": "self observation",
    "Estimator.add_prior": "self prior",
    "Estimator.add_robot_pose": "self stamp_ns position orientation_xyzw covariance camera",
    "Estimator.close": "self now_ns",
    "Estimator.predict": "self stamp_ns",
    "Estimator.share": "self now_ns",
    "Estimator.start": "self stamp_ns belief",
    "Estimator.status": "self",
    "ImuSteps": "durations angular_rates specific_forces doubts",
    "Links": "rate seed delay_s",
    "MotionModel.transition": "self mean duration imu",
    "Observation.linearise": "self mean",
    "read_network": "path",
    "read_recording": "path network_path",
    "run_network": "recording links start on_epoch progress make_estimator",
    "simulate": "network duration_s seed",
}
OTHERS = {"InputError", "Network", "Prior", "Rejection", "Status", "TrackState", "ci", "ici", "ici_batch"}


def test_every_released_name_is_there_with_its_arguments():
    assert {name.split(".")[0] for name in SIGNATURES} | OTHERS <= set(quat_ici_ros.__all__)
    assert all(hasattr(quat_ici_ros, name) for name in quat_ici_ros.__all__)
    for name, arguments in SIGNATURES.items():
        owner, _, method = name.partition(".")
        function = getattr(getattr(quat_ici_ros, owner), method) if method else getattr(quat_ici_ros, owner)
        assert list(inspect.signature(function).parameters)[: len(arguments.split())] == arguments.split()


def test_the_example_tracks_and_its_own_sensor_helps_a_neighbour():
    output = subprocess.run([sys.executable, EXAMPLES / "own_models.py"], capture_output=True, text=True, check=True)
    alone, with_beacon = map(float, re.findall(r"([\d.]+) mm", output.stdout))
    assert with_beacon < 0.9 * alone < 50
