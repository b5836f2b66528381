"""What a motion model of one's own costs beside the built-in one, for a whole network on the same flight."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...core.arrays import Floats
from ...core.tables import Recording
from ...estimator.estimator import Estimator
from ...filtering.motion import Inertial, MotionModel, motion_of
from ...sensors.imu import ImuSteps
from ...simulation.links import Links
from ...simulation.runner import Runner, epoch_spans
from .figures import Figure, NotMeasured
from .replays import LINK_RATE

EPOCHS_PER_TURN = 20  # the models are timed in turns, so that a busy moment slows all alike
AXES = np.eye(3)

Transition = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class Drag:
    """As in examples/own_models.py."""

    noise_density: float
    time_constant: float = 10.0
    oriented: bool = False
    extra_sigmas: tuple[float, ...] = ()

    def transition(self, mean: Floats, duration: float, imu: ImuSteps) -> Transition:
        decay = math.exp(-duration / self.time_constant)
        reach = self.time_constant * (1 - decay)
        moved = np.concatenate([mean[:3] + reach * mean[7:], mean[3:7], decay * mean[7:]])
        noise = self.noise_density**2 * np.array([[duration**3 / 3, duration**2 / 2], [duration**2 / 2, duration]])
        return moved, _on_each_axis(np.array([[1, reach], [0, decay]])), _on_each_axis(noise)


def _on_each_axis(matrix: Floats) -> Floats:
    return (matrix[:, None, :, None] * AXES[:, None]).reshape(6, 6)


@dataclass(frozen=True)
class Delegate:
    """The estimator knows it only as a `MotionModel`."""

    oriented: bool
    extra_sigmas: tuple[float, ...]
    transition: Callable[[Floats, float, ImuSteps], Transition]


def own_models(recording: Recording) -> list[Figure]:
    network = recording.network
    built_in = motion_of(network.target, network.fusion.adaptive)
    shape = built_in.oriented, built_in.extra_sigmas
    models: dict[str, MotionModel] = {"calls the built-in one": Delegate(*shape, built_in.transition)}
    if isinstance(built_in, Inertial):
        models["integrates the IMU in numpy"] = Delegate(*shape, built_in.transition_readably)
    elif not built_in.oriented:
        models["has drag, in numpy"] = Drag(built_in.acceleration_density)
    built_in_s, *own_s = _seconds(recording, [None, *models.values()])
    return [
        Figure(f"a model that {what}, CPU", seconds, "s", "the built-in model", built_in_s)
        for what, seconds in zip(models, own_s, strict=True)
    ]


def _seconds(recording: Recording, models: list[MotionModel | None]) -> list[float]:
    network = recording.network

    def runner(model: MotionModel | None) -> Runner:
        is_central = network.fusion.rule == "central"
        return Runner(
            network, Links(LINK_RATE), lambda name: Estimator(network, None if is_central else name, motion=model)
        )

    runs = [runner(model).run(recording) for model in models]
    seconds, estimates = [0.0] * len(runs), [0] * len(runs)
    for _ in range(0, sum(map(len, epoch_spans(recording))), EPOCHS_PER_TURN):
        for index, run in enumerate(runs):
            start = time.process_time()
            estimates[index] += sum(map(len, islice(run, EPOCHS_PER_TURN)))
            seconds[index] += time.process_time() - start
    if not min(estimates) > 0.9 * max(estimates):
        raise NotMeasured("the models did not track for equally long")
    return seconds
