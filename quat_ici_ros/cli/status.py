"""`quat-ici status`: a running network's health, from the estimators' diagnostics. It only listens."""

import argparse
import contextlib
import math
import os
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from ..core.errors import InputError
from ..nodes.running import require_ros, ros_session
from .terminal.health import health_view, is_tracking, printable

if TYPE_CHECKING:
    from ..nodes.transport.monitor import Monitor

REFRESH_S = 0.5  # twice in each of the estimators' reports
ONE_ROUND_S = 1.5  # every estimator reports within this of the first
PIPED_WIDTH = 160  # room for every column
NOT_ALL_TRACKING = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--namespace", default="/", metavar="NS", help="the network's ROS namespace (default: /)")
    parser.add_argument("--network", type=Path, metavar="FILE", help="a network file, whose cameras must all be there")
    parser.add_argument(
        "--once",
        action="store_true",
        help="print one table, and exit 0 if every camera is tracking, else 1 (the default outside a terminal)",
    )
    parser.add_argument(
        "--timeout", type=float, default=5.0, metavar="S", help="how long to wait for silent cameras (default: 5)"
    )


def run(args: argparse.Namespace) -> int:
    if not 0 < args.timeout < math.inf:
        raise InputError(f"--timeout is {args.timeout:g}: give a number of seconds above 0")
    expected: list[str] = []
    if args.network:
        from ..files.network.reader import read_network

        expected = list(read_network(args.network).cameras)
    require_ros()
    from ..nodes.transport.monitor import Monitor, is_namespace, listening_node

    namespace = "/" + args.namespace.strip("/")
    if not is_namespace(namespace):
        raise InputError(
            f"--namespace is {args.namespace!r}: give names of letters, digits and underscores with / between, as /lab"
        )
    console = Console(highlight=False, width=None if sys.stdout.isatty() else PIPED_WIDTH)
    with ros_session([]) as executor:
        node = listening_node(namespace)
        monitor = Monitor(node, expected)
        executor.add_node(node)
        if args.once or not (sys.stdout.isatty() and console.is_interactive):
            return _print_once(console, executor, monitor, namespace, args.timeout)
        _show_live(console, executor, monitor, namespace, args.timeout)
    return 0


def _print_once(console: Console, executor: Any, monitor: "Monitor", namespace: str, timeout_s: float) -> int:
    deadline, first_heard = time.monotonic() + timeout_s, math.inf
    while (now := time.monotonic()) < deadline:
        _listen(executor, 0.1)
        heard = [report.current is not None for report in monitor.reports().values()]
        if any(heard):
            first_heard = min(first_heard, now)
            if all(heard) and now > first_heard + ONE_ROUND_S:
                break
    reports = monitor.reports()
    if not any(report.health for report in reports.values()):
        console.print(_nothing_heard(monitor, namespace))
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
                live.update(Text(f"Listening in {namespace} …") if patient else _nothing_heard(monitor, namespace))
            live.refresh()
            _listen(executor, REFRESH_S)


def _listen(executor: Any, seconds: float) -> None:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        executor.spin_once(timeout_sec=min(left, 0.1))


def _nothing_heard(monitor: "Monitor", namespace: str) -> Group:
    domain = printable(os.environ.get("ROS_DOMAIN_ID") or "0")
    found = monitor.namespaces()
    if namespace in found:
        hints = [
            "Estimators were discovered here, but no diagnostics arrive.",
            "Is their `diagnostics` topic remapped, or does a firewall drop UDP to this computer?",
        ]
    elif found:
        hints = [
            f"There are estimators in {other}: quat-ici status --namespace {shlex.quote(other)}" for other in found
        ]
    else:
        hints = [
            "Is one running? `quat-ici sim` starts a simulated network.",
            "ROS_DOMAIN_ID and RMW_IMPLEMENTATION must be the same here as there.",
        ]
        for name, value in (("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST"), ("ROS_LOCALHOST_ONLY", "1")):
            if os.environ.get(name) == value:
                hints.append(f"{name}={value} hides other computers from this one.")
        if os.environ.get("ROS_DISTRO") == "humble" and os.environ.get("ROS_LOCALHOST_ONLY") != "1":
            hints.append("A simulation runs with ROS_LOCALHOST_ONLY=1: set that here too, to watch one.")
        hints.append("Wi-Fi often blocks the multicast that discovery needs: see docs/deployment.md.")
    headline = Text(f"No estimator heard in the namespace {namespace} of ROS domain {domain}.", "bold red")
    return Group(headline, *(Text(f"- {printable(hint)}") for hint in hints))
