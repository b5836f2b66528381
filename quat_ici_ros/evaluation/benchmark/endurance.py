"""Whether an epoch costs as much at the end of a long flight as at its start, over lossy and slow links."""

import gc
import sys
import time
from types import FunctionType, ModuleType

import numpy as np

from ...core.network import Fusion
from ...simulation.layouts import ring
from ...simulation.links import Links
from ...simulation.runner import Runner
from ...simulation.scene import Scene
from .figures import Figure, NotMeasured

CAMERAS, RATE_HZ, IMU_HZ = 3, 10.0, 100.0  # small and slow, so that hours of flight take little time
LINK_RATE, LINK_DELAY_S = 0.5, 0.15  # over an epoch, so that every prior makes its receiver rewind
CHUNK_S = 5.0  # simulated at a time, so that the flight itself takes no memory
WINDOWS = 12  # the first and the last of these are compared


class _Flight:
    def __init__(self) -> None:
        network = ring(CAMERAS, fusion=Fusion(rate_hz=RATE_HZ))
        self._scene = Scene(network, imu_rate_hz=IMU_HZ, camera_rates_hz=(RATE_HZ,))
        self._runner = Runner(network, Links(LINK_RATE, 0, LINK_DELAY_S))
        self._epoch = 0

    def fly(self) -> float:
        """One more chunk. Returns the CPU microseconds per estimate, without the simulation's."""
        recording, _ = self._scene.next(CHUNK_S)
        span = range(self._epoch, self._epoch + round(CHUNK_S * RATE_HZ))
        self._epoch, start = span.stop, time.process_time()
        estimates = sum(map(len, self._runner.run(recording, [span])))
        if 2 * estimates < CAMERAS * len(span):
            raise NotMeasured(f"the target was lost after {span.start / RATE_HZ:g} s")
        return 1e6 * (time.process_time() - start) / estimates

    def kilobytes(self) -> float:
        return held_bytes(self._runner.estimators) / CAMERAS / 1e3


def growth_with_time(duration_s: float) -> list[Figure]:
    chunks = max(round(duration_s / WINDOWS / CHUNK_S), 1)
    old, young = _Flight(), _Flight()
    for _ in range((WINDOWS - 1) * chunks):
        old.fly()
    # The start is flown again in turns with the end, so that a change in the machine's load falls on both alike.
    rows = [(old.fly(), young.fly(), old.kilobytes(), young.kilobytes()) for _ in range(chunks)]
    old_us, young_us, old_kb, young_kb = np.mean(rows, axis=0).tolist()
    last, first = (
        f"last {chunks * CHUNK_S:g} s of {WINDOWS * chunks * CHUNK_S:g} s",
        f"the first {chunks * CHUNK_S:g} s",
    )
    return [
        Figure(f"one camera, {last}: CPU per epoch", old_us, "µs", first, young_us),
        Figure("  memory", old_kb, "kB", first, young_kb),
    ]


def held_bytes(root: object) -> int:
    """Of all the data that an object keeps alive. Resident memory would hide growth in pages freed earlier."""
    seen: dict[int, object] = {}
    waiting = [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, (type, ModuleType, FunctionType)):
            seen[id(item)] = item
            waiting += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return sum(map(sys.getsizeof, seen.values()))
