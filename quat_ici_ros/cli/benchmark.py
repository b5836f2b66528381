"""`quat-ici benchmark`: speed and scale, beside other trackers on the same input."""

import argparse
import contextlib
import math
import os
import platform
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ..core.errors import InputError, printable
from ..evaluation.benchmark import endurance, models, peers, replays, scale
from ..evaluation.benchmark.figures import Figure, NotMeasured
from ..evaluation.errors import SETTLING_S
from ..files.output import write_atomically
from ..files.recording import read_ground_truth, read_recording, write_recording
from ..native import NATIVE
from ..nodes.running import require_ros
from ..nodes.transport.wire import encode_prior
from ..simulation.layouts import DRONE, ring
from ..simulation.scene import simulate
from .terminal.options import number

PARTS = {
    "fusion": "ci and ici beside Stone Soup's covariance intersection",
    "filter": "the central filter beside Stone Soup's EKF, with no IMU",
    "smoother": "the central filter's accuracy beside GTSAM's iSAM2",
    "batch": "smooth beside GTSAM's batch smoother",
    "replay": "a replay beside the flight's duration",
    "release": "a replay beside another version's (needs --release)",
    "robots": "a replay with three of four cameras on drifting robots, beside fixed ones",
    "model": "motion models of a user's beside the built-in ones",
    "detection": "finding tags where the network expects them, beside whole images",
    "node": "a node's CPU, delay and bandwidth beside an empty node's (needs ROS)",
    "onboard": "the vehicle's node's delay, and its longest gap while half the cameras die (needs ROS)",
    "cameras": "the cost per camera among 8, 64 and 1,024",
    "targets": "a node's CPU and a link's bytes with 1, 4 and 16 targets (needs ROS)",
    "fleet": "32 estimators on real DDS (needs ROS)",
    "length": "a recording ten times as long",
    "long": "smooth on a recording ten times as long",
    "hour": "the cost of an epoch at the end of a simulated hour, and at its start",
}
IMU, NO_IMU = "imu", "constant_velocity"
MOTIONS_OF_PART = {"filter": [NO_IMU], "release": [IMU, NO_IMU], "model": [IMU, NO_IMU]}
MOTIONS_OF_PART |= {part: [IMU] for part in ("smoother", "batch", "replay", "robots")}
PEERS = {"filter": peers.beside_kalman_filter, "smoother": peers.beside_smoother, "batch": peers.beside_batch}
HEADERS = ("What", "Measured", "Beside", "", "Ratio")
DEFAULT_SECONDS = 15.0  # of each live measurement: some hundred epochs
NOTHING_MEASURED = 1

Job = tuple[str, Callable[[], list[Figure]]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "parts:\n" + "\n".join(f"  {name:10}{about}" for name, about in PARTS.items())
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help="default: all")
    about = (
        "flights for filter (no IMU), for smoother, batch, replay and robots (IMU), and for release and model (either)"
    )
    about += ". Default: simulated ones"
    add("--recordings", nargs="+", type=Path, default=[], metavar="DIR", help=about)
    about = "how long to measure running nodes; simulated flights scale with it (default: %(default)g)"
    add("--seconds", type=number(float, 1, 600), default=DEFAULT_SECONDS, metavar="S", help=about)
    add("--release", type=Path, metavar="PROGRAM", help="the quat-ici of another version, in its own environment")
    add("--out", type=Path, metavar="FILE", help="also write the table as Markdown")


def run(args: argparse.Namespace) -> int:
    if args.out and (args.out.is_dir() or not os.access(args.out.absolute().parent, os.W_OK)):
        raise InputError(f"--out: cannot write the file {args.out}. Give a file's name in a folder that exists.")
    if args.release and not (args.release.is_file() and os.access(args.release, os.X_OK)):
        raise InputError(f"--release: {args.release} is no program. Give a path such as OLD/.venv/bin/quat-ici.")
    console, machine = Console(markup=False, highlight=False, emoji=False), _machine()
    sections: list[tuple[str, list[Figure]]] = []
    with tempfile.TemporaryDirectory() as scratch:
        jobs = [job for part in PARTS if part in args.parts for job in _jobs(part, args, Path(scratch))]
        console.print(machine, style="dim")
        for done, (title, measure) in enumerate(jobs):
            try:
                with console.status(f"Part {done + 1} of {len(jobs)}"):
                    sections.append((title, measure()))
            except NotMeasured as reason:
                console.print(f"\n{title}: not measured: {printable(str(reason))}", style="yellow")
            else:
                console.print(f"\n{title}", style="bold")
                console.print(_table(sections[-1][1]))
    if args.out and sections:
        write_atomically(args.out, markdown(machine, sections))
    return 0 if sections else NOTHING_MEASURED


def _jobs(part: str, args: argparse.Namespace, scratch: Path) -> Iterator[Job]:
    """Recordings are read here, so that a bad one is reported before any waiting."""
    if part not in MOTIONS_OF_PART:
        yield part, partial(_measure, part, args.seconds)
        return
    given = [(path, read_recording(path)) for path in args.recordings]
    flights = [(path, each) for path, each in given if each.network.target.motion in MOTIONS_OF_PART[part]]
    for motion in () if flights else MOTIONS_OF_PART[part]:
        name = "simulated" if motion == MOTIONS_OF_PART[part][0] else "simulated, no IMU"
        path = _simulated(scratch / part / name, motion, SETTLING_S + 2 * args.seconds)
        flights.append((path, read_recording(path)))
    for path, recording in flights:
        title = f"{part}: {printable(path.resolve().name)}"
        if part == "replay":
            yield title, partial(replays.replay_speed, path, recording)
        elif part == "release":
            yield title, partial(replays.beside_release, path, recording, args.release and args.release.absolute())
        elif part in PEERS:
            yield title, partial(PEERS[part], recording, read_ground_truth(path, recording.network))
        else:
            yield title, partial(replays.with_robots if part == "robots" else models.own_models, recording)


def _simulated(folder: Path, motion: str, duration_s: float) -> Path:
    point = replace(DRONE, motion=motion, imu=None, keypoints={0: (0.0, 0.0, 0.0)})
    write_recording(folder, *simulate(ring(8, target=DRONE if motion == IMU else point), duration_s))
    return folder


def _measure(part: str, seconds: float) -> list[Figure]:
    if part == "fusion":
        return peers.fusion_speed()
    if part == "cameras":
        return scale.growth_with_cameras(seconds / 3, lambda prior: len(encode_prior(prior, "map")))
    if part == "detection":
        from ..evaluation.benchmark.detection import beside_whole_images

        return beside_whole_images(seconds / 3)
    if part == "hour":
        return endurance.growth_with_time(3600 * seconds / DEFAULT_SECONDS)
    if part == "length":
        return replays.growth_with_length(seconds)
    if part == "long":
        return replays.growth_with_length(2 * seconds, replays.SMOOTH, repeats=1)
    try:
        require_ros()
    except InputError as error:
        raise NotMeasured(str(error)) from None
    from ..nodes.benchmark import fleet_cost, node_cost
    from ..nodes.benchmark.onboard import vehicle_timing
    from ..nodes.benchmark.targets import growth_with_targets

    if part == "onboard":
        return vehicle_timing(seconds)
    if part == "targets":
        return growth_with_targets(seconds)
    return node_cost(seconds) if part == "node" else fleet_cost(seconds)


def _machine() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    facts = [f"{os.cpu_count()} cores of {processor}", f"Python {platform.python_version()}"]
    for package in ("numpy", "rclpy", "stonesoup", "gtsam"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            facts.append(f"{package} {metadata.version(package)}")
    facts.append("compiled kernels" if NATIVE else "no compiled kernels")
    if hasattr(os, "getloadavg"):
        facts.append(f"load {os.getloadavg()[0]:.1f} at the start")
    return ", ".join(facts)


def cells(figure: Figure) -> tuple[str, ...]:
    value = f"{_rounded(figure.value)} {figure.unit}"
    if not figure.beside:
        return figure.what, value, "", "", ""
    ratio = f"{figure.ratio:.1f}× faster" if figure.is_speed else f"{figure.ratio:.2f}×"
    return figure.what, value, figure.beside, _rounded(figure.beside_value), ratio


def _rounded(value: float) -> str:
    """Three figures, and never an exponent."""
    decimals = 2 - math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    return f"{value:.{max(decimals, 0)}f}"


def _table(figures: list[Figure]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="dim")
    for header in HEADERS:
        table.add_column(header, no_wrap=header not in ("What", "Beside"), justify="left" if header else "right")
    for figure in figures:
        table.add_row(*cells(figure))
    return table


def markdown(machine: str, sections: list[tuple[str, list[Figure]]]) -> str:
    rows = [("Part", *HEADERS), ("---",) * (1 + len(HEADERS))]
    for title, figures in sections:
        rows += [("" if index else title, *cells(figure)) for index, figure in enumerate(figures)]
    lines = ["| " + " | ".join(cell.strip().replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"{machine}.", "", *lines, ""])
