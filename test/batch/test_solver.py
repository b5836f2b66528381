"""Why the solver says that it stopped, on a problem whose minimum is known."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.batch.residuals import Residuals
from quat_ici_ros.batch.solver import Termination, minimise
from quat_ici_ros.batch.spline import Path, Timeline
from quat_ici_ros.batch.unknowns import CAMERA_SIZE, Rig, Unknowns

TIMELINE = Timeline(np.array([0.0]), np.array([0.1]), 0.1)
SIGMA = 0.01


def at(metres):
    rig = Rig(np.full((1, 3), metres), np.array([[0, 0, 0, 1.0]]), np.zeros(1))
    return Unknowns(rig, Path(TIMELINE, np.full((len(TIMELINE.knot_times), 3), metres)))


def solve(start, steps=10, spoil=lambda block, unknowns: block):
    """Every coordinate is measured to be zero."""

    def residuals(unknowns):
        values = np.r_[unknowns.path.positions, unknowns.rig.positions].reshape(-1, 1)
        return [spoil(Residuals.of(values, SIGMA, [(np.eye(1), np.arange(len(values))[:, None])]), unknowns)]

    return minimise(start, residuals, lambda _: np.eye(CAMERA_SIZE, 3), steps, lambda: None)


def nowhere_but(start):
    return lambda block, unknowns: block if unknowns is start else replace(block, values=block.values * np.nan)


def test_it_converges_to_the_minimum():
    unknowns, termination = solve(at(1.0))
    assert termination is Termination.CONVERGED
    assert unknowns.rig.positions == pytest.approx(0, abs=1e-6)


def test_running_out_of_steps_is_not_convergence():
    assert solve(at(1.0), steps=1).termination is Termination.OUT_OF_STEPS


def test_exhausted_damping_away_from_the_minimum_is_a_stall():
    start = at(1.0)
    for spoil in (nowhere_but(start), lambda block, _: replace(block, jacobians=-block.jacobians)):
        unknowns, termination = solve(start, spoil=spoil)
        assert termination is Termination.STALLED
        assert unknowns is start


def test_exhausted_damping_at_the_minimum_is_convergence():
    start = at(0.01 * SIGMA)
    assert solve(start, spoil=nowhere_but(start)).termination is Termination.CONVERGED


def test_a_step_that_only_damping_made_short_is_not_convergence():
    def behind_a_wall(block, unknowns):
        return block if unknowns.rig.positions.min() > 0.9999 else replace(block, values=10 * block.values + 1e3)

    unknowns, termination = solve(at(1.0), spoil=behind_a_wall)
    assert 0.9999 < unknowns.rig.positions.min() < 1
    assert termination is not Termination.CONVERGED
