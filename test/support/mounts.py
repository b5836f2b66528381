"""A target whose IMU needs every setting, and what its driver would report, worked out with scipy."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.simulation.layouts import DRONE

TURN = Rotation.from_euler("xyz", [170, -25, 80], degrees=True)
POSITION = (0.12, -0.2, 0.07)
GYROSCOPE_SCALE, ACCELEROMETER_SCALE = (-0.0174533, 0.0174533, 0.0174533), (9.81, 9.81, -9.81)
OFFSET_S = 1_699_999_958.25


def mounted(target=DRONE, **changes):
    settings = {
        "orientation_xyzw": tuple(TURN.as_quat().tolist()),
        "position": POSITION,
        "gyroscope_scale": GYROSCOPE_SCALE,
        "accelerometer_scale": ACCELEROMETER_SCALE,
        "time_offset": OFFSET_S,
    }
    return replace(target, imu=replace(target.imu, **settings | changes))


def as_reported(table):
    return ImuTable(
        table.stamps_ns - round(OFFSET_S * 1e9),
        TURN.inv().apply(table.angular_rates) / GYROSCOPE_SCALE,
        TURN.inv().apply(table.specific_forces) / ACCELEROMETER_SCALE,
    )


def assert_same_samples(table, expected):
    np.testing.assert_array_equal(table.stamps_ns, expected.stamps_ns)
    np.testing.assert_allclose(table.angular_rates, expected.angular_rates, atol=1e-9)
    np.testing.assert_allclose(table.specific_forces, expected.specific_forces, atol=1e-9)
