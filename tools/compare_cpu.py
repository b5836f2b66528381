"""Compares the CPU time of whole commands, such as two versions' `quat-ici replay`.

A machine's speed drifts by more than most changes gain. So the commands run in short turns, and meet the same drift.

Usage, on Linux: python tools/compare_cpu.py [--runs N] COMMAND ...
"""

import argparse
import os
import shlex
import signal
import statistics
import time
from collections.abc import Sequence

TURN_S = 0.05
QUIET = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]


def cpu_seconds(commands: Sequence[str], expected_s: Sequence[float]) -> list[float]:
    """User and system time of each command. Turns are in proportion to `expected_s`, so that all end together."""
    pids: dict[int, int] = {}
    seconds: dict[int, float] = {}
    try:
        while len(seconds) < len(commands):
            for index in [index for index in range(len(commands)) if index not in seconds]:
                if index in pids:
                    os.kill(pids[index], signal.SIGCONT)
                else:
                    words = shlex.split(commands[index])
                    pids[index] = os.posix_spawnp(words[0], words, os.environ, file_actions=QUIET)
                time.sleep(TURN_S * expected_s[index] / expected_s[0])
                os.kill(pids[index], signal.SIGSTOP)
                _, status, usage = os.wait4(pids[index], os.WUNTRACED)
                if not os.WIFSTOPPED(status):
                    seconds[index] = usage.ru_utime + usage.ru_stime
                    if status:
                        raise SystemExit(f"failed: {commands[index]}")
    finally:
        for index in pids.keys() - seconds.keys():
            os.kill(pids[index], signal.SIGKILL)
    return [seconds[index] for index in range(len(commands))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="+", metavar="COMMAND", help="each in quotes; the first is the yardstick")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # cores differ too
    expected_s = cpu_seconds(args.commands, [1.0] * len(args.commands))  # this also fills the caches
    runs = [cpu_seconds(args.commands, expected_s) for _ in range(args.runs)]
    for index, command in enumerate(args.commands):
        ratios, median_s = [run[index] / run[0] for run in runs], statistics.median(run[index] for run in runs)
        print(f"{median_s:.2f} s, {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}): {command}")


if __name__ == "__main__":
    main()
