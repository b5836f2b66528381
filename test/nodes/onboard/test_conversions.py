"""Poses worked out by hand for PX4's frames, and what counts as a jump."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from quat_ici_ros.core import rotations
from quat_ici_ros.nodes.onboard.autopilot import Fix
from quat_ici_ros.nodes.onboard.jumps import jump_between
from quat_ici_ros.nodes.onboard.px4_frames import imu_sample, vehicle_odometry
from quat_ici_ros.nodes.transport.wire import Odometry, WireError
from quat_ici_ros.simulation.layouts import DRONE

HALF = math.sqrt(0.5)
COS_15, SIN_15 = math.cos(math.radians(15)), math.sin(math.radians(15))


def fix(orientation_xyzw, heading_known=True, rate_variance=1e-4):
    """At (1, 2, 3), flying at 4 m/s along its nose and turning left."""
    covariance, twist = np.diag([1.0, 2, 3, 4, 5, 6]), np.array([4.0, 0, 0, 0.1, 0.2, 0.3])
    odometry = Odometry(5_000_123_456, np.r_[1.0, 2, 3, orientation_xyzw], covariance, twist, rate_variance * np.eye(6))
    return Fix(odometry, np.diag([7.0, 8, 9]), heading_known, 257)


@pytest.mark.parametrize(
    ("frame", "orientation_xyzw", "wxyz", "velocity", "orientation_variance"),
    [
        ("ned", (0, 0, HALF, HALF), (1, 0, 0, 0), (4, 0, 0), (5, 4, 6)),  # level, nose north
        ("ned", (0, 0, 0, 1), (HALF, 0, 0, HALF), (0, 4, 0), (4, 5, 6)),  # nose east: a heading of +90°
        ("frd", (0, 0, 0, 1), (1, 0, 0, 0), (4, 0, 0), (4, 5, 6)),
        ("frd", (0, 0, HALF, HALF), (HALF, 0, 0, -HALF), (0, -4, 0), (5, 4, 6)),  # turned left: −90°
        ("frd", (HALF, 0, 0, HALF), (HALF, HALF, 0, 0), (4, 0, 0), (4, 6, 5)),  # right wing down: +90° in both
        ("frd", (0, SIN_15, 0, COS_15), (COS_15, 0, -SIN_15, 0), (2 * math.sqrt(3), 0, 2), (4.5, 5, 5.5)),  # diving
    ],
)
def test_px4_gets_its_own_axes(frame, orientation_xyzw, wxyz, velocity, orientation_variance):
    fields = vehicle_odometry(fix(orientation_xyzw), frame, offset_ns=10**9)
    is_ned = frame == "ned"
    assert abs(fields["q"] @ wxyz) == pytest.approx(1)
    assert fields["position"] == pytest.approx((2, 1, -3) if is_ned else (1, -2, -3))
    assert fields["position_variance"] == pytest.approx((2, 1, 3) if is_ned else (1, 2, 3))
    assert fields["velocity"] == pytest.approx(velocity, abs=1e-6)
    assert fields["velocity_variance"] == pytest.approx((8, 7, 9) if is_ned else (7, 8, 9))
    assert fields["orientation_variance"] == pytest.approx(orientation_variance)
    assert fields["angular_velocity"] == pytest.approx((0.1, -0.2, -0.3))
    assert fields["pose_frame"] == fields["velocity_frame"] == (1 if is_ned else 2)
    assert (fields["timestamp"], fields["timestamp_sample"], fields["reset_counter"]) == (4_000_123, 4_000_123, 1)


def test_what_is_unknown_is_nan_for_px4():
    fields = vehicle_odometry(fix((0, 0, 0, 1), heading_known=False, rate_variance=1e6), "frd")
    unknown = {key for key, value in fields.items() if np.isnan(value).any()}
    assert unknown == {"q", "orientation_variance", "angular_velocity"}


def sensor_combined(**changes):
    fields = {"timestamp": 7_000_000, "gyro_rad": [1, 2, 3], "gyro_integral_dt": 5000, "gyro_clipping": 0}
    fields |= {"accelerometer_m_s2": [4, 5, -9.8], "accelerometer_timestamp_relative": 0, "accelerometer_clipping": 0}
    return SimpleNamespace(**fields | changes)


def test_px4s_sample_is_turned_and_stamped_at_its_middle():
    assert imu_sample(sensor_combined()) == (6_997_500_000, [1, -2, -3], [4, -5, 9.8])


@pytest.mark.parametrize(
    "change", [{"gyro_clipping": 4}, {"accelerometer_clipping": 1}, {"accelerometer_timestamp_relative": 2**31 - 1}]
)
def test_a_clipped_or_invalid_sample_is_refused(change):
    with pytest.raises(WireError, match="PX4"):
        imu_sample(sensor_combined(**change))


def circling(seconds, shift=0.0, turn=0.0, sigma=0.002):
    """At 10 m/s and 5 rad/s."""
    angle = 5 * seconds
    pose = np.r_[2 * math.sin(angle), -2 * math.cos(angle), shift, rotations.exp(np.array([0, 0, angle + turn]))]
    return Odometry(round(seconds * 1e9), pose, sigma**2 * np.eye(6), np.array([10.0, 0, 0, 0, 0, 5]), 1e-4 * np.eye(6))


def test_fast_motion_is_no_jump_but_a_small_step_in_it_is():
    assert jump_between(circling(1), circling(1.02), DRONE) is None
    assert jump_between(circling(1), circling(1.1), DRONE) is None
    assert jump_between(circling(1), circling(1.02, shift=0.03), DRONE).shift == pytest.approx((0, 0, 0.03), abs=1e-3)
    assert jump_between(circling(1), circling(1.02, turn=0.05), DRONE).turn == pytest.approx((0, 0, 0.05))


def test_a_vague_pose_that_becomes_sharp_elsewhere_has_jumped_and_so_has_a_clock():
    assert jump_between(circling(1, shift=0.2, sigma=0.2), circling(1.02), DRONE)
    assert jump_between(circling(1), circling(1.02, shift=0.2, sigma=0.2), DRONE) is None
    assert jump_between(circling(1), circling(1 - 2 * math.pi / 5), DRONE)
