"""The life of a node's process: a quiet start, the cheapest executor there is, and a clean end.

ROS and numpy are imported late, so that Ctrl-C during their import ends the process without a traceback.
"""

import contextlib
import gc
import importlib.util
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..core.errors import InputError
from .processes import GC_ALLOCATIONS, ONE_BLAS_THREAD, PARENT_VARIABLE

LONGEST_WAIT_S = 0.2  # Python sees a signal only once the executor returns
LONGEST_NEGLECT_S = 0.05  # of the executor, while nodes wait in its place
MAX_DRAINED = 1000  # so that a flood cannot stop the epochs
BAD_INPUT = 2


class Finished(Exception):
    """Raised by a node whose work is done: the process ends with status 0."""


def require_ros() -> None:
    if importlib.util.find_spec("rclpy") is None:
        raise InputError(
            "this needs ROS 2, and rclpy is not installed: source your ROS distribution's setup file, or install"
            " this package with pip on Linux x86_64. `quat-ici replay` works without ROS"
        )
    if importlib.util.find_spec("quat_ici_ros.msg") is None:
        raise InputError(
            "the messages of quat_ici_ros are not built: install the package with pip or colcon, and run that copy"
        )


def run(make_nodes: Callable[[], Sequence[Any]], argv: Sequence[str] | None = None) -> int:
    """Runs nodes until a signal, and returns the exit status.

    A node may have `tick(drain) -> seconds`. It is called after every callback, and at the latest after the seconds
    it returned, which spares the node a timer's wake-ups. `drain()` runs the waiting callbacks. An executor does not
    say whether it ran one, so that goes on while some node's `activity()` changes. On a computer that cannot keep up
    that takes long, so a node's `report_if_due()` is called meanwhile.
    Its `sleep(seconds)` may wait in the executor's place.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # nothing to tidy yet
    for name, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(name, value)
    try:
        require_ros()
        with ros_session(argv) as executor:
            signals: list[int] = []
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda received, _: signals.append(received))
            nodes = make_nodes()
            for node in nodes:
                executor.add_node(node)
            gc.freeze()  # what was made so far stays, and a scan of it would hold up an epoch
            gc.set_threshold(GC_ALLOCATIONS)
            _spin(executor, nodes, signals)
    except InputError as error:
        print(f"quat-ici: {error}", file=sys.stderr)
        return BAD_INPUT
    except Finished:
        pass
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)  # launch repeats the terminal's Ctrl-C
    return 0


@contextlib.contextmanager
def ros_session(argv: Sequence[str] | None = None) -> Iterator[Any]:
    """Starts rclpy, leaving signals to the caller, and gives an executor. Its nodes are destroyed at the end."""
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from .executors import cheapest_executor
    from .transport.shared_memory import abandoned_ports_held

    try:
        rclpy.init(args=None if argv is None else list(argv), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS did not start: {error}") from None
    executor = cheapest_executor()
    try:
        with abandoned_ports_held(rclpy.get_default_context().get_domain_id()):
            yield executor
    finally:
        nodes = executor.get_nodes()
        executor.shutdown()
        for node in nodes:
            node.destroy_node()
        rclpy.try_shutdown()


def drainer(executor: Any, nodes: Sequence[Any], signals: Sequence[int] = ()) -> Callable[[], None]:
    """The `drain` that `run` describes."""
    activities = [node.activity for node in nodes if hasattr(node, "activity")]
    reports = [node.report_if_due for node in nodes if hasattr(node, "report_if_due")]

    def drain() -> None:
        before = [activity() for activity in activities]
        for _ in range(MAX_DRAINED):
            executor.spin_once(0.0)
            after = [activity() for activity in activities]
            if after == before or signals:
                return
            before = after
            for report in reports:
                report()

    return drain


def _spin(executor: Any, nodes: Sequence[Any], signals: list[int]) -> None:
    ticks, drain = [node.tick for node in nodes if hasattr(node, "tick")], drainer(executor, nodes, signals)
    sleeps = [node.sleep for node in nodes if hasattr(node, "sleep")]
    parent = int(os.environ.get(PARENT_VARIABLE, "0"))
    spin_once = executor.spin_once  # `spin` runs no callback on some builds of the events executor
    spun_s = time.monotonic()
    while not signals and (not parent or os.getppid() == parent):
        wait_s = LONGEST_WAIT_S
        for tick in ticks:
            wait_s = min(wait_s, tick(drain))
        has_slept = wait_s > 0 and any(sleep(wait_s) for sleep in sleeps)
        if not has_slept or time.monotonic() - spun_s > LONGEST_NEGLECT_S:
            spin_once(0.0 if has_slept else max(wait_s, 0.0))
            spun_s = time.monotonic()
