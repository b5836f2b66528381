"""`quat-ici sim`: a simulator and one estimator process per camera, on real DDS over loopback."""

import argparse
import contextlib
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rich.console import Console

from ..estimation.network import RULES
from ..estimation.tables import PoseTable
from ..estimation.values import Status
from ..files.errors import InputError
from ..nodes.flight import Flight, default_network, open_flight
from ..nodes.processes import SEEDS, SPEEDS, Process, simulation_environment, simulation_processes
from ..nodes.running import BAD_INPUT, require_ros, ros_session
from ..nodes.supervisor import Ending, Supervisor
from .health import printable
from .sim_display import Display
from .summary import print_summary

if TYPE_CHECKING:  # this imports ROS
    from ..nodes.observer import Observer

CHILD_DIED, INTERRUPTED = 1, 130
LOOK_EVERY_S = 0.1
DISCOVERY_S = 0.4  # enough, on loopback, to find a simulation that is already running
SCORED_S = 300  # without --out, a flight without end keeps only this much
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Outcome(NamedTuple):
    estimates: dict[str, PoseTable]
    statuses: dict[str, Status]
    finished: bool
    deaths: list[Ending]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--duration",
        type=_number(float, 1e-3, 1e9),
        metavar="S",
        help="seconds to fly (default: until Ctrl-C, or the whole recording)",
    )
    add(
        "--link-rate",
        type=_number(float, 0, 1),
        default=1.0,
        metavar="R",
        help="probability that a link carries an epoch's prior (default: 1)",
    )
    add("--recording", type=Path, metavar="DIR", help="publish this recording or bag in place of a simulated flight")
    add("--out", type=Path, metavar="DIR", help="write each camera's estimates and report.html here")
    add(
        "--network",
        type=Path,
        metavar="FILE",
        help="network file (default: the recording's, or eight cameras in a ring)",
    )
    add(
        "--rule",
        choices=[rule for rule in RULES if rule != "central"],
        help="fusion rule (default: the network file's)",
    )
    add(
        "--seed",
        type=_number(int, *SEEDS),
        default=0,
        metavar="N",
        help="seeds the links and the simulated noise (default: 0)",
    )
    add(
        "--speed",
        type=_number(float, *SPEEDS),
        default=1.0,
        metavar="X",
        help="seconds of flight per second (default: 1)",
    )
    add(
        "--per-process",
        type=_number(int, 1, math.inf),
        metavar="N",
        help="estimators in one process (default: 1, or more past 16 cameras)",
    )
    add("--visualiser", action="store_true", help="also publish markers and TF for rviz")


def run(args: argparse.Namespace) -> int:
    require_ros()
    flight = open_flight(args.network, args.recording, args.seed, args.duration or 0.0)
    if args.out:
        _check_writable(args.out)
    processes = simulation_processes(
        args.network or (args.recording / "network.yaml" if args.recording else default_network()),
        link_rate=args.link_rate,
        rule=args.rule,
        seed=args.seed,
        recording=args.recording,
        duration=args.duration or 0.0,
        speed=args.speed,
        per_process=args.per_process,
        visualiser=args.visualiser,
    )
    console = Console()
    outcome = _simulate(processes, flight, args, console)
    for death in outcome.deaths:
        print("quat-ici:", "\n".join(map(printable, str(death).splitlines())), file=sys.stderr)
    if outcome.deaths:
        return BAD_INPUT if outcome.deaths[0].status == BAD_INPUT else CHILD_DIED
    if outcome.finished or any(len(table.stamps_ns) for table in outcome.estimates.values()):
        _conclude(outcome, flight, args.out, console)
        if outcome.finished or flight.endless:  # Ctrl-C is how a flight without end ends
            return 0
    return INTERRUPTED


def _simulate(processes: list[Process], flight: Flight, args: argparse.Namespace, console: Console) -> Outcome:
    os.environ.update(simulation_environment())
    most_rows = math.ceil(SCORED_S * flight.network.fusion.rate_hz) if flight.endless and not args.out else None
    with _caught_signals() as signals, ros_session([]) as executor:
        from ..nodes.observer import Observer

        observer = Observer(flight.network.cameras, most_rows)
        executor.add_node(observer)
        _listen(executor, DISCOVERY_S)
        _check_alone(observer, own=0)
        with Supervisor(processes) as supervisor, Display(console, observer, flight, args.speed) as display:
            endings: list[Ending] = []
            while not signals and not endings:
                _listen(executor, LOOK_EVERY_S)
                _check_alone(observer, own=1)
                display.update()
                endings = supervisor.endings()
        deaths = [end for end in endings if not (observer.finished and end.process is processes[0] and not end.status)]
        statuses = {name: report.health.status for name, report in observer.monitor.reports().items() if report.health}
        return Outcome(observer.estimates(spans=flight.spans), statuses, observer.finished, deaths)


def _listen(executor: Any, seconds: float) -> None:
    until_s = time.monotonic() + seconds
    while (wait_s := until_s - time.monotonic()) > 0:
        executor.spin_once(wait_s)


def _check_alone(observer: "Observer", own: int) -> None:
    """Two simulations on the same topics would feed each other's estimators."""
    if observer.simulators() > own:
        domain = os.environ.get("ROS_DOMAIN_ID", "0")
        raise InputError(f"another simulation is running in ROS domain {domain}: end it, or set another ROS_DOMAIN_ID")


def _conclude(outcome: Outcome, flight: Flight, out: Path | None, console: Console) -> None:
    spans = [table.stamps_ns[[0, -1]].tolist() for table in outcome.estimates.values() if len(table.stamps_ns)]
    first_ns = min((first for first, _ in spans), default=flight.spans[0][0])
    last_ns = flight.spans[-1][1] if outcome.finished else max(last for _, last in spans)
    truth = flight.truth(first_ns, last_ns)
    print_summary(outcome.estimates, outcome.statuses, truth)
    if out:
        from ..analysis.report import write_report
        from ..files.output import staged_folder, write_estimates

        with staged_folder(out) as stage:
            write_estimates(stage, outcome.estimates)
            write_report(stage / "report.html", flight.recording(last_ns), outcome.estimates, truth, outcome.statuses)
        console.print(f"Wrote the estimates and report.html to {out}", markup=False, highlight=False, soft_wrap=True)


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Notes signals in a list, so that a second Ctrl-C cannot cut short the ending of the children."""
    caught: list[int] = []
    ending = [
        number for number in ENDING_SIGNALS if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN
    ]
    handlers = {number: signal.signal(number, lambda received, _: caught.append(received)) for number in ending}
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _check_writable(out: Path) -> None:
    """Before the flight, not after it."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write to {out}: {nearest} is not a folder that you may write in. Choose another --out"
        )


def _number(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if low <= (value := kind(text)) <= high:
                return value
        limits = f"from {low:g} up" if high == math.inf else f"from {low:g} to {high:g}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number {limits}")

    return parse
