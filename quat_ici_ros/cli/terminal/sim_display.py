"""The live table of `quat-ici sim`, and the keys that change the link rate."""

import contextlib
import math
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from ...evaluation.errors import pose_errors
from ...evaluation.identity import truth_of
from ...nodes.simulator.flight import Flight
from .health import health_view, is_tracking

if TYPE_CHECKING:  # this imports ROS
    from ...nodes.simulator.observer import Observer

REDRAW_S = 0.5  # twice in each of the estimators' reports
REPRINT_S = 5.0  # into a file or a pipe
RATE_STEPS = {"+": 0.1, "=": 0.1, "-": -0.1}


class Display:
    def __init__(self, console: Console, observer: "Observer", flight: Flight, speed: float) -> None:
        self._console, self._observer, self._flight, self._speed = console, observer, flight, speed
        self._live = Live(console=console, auto_refresh=False)
        self._stack = contextlib.ExitStack()
        self._keyboard: int | None = None
        self._draw_at_s = 0.0
        self._took_off_s: float | None = None
        self._wanted_rate: float | None = None

    def __enter__(self) -> "Display":
        if self._console.is_terminal:
            self._keyboard = self._stack.enter_context(_single_keys())
            self._stack.enter_context(self._live)
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self._console.is_terminal:
                self._live.update(Group(self._view(), Text()))
            elif self._took_off_s is not None:
                self._console.print(self._view(), "")

    def update(self) -> None:
        now_s = time.monotonic()
        if self._observer.flying and self._took_off_s is None:
            self._took_off_s, self._draw_at_s = now_s, now_s + (0 if self._console.is_terminal else REPRINT_S / 2)
        self._read_keys()
        if now_s < self._draw_at_s or self._observer.finished:
            return
        if self._console.is_terminal:
            self._live.update(self._view(), refresh=True)
            self._draw_at_s = now_s + REDRAW_S
        else:
            self._console.print(self._view(), "")
            self._draw_at_s = now_s + REPRINT_S if self._took_off_s else math.inf

    def _read_keys(self) -> None:
        if self._wanted_rate == self._observer.state.link_rate:
            self._wanted_rate, self._draw_at_s = None, 0.0
        if self._keyboard is None or not select.select([self._keyboard], [], [], 0)[0]:
            return
        for key in os.read(self._keyboard, 64).decode(errors="ignore"):
            if key in RATE_STEPS and self._observer.flying:
                rate = self._observer.state.link_rate if self._wanted_rate is None else self._wanted_rate
                self._wanted_rate = min(max(round(rate + RATE_STEPS[key], 6), 0.0), 1.0)
                self._observer.set_link_rate(self._wanted_rate)

    def _view(self) -> Group | Text:
        reports = self._observer.monitor.reports()
        if self._took_off_s is None:
            connected = sum(bool(report.health and report.health.connected) for report in reports.values())
            return Text(f"Starting: {connected} of {len(reports)} estimators are connected", "dim")
        flown_s = math.inf if self._observer.finished else (time.monotonic() - self._took_off_s) * self._speed
        flown = f"{flown_s:.0f}"
        if not self._flight.endless:
            total_s = sum(end_ns - start_ns for start_ns, end_ns in self._flight.spans) / 1e9
            flown = f"{min(flown_s, total_s):.0f} of {total_s:.0f}"
        line = Text(f"{flown} s flown, link rate {self._observer.state.link_rate:g}")
        if self._keyboard is not None:
            line.append("   + and - change it, Ctrl-C ends", "dim")
        errors = self._errors()
        errors = errors and {name: error for name, error in errors.items() if is_tracking(reports[name])}
        height = self._console.height - 2 if self._console.is_terminal else None
        return Group(line, health_view(reports, errors, self._console.width, height))

    def _errors(self) -> dict[str, float] | None:
        """By scope: the RMS position error of the last second. None if the flight has no truth."""
        if not self._flight.has_truth:
            return None
        swarm, truths_about = self._flight.swarm, cache(lambda s: self._flight.truths((s - 2) * 10**9, (s + 1) * 10**9))
        squares: dict[str, list[float]] = {}
        for network in swarm.networks.values():
            for name in network.target.names:
                for camera, table in self._observer.estimates(name, max(round(swarm.fusion.rate_hz), 1)).items():
                    if len(table.stamps_ns):  # cameras in the same second share one piece of truth
                        truth = truth_of(swarm, name, {camera: table}, truths_about(int(table.stamps_ns[-1]) // 10**9))
                        offsets = pose_errors(table, truth).position if truth else np.zeros((0, 3))
                        squares.setdefault(network.scope(camera), []).extend(np.sum(offsets**2, axis=1).tolist())
        return {scope: math.sqrt(np.mean(each)) for scope, each in squares.items() if each}


@contextlib.contextmanager
def _single_keys() -> Iterator[int | None]:
    """Gives standard input's descriptor, with keys unbuffered and unechoed; None unless it is our terminal."""
    try:
        descriptor = sys.stdin.fileno()
        in_foreground = os.tcgetpgrp(descriptor) == os.getpgrp()
    except (OSError, ValueError, AttributeError):
        in_foreground = False
    if not in_foreground:
        yield None
        return
    settings = termios.tcgetattr(descriptor)
    try:
        tty.setcbreak(descriptor)
        yield descriptor
    finally:
        with contextlib.suppress(termios.error):  # the terminal may be gone
            termios.tcsetattr(descriptor, termios.TCSADRAIN, settings)
