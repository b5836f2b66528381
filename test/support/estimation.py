"""Flights, states and derivatives for the estimator's tests."""

from dataclasses import replace
from functools import cache

import numpy as np

from quat_ici_ros.core import rotations
from quat_ici_ros.core.lens import Lens
from quat_ici_ros.core.network import ImuNoise
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.filtering.motion import ConstantVelocity, Inertial
from quat_ici_ros.simulation.faults import rows_of
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.scene import simulate

START_NS = 17 * 10**17
PERIOD_NS = 50_000_000
ONE_POINT = {0: (0.1, 0.2, 0.02)}
TARGETS = {
    "imu": DRONE,
    "imu, one point": replace(DRONE, keypoints=ONE_POINT),
    "imu, two points": replace(DRONE, keypoints={0: (0.2, 0.0, 0.0), 5: (-0.2, 0.1, 0.0)}),
    "no imu": replace(DRONE, motion="constant_velocity", imu=None),
    "no imu, one point": replace(DRONE, motion="constant_velocity", imu=None, keypoints={0: (0.0, 0.0, 0.0)}),
}
MODELS = {
    "inertial": Inertial(ImuNoise(0.002, 0.03, 0.001, 0.01), pivot=(0.1, -0.2, 0.3), turn_noise_share=0.004),
    "inertial, no biases": Inertial(ImuNoise(0.002, 0.03)),
    "constant velocity": ConstantVelocity(1.5),
    "constant velocity and turn": ConstantVelocity(1.5, 0.7, oriented=True),
}
LENSES = {
    "plumb_bob": Lens("plumb_bob", 1280, 720, 700, 705, 630, 370, (-0.24, 0.06, 0.001, -0.002, -0.005)),
    "rational_polynomial": Lens(
        "rational_polynomial", 1280, 720, 620, 615, 645, 355, (0.4, -0.07, -0.001, 0.002, -0.003, 0.7, 0.03, -0.01)
    ),
    "equidistant": Lens("equidistant", 1280, 800, 500, 502, 635, 405, (-0.02, 0.03, -0.01, 0.002)),
}


@cache
def flight(target="imu", seconds=8, cameras=6, neighbours=None, seed=1, **options):
    """A recording and its truth."""
    return simulate(ring(cameras, neighbours, target=TARGETS[target]), seconds, seed, START_NS, **options)


def at(seconds):
    return START_NS + round(seconds * 1e9)


def between(table, start_s, end_s):
    return rows_of(table, (at(start_s) <= table.stamps_ns) & (table.stamps_ns < at(end_s)))


def judged(run, truth, start_s, end_s, names=None):
    """The share of epochs that got an estimate, and their score."""
    tables = [between(table, start_s, end_s) for name, table in run.estimates.items() if not names or name in names]
    pooled = PoseTable.joined(tables)
    return len(pooled.stamps_ns) / len(tables) / round((end_s - start_s) * 20), score(pooled, truth, oriented=True)


def events_of(recording, camera):
    """What one camera is given, as (stamp, method, arguments) in time order."""
    events = [(stamp, "add_detections", (stamp, *image)) for stamp, *image in recording.detections[camera].images()]
    if (imu := recording.imu) is not None:
        rows = zip(imu.stamps_ns.tolist(), imu.angular_rates, imu.specific_forces, strict=True)
        events += [(row[0], "add_imu", row) for row in rows]
    return sorted(events, key=lambda event: event[0])


def drive(estimator, events, start_s, end_s):
    """Gives each event at its time, and does a round at each epoch's end. Returns the estimates and the priors."""
    estimates, priors = [], []
    pending = [event for event in events if at(start_s) < event[0] <= at(end_s)][::-1]
    estimator.close(at(start_s))
    for now_ns in range(at(start_s) + PERIOD_NS, at(end_s) + 1, PERIOD_NS):
        while pending and pending[-1][0] <= now_ns:
            _, method, arguments = pending.pop()
            getattr(estimator, method)(*arguments)
        priors.append(estimator.share(now_ns))
        estimates += estimator.close(now_ns)
    return estimates, priors


def random_mean(random, model):
    """Far from the identity."""
    orientation = rotations.normalised(random.normal(size=4)) if model.oriented else rotations.IDENTITY
    return np.r_[random.normal(size=3), orientation, random.normal(size=3), random.normal(0, model.extra_sigmas)]


def random_covariance(random, size, decades=2.0):
    axes = np.linalg.qr(random.normal(size=(size, size)))[0]
    covariance = axes * 10 ** random.uniform(-decades, decades, size) @ axes.T
    return (covariance + covariance.T) / 2


def central_differences(function, size, step=1e-6):
    return np.stack([(function(step * axis) - function(-step * axis)) / (2 * step) for axis in np.eye(size)], axis=-1)
