from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.simulation.paths import RAMP_S, SHAPES, Volume, shaped

VOLUME = Volume((1.0, -2.0, 2.0), (3.0, 2.0, 0.7), azimuth=0.6)
TIMES = np.linspace(0.01, 30, 211)
STEP = 1e-5


@pytest.mark.parametrize("hover_s", [0.0, 2.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_derivatives_match_central_differences(shape, hover_s):
    path = replace(shaped(shape, VOLUME), hover_s=hover_s)
    mount = tuple(Rotation.from_rotvec([1.0, -2.0, 0.5]).as_quat())
    before, now, after = (path.at(TIMES + step, gravity=9.7).mounted(mount) for step in (-STEP, 0, STEP))
    turn = Rotation.from_quat(before.orientations_xyzw).inv() * Rotation.from_quat(after.orientations_xyzw)
    acceleration = Rotation.from_quat(now.orientations_xyzw).apply(now.specific_forces) - [0, 0, 9.7]
    np.testing.assert_allclose(now.velocities, (after.positions - before.positions) / (2 * STEP), atol=1e-7)
    np.testing.assert_allclose(acceleration, (after.velocities - before.velocities) / (2 * STEP), atol=1e-7)
    np.testing.assert_allclose(now.angular_rates, turn.as_rotvec() / (2 * STEP), atol=1e-7)
    np.testing.assert_allclose(path.positions(TIMES), now.positions)


def test_a_quadrotor_feels_force_along_its_z_only():
    forces = shaped("tour", VOLUME).at(TIMES).specific_forces
    np.testing.assert_allclose(forces[:, :2], 0, atol=1e-12)
    assert forces[:, 2].min() > 5


def test_a_wheeled_target_is_level_and_never_slips():
    motion = shaped("drive", VOLUME).at(TIMES)
    velocity_body = Rotation.from_quat(motion.orientations_xyzw).inv().apply(motion.velocities)
    np.testing.assert_allclose(velocity_body[:, 1:], 0, atol=1e-12)
    np.testing.assert_allclose(motion.specific_forces[:, 2], 9.81)
    assert velocity_body[:, 0].min() > 0.1


def test_a_hover_is_at_rest_and_ends_without_a_jolt():
    path = replace(shaped("tour", VOLUME), hover_s=3.0)
    resting = path.at(np.linspace(0, 3, 20))
    assert not resting.velocities.any()
    assert not resting.angular_rates.any()
    for joint in (3.0, 3.0 + RAMP_S):
        for column in path.at(np.array([joint - 1e-7, joint + 1e-7])):
            np.testing.assert_allclose(column[0], column[1], atol=1e-5)


@pytest.mark.parametrize("radius", [0.3, 3.0, 300.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_stays_in_its_volume_at_a_flyable_pace(shape, radius):
    motion = shaped(shape, Volume((0, 0, 0), (radius, radius / 2, radius / 4))).at(np.linspace(0, 900, 500))
    assert np.all(np.abs(motion.positions) <= np.array([1, 0.5, 0.25]) * radius + 1e-9)
    assert np.linalg.norm(motion.velocities, axis=1).max() < 15
    assert np.abs(np.linalg.norm(motion.specific_forces, axis=1) - 9.81).max() < 2
