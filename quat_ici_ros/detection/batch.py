"""A recording's images, searched on all cores."""

import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.errors import InputError
from ..core.findings import Finding
from ..core.swarm import Swarm
from ..core.tables import DetectionTable
from .finder import Finder, UnusableImage
from .picture import Picture

# A run of one camera's images goes to one worker, which follows the tags through it.
RUN_IMAGES, RUN_BYTES = 60, 32_000_000
QUEUED_PER_WORKER = 2


class Frame(NamedTuple):
    camera: str
    stamp_ns: int  # on the camera's own clock
    place: str  # where it comes from, for a message
    load: Callable[[], Picture]  # raises `UnusableImage`. It is pickled
    size: int = 0  # the bytes that `load` holds


@dataclass
class Tally:
    """What became of one camera's images."""

    images: int = 0
    skipped: Counter[str] = field(default_factory=Counter)  # by `Rejection.value`
    first_skipped: str = ""  # of those that no finding explains
    unexplained: int = 0
    findings: list[Finding] = field(default_factory=list)
    sightings: dict[int, tuple[list[int], Floats]] = field(default_factory=dict)  # by stamp

    def add(self, other: "Tally") -> None:
        self.images += other.images
        self.skipped += other.skipped
        self.unexplained += other.unexplained
        self.first_skipped = self.first_skipped or other.first_skipped
        self.findings += other.findings
        self.sightings |= other.sightings

    def table(self) -> DetectionTable:
        stamps = sorted(self.sightings)
        keypoints, pixels = zip(*(self.sightings[stamp_ns] for stamp_ns in stamps), strict=True)
        stamps_ns = np.repeat(np.array(stamps, dtype=np.int64), list(map(len, keypoints)))
        return DetectionTable(stamps_ns, np.concatenate(keypoints).astype(np.int64), np.concatenate(pixels))


def detect_frames(
    swarm: Swarm, frames: Iterable[Frame], jobs: int = 1, progress: Callable[[int], None] | None = None
) -> dict[str, Tally]:
    """By camera. The result does not depend on `jobs`. `progress` is told the images done."""
    runs, tallies = _runs(frames), dict[str, Tally]()
    first = list(islice(runs, jobs * QUEUED_PER_WORKER + 1))
    is_short = jobs == 1 or len(first) <= jobs * QUEUED_PER_WORKER  # then starting workers would take longer
    runs = chain(first, runs)
    for camera, tally in map(_Searcher(swarm), runs) if is_short else _in_parallel(swarm, runs, jobs):
        tallies.setdefault(camera, Tally()).add(tally)
        if progress:
            progress(sum(each.images for each in tallies.values()))
    return tallies


class _Searcher:
    def __init__(self, swarm: Swarm) -> None:
        self._swarm, self._finders = swarm, dict[str, Finder]()

    def __call__(self, run: list[Frame]) -> tuple[str, Tally]:
        camera, tally = run[0].camera, Tally(len(run))
        finder = self._finders.get(camera) or self._finders.setdefault(camera, Finder(self._swarm, camera))
        finder.forget()
        for frame in run:
            try:
                keypoints, pixels = finder.find(frame.load())
            except UnusableImage as error:
                tally.skipped[error.reason.value] += 1
                if error.finding:
                    tally.findings = tally.findings or [error.finding]
                else:
                    tally.unexplained += 1
                    tally.first_skipped = tally.first_skipped or f"{frame.place}: {error}"
            else:
                if keypoints:
                    tally.sightings[frame.stamp_ns] = keypoints, pixels.round(4)
        return camera, tally


def _runs(frames: Iterable[Frame]) -> Iterator[list[Frame]]:
    open_runs: dict[str, list[Frame]] = {}
    for frame in frames:
        run = open_runs.setdefault(frame.camera, [])
        run.append(frame)
        if len(run) >= RUN_IMAGES or sum(each.size for each in run) >= RUN_BYTES:
            yield open_runs.pop(frame.camera)
    yield from open_runs.values()


def _in_parallel(swarm: Swarm, runs: Iterator[list[Frame]], jobs: int) -> Iterator[tuple[str, Tally]]:
    """Workers are spawned, since forking a process that has threads can deadlock."""
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker, (swarm,))
    queued: deque[Future[tuple[str, Tally]]] = deque()
    try:
        for run in runs:
            # A worker inherits the mask, so Ctrl-C reaches the parent alone.
            previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                queued.append(pool.submit(_work, run))
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, previous)
            if len(queued) >= QUEUED_PER_WORKER * jobs:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    except BrokenProcessPool:
        raise InputError("a worker died while it searched images. If memory ran out, lower --jobs.") from None
    finally:
        pool.shutdown(cancel_futures=True)


_searchers: list[_Searcher] = []  # a worker's one


def _start_worker(swarm: Swarm) -> None:
    _searchers.append(_Searcher(swarm))


def _work(run: list[Frame]) -> tuple[str, Tally]:
    return _searchers[0](run)
