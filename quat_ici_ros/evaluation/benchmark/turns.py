"""The CPU time of whole commands, side by side.

A machine's speed drifts by more than most changes gain. So the commands run in short turns, and meet the same drift.
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from .figures import NotMeasured, require_linux

TURN_S = 0.05
THIS_VERSION = (sys.executable, "-m", "quat_ici_ros")
HOME = Path(__file__).absolute().parents[3]  # from where that is this copy of the package

Command = Sequence[str]


def cpu_seconds_in_turns(commands: Sequence[Command], runs: int) -> list[float]:
    """Each command's user and system time in the run with the median ratio of the last to the first."""
    require_linux()
    expected_s = _run(commands, [1.0] * len(commands))  # this also fills the caches
    results = {seconds[-1] / seconds[0]: seconds for seconds in (_run(commands, expected_s) for _ in range(runs))}
    return results[statistics.median_low(results)]


def _run(commands: Sequence[Command], expected_s: Sequence[float]) -> list[float]:
    """Turns are in proportion to `expected_s`, so that all end together."""
    # Without cached bytecode a command would be timed on compiling itself.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    core = max(os.sched_getaffinity(0))  # cores differ too
    children: dict[int, subprocess.Popen[bytes]] = {}
    seconds: dict[int, float] = {}
    with ExitStack() as stack:
        errors = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in commands]
        while waiting := [index for index in range(len(commands)) if index not in seconds]:
            for index in waiting:
                if index not in children:
                    child = subprocess.Popen(
                        commands[index], cwd=HOME, env=environment, stdout=subprocess.DEVNULL, stderr=errors[index]
                    )
                    children[index] = stack.enter_context(child)
                    stack.callback(child.kill)
                    os.sched_setaffinity(child.pid, {core})
                os.kill(pid := children[index].pid, signal.SIGCONT)
                time.sleep(TURN_S * expected_s[index] / min(expected_s))
                os.kill(pid, signal.SIGSTOP)
                _, status, usage = os.wait4(pid, os.WUNTRACED)
                if not os.WIFSTOPPED(status):
                    children[index].returncode = os.waitstatus_to_exitcode(status)
                    seconds[index] = usage.ru_utime + usage.ru_stime
                    if status:
                        errors[index].seek(0)
                        raise NotMeasured(f"`{' '.join(commands[index])}` failed: {errors[index].read().strip()}")
    return [seconds[index] for index in range(len(commands))]
