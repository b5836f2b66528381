"""Between the IMU as its driver reports it and the target: axes, units, clock and origin."""

from collections.abc import Mapping

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Vector3
from ..core.network import ImuNoise, Target
from ..core.state import (
    ATTITUDE_ERROR,
    GYROSCOPE_BIAS_ERROR,
    ORIENTATION,
    POSITION,
    POSITION_ERROR,
    VELOCITY,
    VELOCITY_ERROR,
    transformed,
)
from ..core.tables import ImuTable, Recording
from ..core.values import Belief


class ImuMount:
    """Turns raw readings into SI along the target's axes, on the shared clock: `v_target = R diag(scale) v_raw`.

    The readings stay those of the IMU's own place, and removed gravity stays removed: see `Target.sensed_gravity`.
    """

    def __init__(self, imu: ImuNoise | None) -> None:
        imu = imu or ImuNoise(0.0, 0.0)
        R_target_imu = rotations.to_matrix(np.array(imu.orientation_xyzw))
        self.offset_ns = imu.time_offset_ns
        self._gyroscope: Floats = R_target_imu * imu.gyroscope_scale
        self._accelerometer: Floats = R_target_imu * imu.accelerometer_scale
        self._rows = self._gyroscope.tolist(), self._accelerometer.tolist()
        self.changes_readings = self._rows != (np.eye(3).tolist(),) * 2

    def readings(self, wx: float, wy: float, wz: float, ax: float, ay: float, az: float) -> tuple[float, ...]:
        """One raw sample's angular rate and specific force. Plain floats are quicker than arrays at this size."""
        if not self.changes_readings:
            return wx, wy, wz, ax, ay, az
        return (
            *[x * wx + y * wy + z * wz for x, y, z in self._rows[0]],
            *[x * ax + y * ay + z * az for x, y, z in self._rows[1]],
        )

    def converted(self, raw: ImuTable) -> ImuTable:
        return self._mapped(raw, self.offset_ns, self._gyroscope, self._accelerometer)

    def raw(self, table: ImuTable) -> ImuTable:
        """What the driver would have reported: the inverse of `converted`."""
        return self._mapped(table, -self.offset_ns, np.linalg.inv(self._gyroscope), np.linalg.inv(self._accelerometer))

    def _mapped(self, table: ImuTable, offset_ns: int, gyroscope: Floats, accelerometer: Floats) -> ImuTable:
        rates, forces = table.angular_rates, table.specific_forces
        if self.changes_readings:
            rates, forces = rates @ gyroscope.T, forces @ accelerometer.T
        return ImuTable(table.stamps_ns + offset_ns, rates, forces)


def converted_imu(recording: Recording) -> ImuTable | None:
    """A recording holds raw samples. These are in SI along the target's axes, on the shared clock."""
    return recording.imu and ImuMount(recording.network.target.imu).converted(recording.imu)


def keypoints_from_imu(target: Target) -> Mapping[int, Vector3]:
    """The keypoints along the target's axes, measured from the IMU's origin."""
    if target.imu is None or not any(target.imu.position):
        return target.keypoints
    a, b, c = target.imu.position
    return {key: (x - a, y - b, z - c) for key, (x, y, z) in target.keypoints.items()}


def moved(
    belief: Belief,
    lever_body: Floats,
    rate_body: Floats,
    rate_variance: float = 0.0,
    rate_by_extras: Floats | None = None,
) -> Belief:
    """The belief about another point of the same body: `p' = p + R r` and `v' = v + R (ω × r)`.

    From the IMU's origin to the target's, `r` is `−imu.position`. `rate_variance` is the noise of `ω` on each axis.
    `rate_by_extras` is its derivative by the state's first three extras, if they bear on it: `−I` for a bias.
    """
    mean, jacobian = belief.mean.copy(), np.eye(len(belief.covariance))
    R_world_body, cross_lever = rotations.to_matrix(mean[ORIENTATION]), rotations.skew(lever_body)
    lever, swing = R_world_body @ lever_body, -R_world_body @ cross_lever @ rate_body
    mean[POSITION] += lever
    mean[VELOCITY] += swing
    jacobian[POSITION_ERROR, ATTITUDE_ERROR] = -rotations.skew(lever)
    jacobian[VELOCITY_ERROR, ATTITUDE_ERROR] = -rotations.skew(swing)
    if rate_by_extras is not None:
        jacobian[VELOCITY_ERROR, GYROSCOPE_BIAS_ERROR] = -R_world_body @ cross_lever @ rate_by_extras
    covariance = transformed(belief.covariance, jacobian)
    covariance[VELOCITY_ERROR, VELOCITY_ERROR] += rate_variance * (lever @ lever * np.eye(3) - np.outer(lever, lever))
    return Belief(mean, covariance)
