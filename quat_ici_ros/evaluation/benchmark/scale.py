"""What one camera costs as the network grows, with a fixed number of neighbours, simulated in one process."""

import time
import tracemalloc
from collections.abc import Callable, Sequence
from itertools import islice

from ...core.tables import Recording
from ...core.values import Prior
from ...simulation.layouts import ring
from ...simulation.runner import Runner
from ...simulation.scene import simulate
from .figures import Figure, NotMeasured

COUNTS = (8, 64, 1024)  # cameras: a room, a hall and a campus
NEIGHBOURS = 4  # at every size, so that one camera's work should stay the same
WARM_UP_EPOCHS = 30  # past the start, and past the history's filling
EPOCHS_PER_TURN = 10  # the sizes are timed in turns, so that a busy moment slows all alike


def growth_with_cameras(
    seconds: float, size_of: Callable[[Prior], int], counts: Sequence[int] = COUNTS
) -> list[Figure]:
    """`size_of` gives a prior's bytes on the wire."""
    networks = [ring(count, NEIGHBOURS) for count in counts]
    rate_hz = networks[0].fusion.rate_hz
    turns = max(round(seconds * rate_hz / EPOCHS_PER_TURN), 1)
    duration_s = (WARM_UP_EPOCHS + turns * EPOCHS_PER_TURN + 1) / rate_hz
    recordings = [simulate(network, duration_s)[0] for network in networks]
    kilobytes, bytes_per_epoch = zip(*(_footprint(recording, size_of) for recording in recordings), strict=True)
    columns = {
        ("CPU per epoch", "µs"): _microseconds(recordings, turns),
        ("memory", "kB"): kilobytes,
        ("received", "kB/s"): [NEIGHBOURS * size * rate_hz / 1e3 for size in bytes_per_epoch],
    }
    return [
        Figure(f"one camera of {count}: {what}", value, unit, f"one of {counts[0]}", values[0])
        for (what, unit), values in columns.items()
        for count, value in zip(counts[1:], values[1:], strict=True)
    ]


def _microseconds(recordings: list[Recording], turns: int) -> list[float]:
    """The networks run in turns, so that a change in the machine's load falls on all alike."""
    runs = [Runner(recording.network).run(recording) for recording in recordings]
    for run in runs:
        for _ in islice(run, WARM_UP_EPOCHS):
            pass
    seconds = [0.0] * len(runs)
    for _ in range(turns):
        for index, run in enumerate(runs):
            start, count = time.process_time(), len(recordings[index].network.cameras)
            estimates = sum(map(len, islice(run, EPOCHS_PER_TURN)))
            seconds[index] += (time.process_time() - start) / count
            if estimates < count * EPOCHS_PER_TURN:
                raise NotMeasured(f"not every one of {count} cameras was tracking")
    return [1e6 * total / (turns * EPOCHS_PER_TURN) for total in seconds]


def _footprint(recording: Recording, size_of: Callable[[Prior], int]) -> tuple[float, float]:
    """Per camera: the kilobytes held once the history is full, and the mean size of its priors after that."""
    sizes: list[int] = []
    count = len(recording.network.cameras)
    for _ in islice(Runner(recording.network).run(recording), 2):  # fills the caches, which are no camera's
        pass
    tracemalloc.start()
    try:
        run = Runner(recording.network, on_prior=lambda prior: sizes.append(size_of(prior))).run(recording)
        for _ in islice(run, WARM_UP_EPOCHS):
            sizes.clear()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    for _ in islice(run, EPOCHS_PER_TURN):
        pass
    return held / count / 1e3, sum(sizes) / len(sizes)
