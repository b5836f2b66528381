"""The spline, every derivative, the sparse solver and the closed-form starts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline

from quat_ici_ros.batch import residuals, spline
from quat_ici_ros.batch.adjustment import Adjustment, Gauge, noise_of
from quat_ici_ros.batch.equations import NormalEquations
from quat_ici_ros.batch.first_imu import read_samples
from quat_ici_ros.batch.resection import resect, solve_poses
from quat_ici_ros.batch.sightings import Sightings
from quat_ici_ros.batch.spline import Path, Timeline, continuous
from quat_ici_ros.batch.uncertainty import stack
from quat_ici_ros.batch.unknowns import ImuTerms, Rig, Similarity, Unknowns
from quat_ici_ros.core import rotations
from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.simulation.layouts import DRONE, PLAIN_LENS

TIMELINE = Timeline(np.array([0.0, 5.0]), np.array([0.3, 5.2]), 0.1)


def problem(kind):
    """Far from any solution and from the identity, over two stretches."""
    rng, knots = np.random.default_rng(3), len(TIMELINE.knot_times)
    times = np.r_[rng.uniform(0.03, 0.27, 20), rng.uniform(5.03, 5.17, 10)]
    turns = rotations.multiply(rotations.exp(0.4 * rng.normal(size=(knots, 3))), rotations.exp(np.array([1, 2, -1.0])))
    path = Path(TIMELINE, rng.normal(size=(knots, 3)), None if kind == "point" else continuous(turns))
    rig = Rig(4 * rng.normal(size=(3, 3)), rotations.normalised(rng.normal(size=(3, 4))), 0.01 * rng.normal(size=3))
    imu = ImuTerms(0.1 * rng.normal(size=(knots, 6)), np.array([1, -2, -9.0]), 0.05 * rng.normal(size=(2, 3, 3)))
    pixels = rng.uniform(0, 900, (30, 2))
    directions = PLAIN_LENS.unproject(pixels)[0]
    slopes = PLAIN_LENS.project_with_jacobian(directions)[1]
    sightings = Sightings(np.arange(30) % 3, times, rng.normal(size=(30, 3)), directions, slopes, pixels, times > -1)
    samples = residuals.ImuSamples(times, np.full(30, 0.01), rng.normal(size=(30, 3)), rng.normal(size=(30, 3)))
    adjustment = Adjustment(DRONE, sightings, np.ones(3), lambda: None, samples if kind == "imu" else None)
    return adjustment, Unknowns(rig, path, imu if kind == "imu" else None)


@pytest.mark.parametrize("kind", ["point", "body", "imu"])
def test_every_jacobian_against_central_differences(kind):
    adjustment, unknowns = problem(kind)
    adjustment, size = replace(adjustment, gauge=Gauge(np.arange(3))), unknowns.path_size + unknowns.shared_size

    def blocks(step):
        return adjustment.residuals(unknowns.plus(step), np.array([1.0, 2.0, 3.0]))

    # Random directions: a wrong entry anywhere shows in each, at a fraction of the cost of a step for every unknown.
    directions = np.random.default_rng(0).choice([-1.0, 1.0], (12, size))
    pairs = [(blocks(step), blocks(-step)) for step in 1e-6 * directions]
    assert len(pairs[0][0]) == {"point": 2, "body": 3, "imu": 10}[kind]
    for index, block in enumerate(blocks(np.zeros(size))):
        numeric = np.transpose([(up[index].values - down[index].values).ravel() / 2e-6 for up, down in pairs])
        analytic = stack([replace(block, loss_scale=np.inf)], size)[0].toarray()
        assert np.all(np.abs(analytic @ directions.T - numeric) <= 1e-6 * np.abs(analytic).max(axis=1, keepdims=True))


def test_a_small_residual_is_the_error_in_pixels():
    adjustment, unknowns = problem("body")
    rows, rig, path = adjustment.sightings, unknowns.rig, unknowns.path
    times = rows.shared_times(rig.offsets)
    # One camera for each row, placed so that the keypoint lies on its ray.
    world = path.position(times) + rotations.rotate(path.orientation(times), rows.points)
    orientations = rig.orientations[rows.cameras]
    rig = Rig(world - 3 * rotations.rotate(orientations, rows.directions), orientations, rig.offsets[rows.cameras])
    directions = PLAIN_LENS.unproject(rows.pixels - [1.5, -0.5])[0]
    slopes = PLAIN_LENS.project_with_jacobian(directions)[1]
    rows = replace(rows, cameras=np.arange(30), directions=directions, to_pixels=slopes)
    assert residuals.pixel_errors(Unknowns(rig, path), rows) == pytest.approx(np.tile([1.5, -0.5], (30, 1)), abs=0.01)


def test_the_spline_against_scipy_and_its_rate_against_differences():
    path, times = problem("body")[1].path, np.linspace(0.01, 0.29, 17)
    count = TIMELINE.first_knots[1]
    reference = BSpline(0.1 * np.arange(-3, count + 1), path.positions[:count], 3)
    for order in range(3):
        assert path.position(times, order) == pytest.approx(reference(times, order))
    before, after = path.orientation(times - 1e-6), path.orientation(times + 1e-6)
    rates = rotations.log(rotations.multiply(rotations.inverse(before), after)) / 2e-6
    assert path.attitude(*TIMELINE.weights(times)).body_rates == pytest.approx(rates, abs=1e-6)


def test_a_timeline_skips_gaps_and_wild_stamps_and_is_bounded():
    timeline = Timeline.covering(np.r_[-1e9, np.arange(0, 3, 0.1), np.arange(10, 12, 0.1), 1e9], 0.1)
    assert timeline.covers(np.array([-1e9, 1, 6, 11, 1e9])).tolist() == [False, True, False, True, False]
    hours = Timeline.covering(np.arange(0, 7200, 0.1), 0.1)
    assert 0.9 * spline.LONGEST_TOTAL_S < hours.duration < 1.05 * spline.LONGEST_TOTAL_S
    assert hours.ends[-1] > 6900


def test_eliminating_the_path_gives_the_dense_step():
    adjustment, unknowns = problem("body")
    cut, free = unknowns.path_size, Gauge().free_directions(unknowns)
    twice = residuals.Residuals.of(np.ones((1, 1)), 0.1, [(np.array([[1.0, 2, 3]]), np.array([cut, 4, cut]))])
    blocks = [*adjustment.residuals(unknowns, np.full(3, 100.0)), twice]
    jacobian, values = stack(blocks, cut + unknowns.shared_size)
    basis = np.block([[np.eye(cut), np.zeros((cut, free.shape[1]))], [np.zeros((len(free), cut)), free]])
    dense = jacobian @ basis
    expected = -basis @ np.linalg.solve(dense.T @ dense + 0.5 * np.eye(dense.shape[1]), dense.T @ values)
    assert NormalEquations.of(blocks, cut, len(free)).step(0.5, free)[0] == pytest.approx(expected, abs=1e-8)


def test_the_frame_changes_no_residual_and_is_no_freedom():
    adjustment, unknowns = problem("imu")
    move = Similarity(rotations.exp(np.array([0.3, -1.0, 2.0])), np.array([5.0, -2.0, 1.0]))
    moved = adjustment.residuals(unknowns.moved(move), np.ones(3))
    for before, after in zip(adjustment.residuals(unknowns, np.ones(3)), moved, strict=True):
        assert np.linalg.norm(after.values, axis=1) == pytest.approx(np.linalg.norm(before.values, axis=1))
    assert Gauge().free_directions(unknowns).shape[1] == unknowns.shared_size - 6
    assert Gauge().free_directions(problem("point")[1]).shape[1] == 21 - 7 - 1  # scale and the first clock too


def test_poses_from_four_points_with_no_guess():
    rng, points = np.random.default_rng(0), np.array(list(DRONE.keypoints.values()))
    orientations, shifts = rotations.normalised(rng.normal(size=(200, 4))), rng.normal(size=(200, 3)) + np.r_[0, 0, 5]
    seen = rotations.rotate(orientations[:, None], points) + shifts[:, None]
    groups, directions = np.repeat(np.arange(200), 4), rotations.normalised(seen).reshape(-1, 3)
    found = solve_poses(groups, np.tile(points, (200, 1)), directions)[1]
    assert np.quantile(np.linalg.norm(found - shifts, axis=1), 0.9) < 0.02


def test_resection_from_a_flat_flight_with_false_rays():
    rng, position = np.random.default_rng(0), np.array([4.0, 1.0, 3.0])
    points, orientation = rng.uniform(-2, 2, (200, 3)) * [1, 1, 0], rotations.exp(np.array([2.0, -1.0, 0.5]))
    directions = rotations.rotate(rotations.inverse(orientation), rotations.normalised(points - position))
    directions[:50] = rotations.normalised(rng.normal(size=(50, 3)))
    found, turned = resect(points, directions)
    assert found == pytest.approx(position, abs=0.01)
    assert np.linalg.norm(rotations.difference(turned, orientation)) < 0.002


def test_noise_is_told_from_false_detections():
    rng = np.random.default_rng(0)
    errors = 2 * rng.normal(size=(5000, 2))
    assert noise_of(errors) == pytest.approx(2, rel=0.05)
    assert noise_of(np.r_[errors, rng.uniform(-500, 500, (5000, 2))]) < 4


@pytest.mark.filterwarnings("error")
def test_imu_samples_of_one_instant_are_no_samples():
    assert read_samples(ImuTable(np.array([0, 1000]), np.zeros((2, 3)), np.zeros((2, 3))), 0) is None
