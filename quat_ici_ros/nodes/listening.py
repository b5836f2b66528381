"""Listening to a running network from a command. ROS is imported late, so that its absence gives a clear error."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .running import require_ros, ros_session

if TYPE_CHECKING:
    from .transport.monitor import Monitor, Report

ONE_ROUND_S = 1.5  # every estimator reports within this of the first
LOOK_EVERY_S = 0.1  # Python sees a signal only once the executor returns


def checked_namespace(given: str) -> str:
    """The option `--namespace`, with its leading slash."""
    require_ros()
    from .transport.monitor import is_namespace

    if not is_namespace(namespace := "/" + given.strip("/")):
        raise InputError(
            f"--namespace is {given!r}: give names of letters, digits and underscores with / between, as /lab"
        )
    return namespace


@contextlib.contextmanager
def listening(namespace: str, expected: Iterable[str]) -> Iterator[tuple[Any, "Monitor"]]:
    """Gives the executor, and the monitor of the diagnostics in a checked namespace."""
    from .transport.monitor import Monitor, listening_node

    with ros_session([]) as executor:
        node = listening_node(namespace)
        monitor = Monitor(node, expected)
        executor.add_node(node)
        yield executor, monitor


def hear_all(executor: Any, monitor: "Monitor", timeout_s: float) -> dict[str, "Report"]:
    deadline, first_heard = time.monotonic() + timeout_s, math.inf
    while (now := time.monotonic()) < deadline:
        listen(executor, LOOK_EVERY_S)
        heard = [report.current is not None for report in monitor.reports().values()]
        if any(heard):
            first_heard = min(first_heard, now)
            if all(heard) and now > first_heard + ONE_ROUND_S:
                break
    return monitor.reports()


def listen(executor: Any, seconds: float) -> None:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        executor.spin_once(timeout_sec=min(left, LOOK_EVERY_S))
