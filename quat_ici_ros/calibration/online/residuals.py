"""A view's rays against the calibration filter's whole state."""

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.state import ATTITUDE_ERROR, ORIENTATION, POSITION, POSITION_ERROR, VELOCITY, is_oriented
from ...core.values import KEYPOINT_ID, KEYPOINT_PLACE, KEYPOINT_VARIANCE, RAY_COVARIANCE, RAY_DIRECTION, RAY_KEYPOINT
from ...native import compiled
from . import unknowns as u

MIN_COSINE = 0.95  # 18° from the prediction: beyond the worst knock, and beyond what stays linear


@compiled
def calibration_rows(
    mean: Floats,
    size: int,
    rate: Floats,
    values: Floats,
    first: int,
    places: tuple[Floats, Floats],
    times: tuple[float, float],
    rays: Floats,
    keypoints: Floats,
    /,
) -> Floats:
    """Two rows for each ray near its keypoint: the Jacobian by all errors, then the residual, in sigmas of pixel noise.

    `mean` has `size` errors, and turns at `rate` about the world's axes. This camera's `values` begin at `first`.
    `places` are the camera's origin `o` and the centre `c` of the world's tilt. `times` are how much later than `mean`
    the image was taken, `Δ`, and for how long clocks have drifted. In the filter's world, the IMU's, a keypoint is

        y = p + R k′ + (v + ω × R k′) Δ        k′ = exp(−turn_imu) ((1 + size) k − shift_imu)

    In the file's world it is `x = c + (1 + scale) exp(tilt) (y − c)`, and the camera's file has it in the direction of

        e = exp(−turn) (x − o − shift)
    """
    (origin, centre), (lag_s, age_s), own = places, times, values[first : first + u.PER_CAMERA]
    R_world_body = rotations.to_matrix(mean[ORIENTATION])
    R_world_target = R_world_body @ rotations.to_matrix(rotations.exp(-values[u.IMU_TURN]))
    to_file = (1 + values[u.ACCELEROMETER_SCALE]) * rotations.to_matrix(rotations.exp(np.r_[values[u.WORLD_TILT], 0]))
    R_true_filed = rotations.to_matrix(rotations.exp(own[u.TURN]))
    rows = [np.zeros((0, size + len(values) + 1))]
    for ray in rays:
        for keypoint in keypoints[keypoints[:, KEYPOINT_ID] == ray[RAY_KEYPOINT]]:
            place = (1 + values[u.TARGET_SIZE]) * keypoint[KEYPOINT_PLACE] - values[u.IMU_SHIFT]
            lever = R_world_target @ place
            velocity = mean[VELOCITY] + np.cross(rate, lever)
            from_centre = to_file @ (mean[POSITION] + lever + lag_s * velocity - centre)
            offset = centre + from_centre - origin - own[u.SHIFT]
            direction, seen = rotations.normalised(ray[RAY_DIRECTION]), R_true_filed.T @ offset
            if not (depth := direction @ seen) > MIN_COSINE * np.linalg.norm(seen):
                continue
            axes = rotations.perpendiculars(direction)
            predicted = axes @ seen / depth
            by_x = (axes - np.outer(predicted, direction)) / depth @ R_true_filed.T
            by_y = by_x @ to_file
            row = np.zeros((2, size + len(values) + 1))
            row[:, POSITION_ERROR], row[:, -1] = by_y, -predicted
            shared, camera = row[:, size:], row[:, size + first :]
            if is_oriented(mean, size):
                row[:, ATTITUDE_ERROR] = np.cross(lever, by_y)
                by_place = by_y @ R_world_target
                shared[:, u.IMU_SHIFT], shared[:, u.IMU_TURN] = -by_place, np.cross(by_place, place)
                shared[:, u.TARGET_SIZE] = by_place @ keypoint[KEYPOINT_PLACE]
            shared[:, u.WORLD_TILT] = np.cross(from_centre, by_x)[:, :2]
            shared[:, u.ACCELEROMETER_SCALE] = by_x @ from_centre
            camera[:, u.SHIFT], camera[:, u.TURN] = -by_x, np.cross(by_x, offset) @ rotations.left_jacobian(own[u.TURN])
            camera[:, u.CLOCK], camera[:, u.DRIFT] = by_y @ velocity, by_y @ velocity * age_s
            shared[:, u.IMU_CLOCK], shared[:, u.IMU_DRIFT] = -camera[:, u.CLOCK], -camera[:, u.DRIFT]
            (a, b), (_, c) = axes @ ray[RAY_COVARIANCE] @ axes.T + keypoint[KEYPOINT_VARIANCE] / depth**2 * np.eye(2)
            if a > 0 and a * c > b * b:
                rows.append(np.array([row[0] / a**0.5, (row[1] - b / a * row[0]) / (c - b * b / a) ** 0.5]))
    return np.concatenate(rows)
