"""`quat-ici status`: a running network's health, from the estimators' diagnostics. It only listens."""

import argparse
import contextlib
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..files.network.reader import read_swarm
from ..nodes.listening import checked_namespace, hear_all, listen, listening
from .terminal.health import health_view, is_tracking, nothing_heard
from .terminal.options import add_listening_options, checked_timeout

if TYPE_CHECKING:
    from ..nodes.transport.monitor import Monitor

REFRESH_S = 0.5  # twice in each of the estimators' reports
PIPED_WIDTH = 160  # room for every column
NOT_ALL_TRACKING = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--network", type=Path, metavar="FILE", help="a network file, whose cameras must all be there")
    parser.add_argument(
        "--once",
        action="store_true",
        help="print one table, and exit 0 if every camera tracks every target, else 1 (the default outside a terminal)",
    )
    add_listening_options(parser)


def run(args: argparse.Namespace) -> int:
    expected = read_swarm(args.network).scopes if args.network else []
    timeout_s, namespace = checked_timeout(args), checked_namespace(args.namespace)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else PIPED_WIDTH)
    with listening(namespace, expected) as (executor, monitor):
        if args.once or not (sys.stdout.isatty() and console.is_interactive):
            return _print_once(console, executor, monitor, namespace, timeout_s)
        _show_live(console, executor, monitor, namespace, timeout_s)
    return 0


def _print_once(console: Console, executor: Any, monitor: "Monitor", namespace: str, timeout_s: float) -> int:
    reports = hear_all(executor, monitor, timeout_s)
    if not any(report.health for report in reports.values()):
        console.print(nothing_heard(monitor, namespace))
        return NOT_ALL_TRACKING
    console.print(health_view(reports, width=console.width))
    return 0 if all(map(is_tracking, reports.values())) else NOT_ALL_TRACKING


def _show_live(console: Console, executor: Any, monitor: "Monitor", namespace: str, timeout_s: float) -> None:
    patience_ends = time.monotonic() + timeout_s
    with Live(console=console, auto_refresh=False) as live, contextlib.suppress(KeyboardInterrupt):
        while True:
            reports, patient = monitor.reports(), time.monotonic() < patience_ends
            if any(report.health for report in reports.values()):
                shown = {name: report for name, report in reports.items() if report.health or not patient}
                live.update(health_view(shown, width=console.width, height=console.height - 1))
            else:
                live.update(Text(f"Listening in {namespace} …") if patient else nothing_heard(monitor, namespace))
            live.refresh()
            listen(executor, REFRESH_S)
