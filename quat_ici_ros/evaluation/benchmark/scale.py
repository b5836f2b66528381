"""What one camera costs as the network grows, with a fixed number of neighbours, simulated in one process."""

import gc
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, product

from ...core.network import Network
from ...core.values import Prior
from ...simulation.layouts import ring
from ...simulation.runner import Runner
from ...simulation.scene import simulate
from .endurance import held_bytes
from .figures import Figure, NotMeasured

COUNTS = (8, 64, 1024)  # cameras: a room, a hall and a campus
NEIGHBOURS = 4  # at every size, so that one camera's work should stay the same
WARM_UP_EPOCHS = 30  # past the start
EPOCHS_PER_TURN = 10  # the sizes are timed in turns, so that a busy moment slows all alike
WEIGHED = 8  # estimators of each network, evenly round it


def _coil(count: int) -> Network:
    """A ring that is wound round the target so often that neighbours stand about 45° apart, as in a ring of eight.

    Close neighbours hold nearly equal priors, which take longer to fuse whatever the network's size.
    """
    network = ring(count, NEIGHBOURS)
    cameras, stride = list(network.cameras.values()), count // 8 | 1
    places = [cameras[index * stride % count] for index in range(count)]
    wound = {
        camera.name: replace(camera, position=place.position, orientation_xyzw=place.orientation_xyzw)
        for camera, place in zip(cameras, places, strict=True)
    }
    return replace(network, cameras=wound)


class _Ring:
    def __init__(self, count: int, seconds: float) -> None:
        self.network = network = _coil(count)
        self.epochs = max(round(seconds * network.fusion.rate_hz), 1)
        recording, _ = simulate(network, (WARM_UP_EPOCHS + self.epochs + 1) / network.fusion.rate_hz)
        self._priors: list[Prior] = []
        self._runner = Runner(network, on_prior=self._priors.append)
        self._run = self._runner.run(recording)
        self.microseconds: list[float] = []  # these two are per camera, for each epoch
        self.sizes: list[float] = []
        for _ in islice(self._run, WARM_UP_EPOCHS):
            self._priors.clear()

    def fly(self, size_of: Callable[[Prior], int]) -> None:
        """One more epoch."""
        count, start = len(self.network.cameras), time.process_time()
        estimates = next(self._run, [])
        self.microseconds.append(1e6 * (time.process_time() - start) / count)
        if len(estimates) < count:
            raise NotMeasured(f"not every one of {count} cameras was tracking")
        self.sizes.append(sum(map(size_of, self._priors)) / count)
        self._priors.clear()

    def kilobytes(self) -> float:
        """Of one estimator, with all that it has heard, but without the network's description."""
        estimators = list(self._runner.estimators.values())
        weighed = estimators[:: max(len(estimators) // WEIGHED, 1)]
        return (statistics.mean(map(held_bytes, weighed)) - held_bytes(self.network)) / 1e3


def growth_with_cameras(
    seconds: float, size_of: Callable[[Prior], int], counts: Sequence[int] = COUNTS
) -> list[Figure]:
    """`size_of` gives a prior's bytes on the wire."""
    rings = [_Ring(count, seconds) for count in counts]
    gc.disable()  # a collection goes through all networks, and would be charged to the largest
    try:
        for flown in range(0, rings[0].epochs, EPOCHS_PER_TURN):
            for each, _ in product(rings, range(min(EPOCHS_PER_TURN, rings[0].epochs - flown))):
                each.fly(size_of)
    finally:
        gc.enable()
    per_second = NEIGHBOURS * rings[0].network.fusion.rate_hz / 1e3
    columns = {
        ("CPU of the median epoch", "µs"): [statistics.median(each.microseconds) for each in rings],
        ("the same after a pause, with cold caches", "µs"): [
            statistics.median(each.microseconds[::EPOCHS_PER_TURN]) for each in rings
        ],
        ("mean CPU, with the first diagnoses", "µs"): [statistics.mean(each.microseconds) for each in rings],
        ("memory", "kB"): [each.kilobytes() for each in rings],
        ("the network's description", "kB"): [held_bytes(each.network) / 1e3 for each in rings],
        ("received", "kB/s"): [per_second * statistics.mean(each.sizes) for each in rings],
    }
    return [
        Figure(f"one camera of {count}: {what}", value, unit, f"one of {counts[0]}", values[0])
        for (what, unit), values in columns.items()
        for count, value in zip(counts[1:], values[1:], strict=True)
    ]
