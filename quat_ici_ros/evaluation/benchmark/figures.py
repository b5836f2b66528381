"""A benchmark's results, and the clocks and meters that make them."""

import gc
import importlib.util
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from ...core.errors import how_to_install

Result = TypeVar("Result")


class Figure(NamedTuple):
    """One measurement, with what it stands beside in the same unit."""

    what: str
    value: float
    unit: str
    beside: str = ""
    beside_value: float = math.nan
    is_speed: bool = False  # then the ratio reads "so many times faster"

    @property
    def ratio(self) -> float:
        """Theirs over ours for a speed, and ours over theirs otherwise. NaN if it stands alone."""
        above, below = (self.beside_value, self.value) if self.is_speed else (self.value, self.beside_value)
        return above / below if below else math.nan


class NotMeasured(Exception):
    """A part that cannot run here, and why."""


def require_peer(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise NotMeasured(f"{module} is not installed: {how_to_install(module)}")


def require_linux() -> None:
    if sys.platform != "linux":
        raise NotMeasured("other processes are measured through Linux's /proc")


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """CPU seconds, which other programs on the machine disturb less than the wall clock, and the result."""
    gc.collect()
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def cpu_seconds_of(pid: int) -> float:
    """Of all the threads of a running process."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_megabytes_of(pid: int) -> float:
    """The most resident memory so far, or 0 once the process has ended. `getrusage` would count its parent's."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024 / 1e6
    return 0.0
