"""`quat-ici sim`: a simulator and one estimator process per camera, on real DDS over loopback."""

import argparse
import contextlib
import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from ..core.errors import InputError
from ..core.findings import Finding
from ..core.network import RULES
from ..diagnosis import timing
from ..evaluation.robots import robot_errors
from ..files.network.learnt import FILE_NAME
from ..files.output import staged_folder
from ..files.recording import write_recording_files
from ..nodes.processes import SEEDS, SPEEDS, Process, require_no_simulator, simulation_environment, simulation_processes
from ..nodes.running import BAD_INPUT, require_ros, ros_session
from ..nodes.simulator.flight import Flight, SimulatedFlight, default_network, open_flight
from ..nodes.supervisor import Ending, Supervisor
from ..reports.results import Results
from ..reports.view.record import Origin
from ..simulation.links import Links
from ..simulation.runner import Run
from ..simulation.swarm_runner import labelled
from .listening import listen
from .options import ONBOARD_HELP, number, progress_bar
from .terminal.health import printable
from .terminal.sim_display import Display
from .terminal.summary import print_results
from .view import add_page_arguments, watching

CHILD_DIED, INTERRUPTED = 1, 130
LOOK_EVERY_S = 0.1  # at the keys, the signals and the children: no delay that a person feels
DISCOVERY_S = 0.4  # usually finds a running simulation before any node disturbs it; the simulator looks again
LAST_EPOCH_WITHIN_S = 3.0  # after the flight's end, even on a loaded computer
SCORED_S = 300  # without --out, a flight without end keeps only this much


class Outcome(NamedTuple):
    runs: dict[str, Run]  # by the names that poses are published under
    finished: bool
    deaths: list[Ending]
    mistimed: list[Finding]  # what the nodes found wrong with the timing at any moment, which no recording shows
    links: Links | None = None  # None if their rate was changed in flight


class _NoResult(Exception):
    """The flight was cut short, and an earlier result in the output folder stays."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--duration",
        type=number(float, 1e-3, 1e9),
        metavar="S",
        help="seconds to fly (default: until Ctrl-C, or the whole recording)",
    )
    add(
        "--link-rate",
        type=number(float, 0, 1),
        default=1.0,
        metavar="R",
        help="probability that a link carries an epoch's prior (default: 1)",
    )
    add("--recording", type=Path, metavar="DIR", help="publish this recording or bag in place of a simulated flight")
    add("--out", type=Path, metavar="DIR", help="write the same files here as replay does")
    add(
        "--network",
        type=Path,
        metavar="FILE",
        help="network file (default: the recording's, or eight cameras in a ring)",
    )
    add("--swarm", action="store_true", help="fly the packaged swarm: four drones whose lights carry no labels")
    add("--images", action="store_true", help="publish images, in which the estimators find the target themselves")
    add("--record", type=Path, metavar="DIR", help="start no nodes, and write the simulated flight here as a recording")
    add(
        "--rule",
        choices=[rule for rule in RULES if rule != "central"],
        help="fusion rule (default: the network file's)",
    )
    add(
        "--seed",
        type=number(int, *SEEDS),
        default=0,
        metavar="N",
        help="seeds the links and the simulated noise (default: 0)",
    )
    add(
        "--speed",
        type=number(float, *SPEEDS),
        default=1.0,
        metavar="X",
        help="seconds of flight per second (default: 1)",
    )
    add(
        "--per-process",
        type=number(int, 1, math.inf),
        metavar="N",
        help="estimators in one process (default: 1, or more past 16 cameras; with `targets`, a process a core)",
    )
    add("--onboard", action="store_true", help=ONBOARD_HELP)
    add("--visualiser", action="store_true", help="also publish markers and TF for rviz")
    add("--view", action="store_true", help="also show the flight on a page in the browser")
    add_page_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not args.record:
        require_ros()
    if args.swarm and (args.network or args.recording):
        raise InputError("--swarm stands for a packaged network file. Give it, or --network and --recording, not both.")
    network = args.network or (None if args.recording else default_network(args.swarm, args.images))
    flight = open_flight(network, args.recording, args.seed, args.duration or 0.0, args.images)
    if args.record:
        return _record(flight, args)
    source = network or args.recording / "network.yaml"
    processes = simulation_processes(
        source,
        link_rate=args.link_rate,
        rule=args.rule,
        seed=args.seed,
        recording=args.recording,
        duration=args.duration or 0.0,
        speed=args.speed,
        per_process=args.per_process,
        visualiser=args.visualiser,
        images=args.images,
        onboard=args.onboard,
    )
    console = Console()
    try:
        with staged_folder(args.out) if args.out else contextlib.nullcontext() as stage:
            outcome = _simulate(processes, flight, args, console)
            origin = Origin(args.recording, outcome.links, None if args.recording else args.seed)
            _conclude(outcome, flight, stage, args.out, source, origin)
    except _NoResult:
        return _explain(outcome.deaths)
    if args.out:
        wrote = f"Wrote the estimates, findings.json, {FILE_NAME} and report.html to {args.out}"
        console.print(wrote, markup=False, highlight=False, soft_wrap=True)
    return 0 if outcome.finished or flight.endless else INTERRUPTED  # Ctrl-C is how a flight without end ends


def _record(flight: Flight, args: argparse.Namespace) -> int:
    if not isinstance(flight, SimulatedFlight) or flight.endless or args.out:
        raise InputError(
            "--record writes a simulated flight and tracks nothing. Give --duration, and no --recording or --out."
        )
    end_ns, film, count = flight.spans[-1][1], flight.film(), 0
    recording, truths = flight.sensed(end_ns)
    with staged_folder(args.record) as stage, progress_bar("Drawing") as progress:
        recording = film.without_detections(recording) if film else recording
        write_recording_files(stage, recording, truths)
        if film:
            count = film.write(stage, end_ns, progress)
        if not recording.detections:
            (stage / "detections.csv").unlink()
    what, command = (f" with {count} images", "detect") if film else ("", "replay")
    print(printable(f"Wrote a recording{what} to {args.record}, for `quat-ici {command}`."))
    return 0


def _explain(deaths: list[Ending]) -> int:
    for death in deaths:
        print("quat-ici:", "\n".join(map(printable, str(death).splitlines())), file=sys.stderr)
    if not deaths:
        return INTERRUPTED
    return BAD_INPUT if deaths[0].status == BAD_INPUT else CHILD_DIED


def _simulate(processes: list[Process], flight: Flight, args: argparse.Namespace, console: Console) -> Outcome:
    os.environ.update(simulation_environment())
    swarm = flight.swarm
    most_rows = math.ceil(SCORED_S * swarm.fusion.rate_hz) if flight.endless and not args.out else None
    with _caught_signals() as signals, ros_session([]) as executor:
        from ..nodes.simulator.observer import Observer

        observer = Observer(swarm, most_rows, args.onboard)
        executor.add_node(observer)
        listen(executor, DISCOVERY_S)
        require_no_simulator(observer.simulators())
        links: Links | None = Links(args.link_rate, args.seed)
        page = watching(swarm, args, args.speed) if args.view else contextlib.nullcontext()
        with page, Supervisor(processes) as supervisor, Display(console, observer, flight, args.speed) as display:
            deaths: list[Ending] = []
            mistimed: dict[tuple[str, str | None], Finding] = {}
            give_up_at_s = math.inf
            while not (signals or deaths or time.monotonic() > give_up_at_s):
                complete = observer.has_last_epoch(swarm.fusion.period_ns)
                listen(executor, LOOK_EVERY_S)  # even if complete: the last reports follow the last epochs
                observer.poll()
                display.update()
                if observer.flying and observer.state.link_rate != args.link_rate:
                    links = None
                for health, _ in observer.monitor.reports().values():
                    mistimed |= {f.key: f for f in (health.findings if health else ()) if f.code in timing.CODES}
                if complete:
                    break
                if observer.finished:
                    give_up_at_s = min(give_up_at_s, time.monotonic() + LAST_EPOCH_WITHIN_S / min(args.speed, 1))
                endings = supervisor.endings()
                deaths = [end for end in endings if end.status or not observer.finished or end.process != processes[0]]
        healths = {scope: report.health for scope, report in observer.monitor.reports().items() if report.health}
        runs = {
            name: Run(
                observer.estimates(name, spans=flight.spans),
                {each: healths[network.scope(each)].status for each in swarm.cameras if network.scope(each) in healths},
                observer.corrections[name],
                observer.onboard(name, flight.spans),
            )
            for network in swarm.networks.values()
            for name in network.target.names
        }
        return Outcome(runs, observer.finished, deaths, list(mistimed.values()), links)


def _conclude(outcome: Outcome, flight: Flight, stage: Path | None, out: Path, source: Path, origin: Origin) -> None:
    tables = [table for run in outcome.runs.values() for table in run.estimates.values()]
    spans = [table.stamps_ns[[0, -1]].tolist() for table in tables if len(table.stamps_ns)]
    if outcome.deaths or not (spans or outcome.finished):
        raise _NoResult
    first_ns = min((first for first, _ in spans), default=flight.spans[0][0])
    last_ns = flight.spans[-1][1] if outcome.finished else max(last for _, last in spans)
    has_robots = any(camera.robot for camera in flight.swarm.cameras.values())
    is_short = not flight.endless or (has_robots and last_ns <= SCORED_S * 1e9)
    is_short &= not flight.has_images  # which take about as long to search again as they did to fly
    recording = flight.recording(last_ns) if stage or is_short else None  # that may be hours of it
    log = max((run.corrections for run in outcome.runs.values()), key=lambda each: len(each.cameras))
    robots = robot_errors(recording.robot_poses, flight.robot_truths(recording), log) if recording else {}
    truths = flight.truths(first_ns, last_ns)
    results = Results(
        flight.swarm, recording, outcome.runs, truths, mistimed=outcome.mistimed, robots=robots, origin=origin
    )
    print_results(results)
    if stage and recording:
        # The nodes keep their labels to themselves. A look-alike's would be under another number here.
        named = labelled(recording) if any(not each.target.count for each in flight.swarm.networks.values()) else {}
        parts = {n: recording.part(n) if each.target.count else named[n] for n, each in flight.swarm.tracked.items()}
        results.write(stage, out, source, parts)


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Notes signals in a list, so that a second Ctrl-C cannot cut short the ending of the children."""
    caught: list[int] = []
    ending = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        ending.append(signal.SIGHUP)
    handlers = {kind: signal.signal(kind, lambda received, _: caught.append(received)) for kind in ending}
    try:
        yield caught
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
