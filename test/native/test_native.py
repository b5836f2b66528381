"""Each compiled kernel against the numpy function that defines it."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quat_ici_ros import Links, run_network
from quat_ici_ros.core import rotations
from quat_ici_ros.core.values import Belief, View
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.filtering.update import USED, Inputs, Updater
from quat_ici_ros.native import NATIVE, READABLE
from quat_ici_ros.sensors.rays import make_rays
from quat_ici_ros.simulation.faults import turned
from quat_ici_ros.tracking import trust
from support.estimation import LENSES, MODELS, flight, random_covariance, random_mean

pytestmark = pytest.mark.skipif(NATIVE is None, reason="the C extension is not built")
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
seeds = pytest.mark.parametrize("seed", range(8))
KEYPOINTS = np.array([[0, 0.2, 0.1, 0, 0], [3, -0.1, 0.2, 0.05, 1e-4], [4, 0, -0.2, 0.1, 0]])


def assert_same(actual, expected, tolerance=1e-9):
    if isinstance(expected, tuple):
        for left, right in zip(actual, expected, strict=True):
            assert_same(left, right, tolerance)
    else:
        assert np.shape(actual) == np.shape(expected)
        assert_allclose(actual, expected, rtol=1e3 * tolerance, atol=tolerance * np.abs(expected).max(initial=0))


def both(name, *arguments):
    result = getattr(NATIVE, name)(*arguments)
    assert_same(result, READABLE[name](*arguments))
    return result


def random_belief(random, model):
    return Belief(random_mean(random, model), 1e-4 * random_covariance(random, model.size, 1))


def random_view(random, mean, stamp_ns):
    """Sound rays and outliers, two for one keypoint, and at times a camera that looks away."""
    R_world_camera = rotations.to_matrix(rotations.normalised(random.normal(size=4)))
    origin, rows = mean[:3] - 4 * R_world_camera[:, 2], KEYPOINTS[[0, 1, 1, 2]]
    points = (mean[:3] + rotations.rotate(mean[3:7], rows[:, 1:4]) - origin) @ R_world_camera
    pixels = LENSES["plumb_bob"].project(points) + random.normal(size=(4, 2)) * random.choice([1, 1, 1, 100], (4, 1))
    table = make_rays(LENSES["plumb_bob"], R_world_camera, 2.0, np.c_[rows[:, 0], pixels])
    declared = (1e-6 * random_covariance(random, 6, 1), 1e-5) if random.random() < 0.5 else (None, 0.0)
    return View(int(stamp_ns), origin if random.random() < 0.9 else 2 * mean[:3] - origin, table, *declared)


def random_inputs(random, mean):
    stamps = np.cumsum(random.choice([5, 5, 5, 5, 30, 100, 300], 12)) * 1_000_000 - random.integers(1, 9_000_000)
    samples = [(int(stamp), *random.normal(size=6)) for stamp in stamps[random.integers(2) :]]
    views = [(int(random.integers(3)), random_view(random, mean, t)) for t in np.sort(random.integers(0, 3e7, 4))]
    return Inputs(0, int(random.choice([5e7, 5e8])), samples, views)


def test_no_kernel_is_without_its_twin():
    assert {name for name in dir(NATIVE) if not name.startswith("_")} == {*READABLE, "advance"}


@seeds
@pytest.mark.parametrize("name", ["ici", "ci"])
def test_fusion(name, seed):
    random, size = np.random.default_rng(seed), (1, 2, 6, 9, 15, 15, 15, 30)[seed]
    covariances = np.array([random_covariance(random, size) for _ in range(5)])
    both(name, random.normal(size=(5, size)), covariances)
    both(name, random.normal(size=(3, size)), [np.eye(size), np.diag(1.0 + np.arange(size) % 2), np.eye(size) / 2])


@every_model
def test_align_and_correct(model):
    random = np.random.default_rng(0)
    beliefs = [random_belief(random, model) for _ in range(4)]
    both("align", beliefs, 0.01)
    both("correct", *beliefs[0], random.normal(size=model.size))


@pytest.mark.parametrize("lens", LENSES.values(), ids=LENSES)
def test_make_rays(lens):
    random = np.random.default_rng(0)
    rotation, rectification = rotations.to_matrix(rotations.normalised(random.normal(size=(2, 4))))
    detections = np.c_[np.arange(201), np.r_[random.uniform(-300, 1500, (200, 2)), [[lens.cx, lens.cy]]]]
    both("make_rays", replace(lens, rotation=tuple(rectification.ravel())), rotation, 1.5, detections)


@every_model
@seeds
def test_advance(model, seed):
    random, updater = np.random.default_rng(seed), Updater(model, KEYPOINTS, 4.0)
    belief = random_belief(random, model)
    arguments = (belief, (0, 2_000_000)[seed % 2], random_inputs(random, belief.mean), random.uniform(0, 1e-5, (2, 3)))
    outcome = updater.advance(*arguments)
    assert 0 < outcome.used == outcome.residuals[:, USED].sum() < len(outcome.residuals)
    assert_same(outcome, updater.advance_readably(*arguments))


@pytest.mark.parametrize("adaptive", [True, False])
def test_assess(adaptive):
    random, model, table = np.random.default_rng(0), MODELS["inertial"], trust.blank_table(4)
    for epoch in range(120):
        belief = random_belief(random, model)
        belief = Belief(belief.mean * (np.arange(16) < 7), belief.covariance / 100)
        views = [(source, random_view(random, belief.mean, 0)) for source in range(epoch % 5 % 4)]
        for source, view in views[2:]:
            views[source] = (source, view._replace(origin=view.origin + 0.5 * (epoch > 40)))
        inputs = Inputs(0, 1, [], views)
        residuals = Updater(model, KEYPOINTS, 4.0).advance(belief, 0, inputs, table[trust.DISTRUST]).residuals
        new_table, assessment = NATIVE.assess(table, residuals, 0.05, 2.0 + epoch % 3, adaptive)
        expected_table, expected = READABLE["assess"](table, residuals, 0.05, 2.0 + epoch % 3, adaptive)
        assert_same((tuple(table := new_table), assessment), (tuple(expected_table), expected))
    assert (table[trust.SUSPECT_TIME, 2] > 0) == adaptive


def test_checks_give_the_same_verdict_on_any_spoilt_number():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(600):
        belief = random_belief(random, MODELS["inertial"])
        view = random_view(random, belief.mean, 0)._replace(pose_covariance=np.diag([1, 1, 0, 0, 0, 1.0]))
        array = (*belief, view.origin, view.rays, view.pose_covariance)[random.integers(5)]
        array.flat[random.integers(array.size)] = random.choice([np.nan, -np.inf, 1e9, -1.0, 0.0, 0.5])
        verdicts |= {both("check_belief", *belief, 16, 15), both("check_view", view, KEYPOINTS)}
    verdicts.add(both("check_view", view._replace(rays=np.zeros((257, 10))), KEYPOINTS))
    for wrong in (np.zeros(10), np.zeros((0, 10)), np.zeros((2, 9)), np.zeros((1, 1, 1, 10))):
        verdicts |= {
            both("check_view", view._replace(rays=wrong), KEYPOINTS),
            both("check_belief", wrong, wrong, 16, 15),
        }
    assert verdicts == set(range(8))


def test_arrays_of_any_layout_are_read_and_wrong_shapes_refused():
    covariances = np.array([np.diag([1, 4]), np.diag([4, 1])])
    expected = NATIVE.ici(np.eye(2), covariances.astype(float))
    for means in ([[1, 0], [0, 1]], np.eye(2, dtype="f4"), np.eye(2, dtype=">f8"), np.eye(4)[::2, ::2], np.eye(2).T):
        assert_same(NATIVE.ici(means, covariances), expected)
    for means in (np.eye(3), np.zeros(2), np.zeros((0, 2)), np.zeros((2, 65))):
        with pytest.raises(ValueError, match=r"shape|fusion takes"):
            NATIVE.ici(means, covariances)


def test_a_whole_flight_is_the_same_without_the_extension(tmp_path):
    recording = turned(flight(seconds=1.5, cameras=4)[0], "cam1", (0, 0, 3))
    write_recording(tmp_path / "flight", recording)
    command = [sys.executable, "-m", "quat_ici_ros", "replay", tmp_path / "flight", "--out", tmp_path / "out"]
    subprocess.run([*command, "--link-rate", "0.6"], env={**os.environ, "QUAT_ICI_PURE_PYTHON": "1"}, check=True)
    readable = read_estimates(tmp_path / "out")
    for name, table in run_network(recording, Links(0.6)).estimates.items():
        assert len(table.stamps_ns) > 20
        assert_allclose(table.positions, readable[name].positions, atol=1e-6)
