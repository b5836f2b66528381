"""Work that can change no answer is left out, and what can still is done."""

import numpy as np
import pytest

from quat_ici_ros import Estimator, run_network
from quat_ici_ros.calibration.online.pace import LONGEST_REST_NS, Pace
from quat_ici_ros.calibration.online.selection import Choice, Evidence, Hypothesis, Part
from quat_ici_ros.diagnosis.window import Window
from quat_ici_ros.estimator.jobs import AtOnce
from quat_ici_ros.simulation import faults
from support import mistakes
from support.estimation import at, flight, judged

SOUND = Hypothesis({})
ROBOTS = ["cam1", "cam2", "cam4", "cam5"]


class Counting(AtOnce):
    def __init__(self):
        self.diagnoses = self.choices = 0

    def submit(self, job, *args):
        self.diagnoses += isinstance(args[-1], Window)
        self.choices += isinstance(args[-1], Hypothesis)
        return super().submit(job, *args)


def counted(recording):
    recording, jobs = faults.with_fusion(recording, rule="central"), Counting()
    return run_network(recording, make_estimator=lambda _: Estimator(recording.network, None, executor=jobs)), jobs


def choice_at(sigmas):
    """Of three clocks, of which one is measured to be off by so many of its sigmas."""
    parts = [Part("clock", source, range(source, source + 1)) for source in range(3)]
    return Evidence(parts, np.array([0.1 * sigmas, 0, 0]), 0.01 * np.eye(3), np.ones(3)).best_near(SOUND)


@pytest.mark.parametrize(("sigmas", "rests"), [(0, True), (3, True), (6, False), (20, False)])
def test_it_rests_only_while_no_claim_gains_ground(sigmas, rests):
    pace = Pace()
    pace.note_batch(at(0), is_doubted=False)
    pace.note_choice(SOUND, choice_at(sigmas), True, at(8))
    assert pace.is_resting(at(15)) == rests
    assert not pace.is_resting(at(16))


def test_a_rest_is_bounded_however_long_the_flight():
    pace = Pace()
    pace.note_batch(at(0), is_doubted=False)
    pace.note_choice(SOUND, Choice(SOUND, np.inf), True, at(3600))
    assert [pace.is_resting(at(3600) + LONGEST_REST_NS + step) for step in (-1, 0)] == [True, False]


def test_a_sound_flight_is_seldom_judged():
    run, jobs = counted(flight(seconds=50)[0])
    assert run.statuses["central"].findings == ()
    assert jobs.choices <= 4


@pytest.mark.parametrize("degrees", [0.4, 3.0])
def test_a_knock_ends_a_rest(degrees):
    recording, truth = flight(seconds=50)
    run = counted(faults.knocked(recording, "cam1", 30, (0.8 * degrees, -0.6 * degrees, 0)))[0]
    assert run.statuses["central"].corrections.cameras["cam1"].moves
    assert judged(run, truth, 42, 50)[1].rmse_m < 0.003


def test_drift_that_is_followed_is_not_diagnosed_again_and_again():
    run, jobs = counted(faults.on_odometry(flight(seconds=50)[0], ROBOTS, 0, 0.01, 0.2))
    assert all(run.statuses["central"].corrections.cameras[name].moves for name in ROBOTS)
    assert jobs.diagnoses <= 8


def test_a_followed_robots_frozen_picture_is_still_named():
    recording = faults.on_odometry(flight(seconds=26)[0], ROBOTS, 0, 0.01, 0.2)
    run = counted(mistakes.frozen_from(recording, at(16), ["cam2"]))[0]
    assert "cam2" in {finding.name for finding in run.statuses["central"].findings if finding.part != "robot"}
