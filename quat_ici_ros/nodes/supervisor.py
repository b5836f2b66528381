"""Starts a simulation's processes, notices when one dies, and ends them all. Nothing here imports ROS."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

from .processes import PARENT_VARIABLE, Process, simulation_environment

GRACE_S = 1.0  # between asking a process to end and killing it
LAST_LINES = 15  # of a dead process's output: enough for a traceback
LAST_BYTES = 16_384  # read to find those lines


class Ending(NamedTuple):
    process: Process
    status: int  # negative for a signal
    last_words: str

    def __str__(self) -> str:
        if self.status >= 0:
            how = f"exited with status {self.status}"
        else:
            names = {number.value: number.name for number in signal.Signals}
            how = f"was killed by {names.get(-self.status, f'signal {-self.status}')}"
            if -self.status == signal.SIGKILL:
                how += " (sent by a user, or by the kernel when memory runs out)"
        return f"{self.process.name} {how}" + (f". Its last output:\n{self.last_words}" if self.last_words else "")


class Supervisor:
    """A context manager. The processes also end by themselves if this one is killed."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self._processes = processes
        self._children: list[tuple[Process, subprocess.Popen[bytes], IO[bytes]]] = []

    def __enter__(self) -> "Supervisor":
        try:
            for process in self._processes:
                self._start(process)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for _process, child, _log in self._children:
            child.terminate()
        deadline_s = time.monotonic() + GRACE_S
        for _process, child, _log in self._children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(max(deadline_s - time.monotonic(), 0))
        for _process, child, log in self._children:
            _end(child, log)

    def pids(self) -> list[int]:
        return [child.pid for _process, child, _log in self._children]

    def kill(self, processes: Sequence[Process]) -> None:
        """On purpose, so that their deaths are not among the `endings`."""
        for entry in [entry for entry in self._children if entry[0] in processes]:
            self._children.remove(entry)
            _end(*entry[1:])

    def endings(self) -> list[Ending]:
        ended = [(process, child.poll(), log) for process, child, log in self._children]
        return [Ending(process, status, _tail(log)) for process, status, log in ended if status is not None]

    def _start(self, process: Process) -> None:
        log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the child)
        child = subprocess.Popen(
            process.command(),
            # `python -m` looks in the working folder first, which may hold an unbuilt checkout of this package.
            cwd=Path(__file__).absolute().parents[2],
            env={**os.environ, **simulation_environment(), PARENT_VARIABLE: str(os.getpid())},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C reaches only the parent, so a child never sees it half started
        )
        self._children.append((process, child, log))


def _end(child: "subprocess.Popen[bytes]", log: IO[bytes]) -> None:
    child.kill()
    child.wait()
    log.close()


def _tail(log: IO[bytes]) -> str:
    size = os.fstat(log.fileno()).st_size
    text = os.pread(log.fileno(), LAST_BYTES, max(size - LAST_BYTES, 0)).decode(errors="replace")
    return "\n".join(f"  {line}" for line in text.splitlines()[-LAST_LINES:])
