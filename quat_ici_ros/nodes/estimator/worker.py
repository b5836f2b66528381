"""The thread on which a process's diagnoses and choices of calibration run, so that no pose waits for one."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

# The node gives up the interpreter's lock dozens of times in an epoch, and waits this long to get it back each time.
SWITCH_INTERVAL_S = 0.0002
SWARM_SHARE = 0.15  # with several targets, whose diagnoses together would otherwise never let up
NICENESS = 5  # a third of a usual thread's share. With less, a busy computer would name a mistake too late

Result = TypeVar("Result")


class Worker(Executor):
    """Runs jobs in turn. Unlike `ThreadPoolExecutor`, it lets the process end without finishing them."""

    def __init__(self) -> None:
        self.share = 1.0  # of the time that jobs may take. They hold the interpreter's lock, however nice they are
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="diagnosis", daemon=True)
        self._thread.start()

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> "Future[Result]":
        future: Future[Result] = Future()
        self._jobs.put((future, partial(fn, *args, **kwargs)))
        return future

    def _work(self) -> None:
        give_way_to_node()
        while True:
            future, job = self._jobs.get()
            began_s = time.thread_time()
            _run(future, job)
            time.sleep((time.thread_time() - began_s) * (1 / self.share - 1))


def give_way_to_node() -> None:
    """Call it on a thread that works beside a node's."""
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    if sys.platform == "linux":  # elsewhere a priority is the whole process's
        with contextlib.suppress(OSError):
            os.nice(NICENESS)


def _run(future: "Future[Result]", job: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
