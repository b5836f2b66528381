"""Runs a plan's trials on several cores. The results do not depend on how many."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice

from .plan import Case, Plan
from .results import Result, Results
from .trial import Flight, Trial, fly, run_case

QUEUED_PER_WORKER = 8  # enough that a slow trial starves no worker, and few enough to keep memory flat


def run_study(plan: Plan, jobs: int = 1, progress: Callable[[int, int], None] | None = None) -> Results:
    """`progress` is told the trials done and in all."""
    tasks = [(case, run) for run in range(plan.runs) for case in plan.cases]
    jobs, worker = min(jobs, len(tasks)), _Worker(plan)
    trials = (worker.run(task) for task in tasks) if jobs == 1 else _in_parallel(plan, tasks, jobs)
    results = {case: Result() for case in plan.cases}
    with closing(trials):
        for done, ((case, _), trial) in enumerate(zip(tasks, trials, strict=True), start=1):
            results[case].add(trial)
            if progress:
                progress(done, len(tasks))
    return results


class _Worker:
    """Keeps the last flight, which the next trial most often shares."""

    current: "_Worker"

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._flights: dict[tuple[str, int], Flight] = {}

    def run(self, task: tuple[Case, int]) -> Trial:
        case, run = task
        if (case.path, run) not in self._flights:
            self._flights = {(case.path, run): fly(self._plan, case.path, run)}
        return run_case(self._flights[case.path, run], case)


def _start_worker(plan: Plan) -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    _Worker.current = _Worker(plan)


def _work(task: tuple[Case, int]) -> Trial:
    return _Worker.current.run(task)


def _in_parallel(plan: Plan, tasks: list[tuple[Case, int]], jobs: int) -> Generator[Trial, None, None]:
    """The trials in order. Workers are spawned, since forking a process that has threads can deadlock."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (plan,))
    waiting, queued = iter(tasks), deque[Future[Trial]]()
    try:
        for _ in tasks:
            with _interrupts_held():
                room = QUEUED_PER_WORKER * jobs - len(queued)
                queued.extend(pool.submit(_work, task) for task in islice(waiting, room))
            yield queued.popleft().result()
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started in here inherits the mask, so Ctrl-C reaches the parent alone, even during its imports."""
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
