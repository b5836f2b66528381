"""Tracks with a motion model and a sensor of your own: a target slowed by drag, and a range beacon at one camera.

Run it with `python examples/own_models.py`. It needs no ROS.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from quat_ici_ros import Estimator, ImuSteps, read_network, simulate

Floats = NDArray[np.float64]
AXES = np.eye(3)
SETTLING_EPOCHS = 40
POSITION, ORIENTATION, VELOCITY = slice(0, 3), slice(3, 7), slice(7, 10)  # of a mean


@dataclass(frozen=True)
class Drag:
    """`v̇ = −v / time_constant + noise`. The mean is `[p, q, v]` and, with no orientation, the error `[δp, δv]`."""

    time_constant: float = 10.0
    noise_density: float = 1.0
    oriented: bool = False
    extra_sigmas: tuple[float, ...] = ()

    def transition(self, mean: Floats, duration: float, imu: ImuSteps) -> tuple[Floats, Floats, Floats]:
        decay = math.exp(-duration / self.time_constant)
        reach = self.time_constant * (1 - decay)
        moved = np.concatenate([mean[POSITION] + reach * mean[VELOCITY], mean[ORIENTATION], decay * mean[VELOCITY]])
        noise = self.noise_density**2 * np.array([[duration**3 / 3, duration**2 / 2], [duration**2 / 2, duration]])
        return moved, on_each_axis(np.array([[1, reach], [0, decay]])), on_each_axis(noise)


def on_each_axis(matrix: Floats) -> Floats:
    """`np.kron(matrix, AXES)`, which takes several times as long. A model is called for every image."""
    return (matrix[:, None, :, None] * AXES[:, None]).reshape(6, 6)


@dataclass(frozen=True)
class Range:
    """The distance from a beacon to the target."""

    stamp_ns: int
    beacon: Floats
    metres: float
    sigma: float = 0.003

    def linearise(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        offset = mean[POSITION] - self.beacon
        predicted = np.linalg.norm(offset)
        return np.array([self.metres - predicted]), np.r_[offset / predicted, 0, 0, 0][None], np.eye(1) * self.sigma**2


def track(with_beacon: bool) -> float:
    """Two cameras follow one keypoint for six seconds. Returns the second one's RMS error, once it has settled."""
    network = read_network(Path(__file__).parents[1] / "config" / "network.yaml")
    pair = {"cam0": "cam1", "cam1": "cam0"}
    network = replace(
        network,
        target=replace(network.target, motion="constant_velocity", imu=None, keypoints={0: (0.0, 0.0, 0.0)}),
        cameras={name: replace(network.cameras[name], neighbours=(other,), range=None) for name, other in pair.items()},
    )
    recording, truth = simulate(network, duration_s=6, seed=0)
    true_positions = dict(zip(truth.stamps_ns.tolist(), truth.positions, strict=True))
    estimators = {name: Estimator(network, name, motion=Drag()) for name in pair}
    images = {name: list(recording.detections[name].images()) for name in pair}
    beacon, random, errors = np.array(network.cameras["cam0"].position), np.random.default_rng(0), []

    period_ns = network.fusion.period_ns
    for now_ns in range(period_ns, 6 * 10**9, period_ns):
        for name, estimator in estimators.items():
            while images[name] and images[name][0][0] < now_ns:
                estimator.add_detections(*images[name].pop(0))
        if with_beacon:
            stamp_ns = now_ns - 5_000_000
            metres = np.linalg.norm(true_positions[stamp_ns] - beacon) + random.normal(0, Range.sigma)
            estimators["cam0"].add_observation(Range(stamp_ns, beacon, float(metres)))
        priors = {name: estimator.share(now_ns) for name, estimator in estimators.items()}
        for name, other in pair.items():
            if (prior := priors[other]) is not None:
                estimators[name].add_prior(prior)
        estimators["cam0"].close(now_ns)
        errors += [each.position - true_positions[each.stamp_ns] for each in estimators["cam1"].close(now_ns)]
    return float(np.sqrt(np.mean(np.sum(np.square(errors[SETTLING_EPOCHS:]), axis=1))))


if __name__ == "__main__":
    print(f"cam1 with pixels alone: {1000 * track(with_beacon=False):.1f} mm")
    print(f"cam1 with cam0's beacon: {1000 * track(with_beacon=True):.1f} mm")
