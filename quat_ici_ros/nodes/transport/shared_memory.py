"""Keeps a process off the shared-memory ports that killed processes left behind.

Fast DDS gives a restarted process the port of the one that died. If that died between two messages, the processes
that wrote to it never notice, and go on writing to its old memory: the new one is discovered, and hears nothing.
"""

import contextlib
import fcntl
import signal
from collections.abc import Iterator
from pathlib import Path

FOLDER = Path("/dev/shm")
FIRST_PORT, PORTS_PER_DOMAIN = 7400, 250  # as RTPS lays them out


def port_files(domain: int) -> list[Path]:
    """The memory of each port of a domain, under the name that Fast DDS 2 or 3 gives it."""
    first = FIRST_PORT + PORTS_PER_DOMAIN * domain
    names = {f"port{port}" for port in range(first, first + PORTS_PER_DOMAIN)}
    return [path for path in FOLDER.glob("fast*_port*") if path.name.partition("_")[2] in names]


@contextlib.contextmanager
def abandoned_ports_held(domain: int) -> Iterator[None]:
    """A port's owner locks a file beside it for life. Fast DDS takes a locked port to be in use, and tries the next.

    A port that nobody writes to any more is left for Fast DDS to reuse, or ports would run out.
    """
    with contextlib.ExitStack() as held:
        for port in port_files(domain):
            with contextlib.suppress(OSError), contextlib.ExitStack() as trial:  # its owner lives, or has just ended
                lock = trial.enter_context(Path(f"{port}_el").open("rb"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if may_have_writers(port):
                    held.push(trial.pop_all())
        yield


def may_have_writers(path: Path) -> bool:
    """Linux refuses a read lease on a file that is open or mapped for writing, even in another container."""
    with path.open("rb") as file:
        try:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a broken lease's usual signal would end the process
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError:
            return True
    return False
