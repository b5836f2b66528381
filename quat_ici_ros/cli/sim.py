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

from rich.console import Console

from ..core.errors import InputError, printable
from ..core.findings import Finding
from ..core.network import RULES
from ..diagnosis import timing
from ..files.network.learnt import FILE_NAME
from ..files.output import staged_folder
from ..files.recording import network_path_of, write_recording_files
from ..nodes.listening import listen
from ..nodes.processes import SEEDS, SPEEDS, Process, require_no_simulator, simulation_environment, simulation_processes
from ..nodes.running import BAD_INPUT, require_ros, ros_session
from ..nodes.simulator.flight import Flight, SimulatedFlight, default_network, open_flight
from ..nodes.simulator.outcome import SCORED_S, Outcome, observed_runs, recordings_by_name
from ..nodes.supervisor import Ending, Supervisor
from ..reports.view.record import Origin
from ..simulation.links import Links
from .terminal.options import ONBOARD_HELP, number
from .terminal.page import add_page_options, watching
from .terminal.printing import progress_bar, say
from .terminal.sim_display import Display
from .terminal.summary import print_results

CHILD_DIED, INTERRUPTED = 1, 130
LOOK_EVERY_S = 0.1  # at the keys, the signals and the children: no delay that a person feels
DISCOVERY_S = 0.4  # usually finds a running simulation before any node disturbs it; the simulator looks again
LAST_EPOCH_WITHIN_S = 3.0  # after the flight's end, even on a loaded computer


class _NoResult(Exception):
    """The flight was cut short, and an earlier result in the output folder stays."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    seconds, rate = number(float, 1e-3, 1e9), number(float, 0, 1)
    add("--duration", type=seconds, metavar="S", help="seconds to fly (default: until Ctrl-C, or the whole recording)")
    about = "probability that a link carries an epoch's prior (default: 1)"
    add("--link-rate", type=rate, default=1.0, metavar="R", help=about)
    add("--recording", type=Path, metavar="DIR", help="publish this recording or bag in place of a simulated flight")
    add("--out", type=Path, metavar="DIR", help="write the same files here as replay does")
    about = "network file (default: the recording's, or eight cameras in a ring)"
    add("--network", type=Path, metavar="FILE", help=about)
    add("--swarm", action="store_true", help="fly the packaged swarm: four drones whose lights carry no labels")
    add("--images", action="store_true", help="publish images, in which the estimators find the target themselves")
    add("--record", type=Path, metavar="DIR", help="start no nodes, and write the simulated flight here as a recording")
    rules = [rule for rule in RULES if rule != "central"]
    add("--rule", choices=rules, help="fusion rule (default: the network file's)")
    seed, speed = number(int, *SEEDS), number(float, *SPEEDS)
    add("--seed", type=seed, default=0, metavar="N", help="seeds the links and the simulated noise (default: 0)")
    add("--speed", type=speed, default=1.0, metavar="X", help="seconds of flight per second (default: 1)")
    about = "estimators in one process (default: 1, or more past 16 cameras; with `targets`, a process a core)"
    add("--per-process", type=number(int, 1), metavar="N", help=about)
    add("--onboard", action="store_true", help=ONBOARD_HELP)
    add("--visualiser", action="store_true", help="also publish markers and TF for rviz")
    add("--view", action="store_true", help="also show the flight on a page in the browser")
    add_page_options(parser)


def run(args: argparse.Namespace) -> int:
    if not args.record:
        require_ros()
    if args.swarm and (args.network or args.recording):
        raise InputError("--swarm stands for a packaged network file. Give it, or --network and --recording, not both.")
    network = args.network or (None if args.recording else default_network(args.swarm, args.images))
    flight = open_flight(network, args.recording, args.seed, args.duration or 0.0, args.images)
    if args.record:
        return _record(flight, args)
    source = network or network_path_of(args.recording)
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
    try:
        with staged_folder(args.out) if args.out else contextlib.nullcontext() as stage:
            outcome, deaths = _simulate(processes, flight, args)
            if deaths or not (outcome.finished or outcome.pose_spans):
                raise _NoResult
            origin = Origin(args.recording, outcome.links, None if args.recording else args.seed)
            results = outcome.results(origin, with_recording=stage is not None)
            print_results(results)
            kept = stage is not None and results.write(stage, args.out, source, recordings_by_name(results))
    except _NoResult:
        return _explain(deaths)
    if args.out:
        say(f"Wrote the estimates, findings.json{f', {FILE_NAME}' * kept} and report.html to {args.out}")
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
    say(f"Wrote a recording{what} to {args.record}, for `quat-ici {command}`.")
    return 0


def _explain(deaths: list[Ending]) -> int:
    for death in deaths:
        print(printable(f"quat-ici: {death}"), file=sys.stderr)
    if not deaths:
        return INTERRUPTED
    return BAD_INPUT if deaths[0].status == BAD_INPUT else CHILD_DIED


def _simulate(processes: list[Process], flight: Flight, args: argparse.Namespace) -> tuple[Outcome, list[Ending]]:
    """Also gives the children that ended too early."""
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
        with page, Supervisor(processes) as supervisor, Display(Console(), observer, flight, args.speed) as display:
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
        return Outcome(
            flight, observed_runs(observer, flight), observer.finished, list(mistimed.values()), links
        ), deaths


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
