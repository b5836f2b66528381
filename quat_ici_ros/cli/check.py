"""`quat-ici check`: validates a network file or a recording, says what it understood, and warns of the unlikely."""

import argparse
import json
import os
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..core.errors import InputError, collected_notices, printable
from ..core.swarm import Swarm
from ..files import bags
from ..files.network.reader import read_swarm
from ..files.recording import read_swarm_recording, read_truths
from ..reports.network import Streams, as_json, camera_rows, settings_rows, stream_rows, streams_of, target_lines
from ..reports.page import counted
from ..swarm.findings import swarm_warnings

PIPED_WIDTH = 160  # room for every column


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="NETWORK", help="a network file, or a recording's folder or bag")
    parser.add_argument("--network", type=Path, metavar="FILE", help="for a recording: use this network file")
    parser.add_argument("--before-calibration", action="store_true", help="allow cameras with no pose")
    parser.add_argument("--json", action="store_true", help="print JSON, for other programs")


def run(args: argparse.Namespace) -> int:
    recording = streams = None
    with collected_notices() as warnings:
        if os.path.isdir(args.path) or (os.path.lexists(args.path) and bags.is_bag(args.path)):  # noqa: PTH112
            recording = read_swarm_recording(args.path, args.network, poses_required=not args.before_calibration)
            swarm, streams = recording.swarm, streams_of(recording, read_truths(args.path, recording.swarm))
        elif args.network:
            raise InputError(f"{args.path}: --network goes with a recording's folder or bag. Give one, or drop it.")
        else:
            swarm = read_swarm(args.path, poses_required=not args.before_calibration)
    warnings += swarm_warnings(swarm, recording)
    if args.json:
        recorded = {"recording": streams} if streams else {}
        print(json.dumps(as_json(swarm) | recorded | {"warnings": warnings}, indent=2))
    else:
        _show(args.path, swarm, streams, warnings)
    return 0


def _show(path: Path, swarm: Swarm, streams: Streams | None, warnings: list[str]) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, PIPED_WIDTH)
    for network in swarm.networks.values():
        console.print(*target_lines(network), sep="\n")
    console.print(
        f"Fusion   {swarm.fusion.rule} at {swarm.fusion.rate_hz:g} Hz in the frame {swarm.pooled.world_frame}"
    )
    headings = ["Camera", "Lens", ">Image", ">fx", "Position m", ">Heading", ">Pitch", "Hears"]
    _table(console, headings, camera_rows(swarm))
    console.print("Heading is from x towards y; pitch is above the horizon.", style="dim")
    if settings := settings_rows(swarm):
        _table(console, ["Cameras", "Settings"], settings)
    if streams:
        _table(console, ["Recorded", ">Rows", ">From s", ">To s", ">Rate Hz"], stream_rows(streams))
    console.print()
    for warning in warnings:
        console.print(Text.assemble(("warning: ", "bold yellow"), warning), soft_wrap=not console.is_terminal)
    verdict = f", with {counted(len(warnings), 'warning')}" if warnings else ""
    console.print(printable(f"{path} is valid{verdict}."), style="yellow" if warnings else "green", soft_wrap=True)


def _table(console: Console, headings: list[str], rows: list[list[str]]) -> None:
    """A heading that starts with `>` is aligned to the right."""
    table = Table(box=None, pad_edge=False, padding=(0, 1), collapse_padding=console.width < 100)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading[0] == ">" else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print()
    console.print(table)
