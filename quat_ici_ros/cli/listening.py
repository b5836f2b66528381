"""Listening to a running network's diagnostics, for `status` and `gather`."""

import argparse
import contextlib
import math
import os
import shlex
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from rich.console import Group
from rich.text import Text

from ..core.errors import InputError
from ..nodes.running import require_ros, ros_session
from .terminal.health import printable

if TYPE_CHECKING:
    from ..nodes.transport.monitor import Monitor, Report

ONE_ROUND_S = 1.5  # every estimator reports within this of the first


def add_listening_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--namespace", default="/", metavar="NS", help="the network's ROS namespace (default: /)")
    parser.add_argument(
        "--timeout", type=float, default=5.0, metavar="S", help="how long to wait for silent cameras (default: 5)"
    )


@contextlib.contextmanager
def listening(args: argparse.Namespace, expected: Iterable[str]) -> Iterator[tuple[Any, "Monitor", str]]:
    """Gives the executor, the monitor and the namespace."""
    if not 0 < args.timeout < math.inf:
        raise InputError(f"--timeout is {args.timeout:g}: give a number of seconds above 0")
    require_ros()
    from ..nodes.transport.monitor import Monitor, is_namespace, listening_node

    namespace = "/" + args.namespace.strip("/")
    if not is_namespace(namespace):
        raise InputError(
            f"--namespace is {args.namespace!r}: give names of letters, digits and underscores with / between, as /lab"
        )
    with ros_session([]) as executor:
        node = listening_node(namespace)
        monitor = Monitor(node, expected)
        executor.add_node(node)
        yield executor, monitor, namespace


def hear_all(executor: Any, monitor: "Monitor", timeout_s: float) -> dict[str, "Report"]:
    deadline, first_heard = time.monotonic() + timeout_s, math.inf
    while (now := time.monotonic()) < deadline:
        listen(executor, 0.1)
        heard = [report.current is not None for report in monitor.reports().values()]
        if any(heard):
            first_heard = min(first_heard, now)
            if all(heard) and now > first_heard + ONE_ROUND_S:
                break
    return monitor.reports()


def listen(executor: Any, seconds: float) -> None:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        executor.spin_once(timeout_sec=min(left, 0.1))


def nothing_heard(monitor: "Monitor", namespace: str) -> Group:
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
