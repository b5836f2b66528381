"""The thread on which a process's diagnoses and choices of calibration run, so that no pose waits for one."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

# The node gives up the interpreter's lock dozens of times in an epoch, and waits this long to get it back each time.
SWITCH_INTERVAL_S = 0.0002
NICENESS = 5  # a third of a usual thread's share. With less, a busy computer would name a mistake too late

Result = TypeVar("Result")


class Worker(Executor):
    """Runs jobs in turn. Unlike `ThreadPoolExecutor`, it lets the process end without finishing them."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="diagnosis", daemon=True)
        self._thread.start()

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> "Future[Result]":
        future: Future[Result] = Future()
        self._jobs.put((future, partial(fn, *args, **kwargs)))
        return future

    def _work(self) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        if sys.platform == "linux":  # elsewhere a priority is the whole process's
            with contextlib.suppress(OSError):
                os.nice(NICENESS)
        while True:
            _run(*self._jobs.get())


def _run(future: "Future[Result]", job: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
