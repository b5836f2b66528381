"""`quat-ici calibrate`: camera poses and clock offsets from a flight, written as a network file."""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ..calibration import Calibration
from ..calibration.stages import Stage, rig_of
from ..core.errors import InputError
from ..files.lenses import LensFile
from ..files.network.reader import read_swarm
from ..files.network.update import write_updated_network
from ..files.output import write_atomically
from ..files.recording import network_path_of, read_swarm_recording
from ..reports import calibration_text
from ..reports.calibration import calibration_page
from ..simulation.swarm_runner import labelled
from ..swarm.calibration import calibrate_swarm
from .terminal.printing import say, warn

TYPICAL_STEPS = 5  # of a stage, at which its share of the bar is half full


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording's folder, or a ROS 2 bag")
    add("--out", type=Path, required=True, metavar="FILE", help="the network file to write; a page goes beside it")
    add("--network", type=Path, metavar="FILE", help="network file with rough poses or none (default: the recording's)")
    add("--partial", action="store_true", help="write even if some cameras are undetermined, and leave those as given")


def run(args: argparse.Namespace) -> int:
    recording = read_swarm_recording(args.recording, args.network, poses_required=False)
    source, out = network_path_of(args.recording, args.network), args.out
    _check_destination(out, args.recording)
    with _progress() as progress:
        try:
            calibration = calibrate_swarm(recording, labelled, progress)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    if calibration.fits:
        _print_table(calibration)
    for warning in calibration_text.finding_lines(calibration) + calibration_text.warning_lines(calibration):
        warn(warning)
    undetermined = calibration_text.undetermined_lines(calibration)
    if undetermined and not (args.partial and calibration.fits):
        option = " With --partial, the other cameras are." if calibration.fits else ""
        raise InputError("\n".join([f"{args.recording}: nothing was written.{option}", *undetermined]))
    for line in undetermined:
        warn(line)
    _write(calibration, source, out, args.recording)
    return 0


def _check_destination(out: Path, recording: Path) -> None:
    """Before the long solve, and so that a slip in --out never costs a recording or a lens file."""
    try:
        is_folder, is_file = out.is_dir(), out.is_file()
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Give --out another name.") from None
    if is_folder:
        raise InputError(f"{out}: that is a folder. Give --out a file name, such as {out / 'calibrated.yaml'}.")
    if not is_file or _reads(lambda: read_swarm(out, poses_required=False)):
        return
    target, folder = out.resolve(), recording.resolve()
    is_data = target.suffix not in (".yaml", ".yml") or target.name == "metadata.yaml"
    if (is_data and target.is_relative_to(folder)) or _reads(lambda: LensFile.read(out)):
        raise InputError(f"{out}: that is a lens file or a part of the recording. Give --out another name.")


def _reads(read: Callable[[], object]) -> bool:
    try:
        read()
    except InputError:
        return False
    return True


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[Stage], None]]:
    """How many steps a stage takes is not known beforehand, so the bar counts stages."""
    console, stages = Console(stderr=True), list(Stage)
    columns = SpinnerColumn(), TextColumn("{task.description:38}"), BarColumn(), TimeElapsedColumn()
    steps = dict.fromkeys(stages, 0)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Reading the detections", total=len(stages))

        def report(stage: Stage) -> None:
            steps[stage] += 1
            is_first = not steps[Stage.PLACING]  # mistakes are looked for before the solve too
            done = 0 if is_first else stages.index(stage) + steps[stage] / (steps[stage] + TYPICAL_STEPS)
            progress.update(task, description=f"{stage.value}, step {steps[stage]}", completed=done)

        yield report


def _print_table(calibration: Calibration) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(calibration_text.HEADERS):
        table.add_column(header.replace(" ", "\n", 1), justify="right" if index else "left", overflow="fold")
    for name, *cells in calibration_text.table_rows(calibration):
        fit = calibration.fits.get(name)
        style = "red" if name in calibration.undetermined else "yellow" if fit and fit.doubts else ""
        table.add_row(Text(name), *map(Text, cells), style=style)
    Console(highlight=False).print(table)
    say(calibration_text.LEGEND, "dim")
    for line in calibration_text.frame_lines(calibration):
        say(line)


def _write(calibration: Calibration, source: Path, out: Path, recording: Path) -> None:
    if out.is_file() and out.samefile(source):
        backup = out.with_name(f"{out.name}.bak")
        write_atomically(backup, source.read_bytes().decode("utf-8", "surrogateescape"))
        say(f"Kept the file as it was in {backup}")
    header = calibration_text.file_header(calibration, recording.resolve().name)
    write_updated_network(source, out, {name: fit.updates for name, fit in calibration.fits.items()}, header)
    if out.is_file():  # rather than a pipe or a device
        page = out.with_suffix(".report.html" if out.suffix == ".html" else ".html")
        calibration_page(calibration, f"{recording}, solved into {out}").write(page)
        say(f"Wrote {out} and {page}")
    for name, camera in calibration.network.cameras.items():
        if not rig_of([camera]).placed[0]:
            warn(f"{name} still has no pose. Give it one in {out}, or remove it, before tracking.")
