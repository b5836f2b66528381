"""`playback.json`: what a result needs, beside its poses, to be played back.

It holds the network as it was flown, since the user's file will be edited. It only points to the detections, and keeps
a count and a sum of them to tell whether they are still the same.
"""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...calibration.online.gathering import CorrectionLog
from ...core.arrays import Floats
from ...core.corrections import CameraCorrection
from ...core.errors import InputError
from ...core.swarm import Swarm, SwarmRecording
from ...core.values import SourceStatus, Status
from ...files.network.update import relative_path
from ...files.network.writer import write_network
from ...files.text import read_text
from ...simulation.feeds import CENTRAL
from ...simulation.links import Links

FILE_NAME = "playback.json"
VERSION = 1
MAX_BYTES = 64 << 20
LARGEST = 1e9  # of a correction or a pixel, in any unit


class Origin(NamedTuple):
    """Where a result came from."""

    recording: Path | None = None
    links: Links | None = None  # None if their rate was changed on the way
    seed: int | None = None  # of a simulated flight


class Extent(NamedTuple):
    """Of one camera's detections."""

    first_ns: int
    last_ns: int
    rows: int
    total_px: float


@dataclass(frozen=True)
class Record:
    network_files: Mapping[str, str]  # texts, by path
    recordings: tuple[Path, ...]  # where the recording may be
    links: Links | None
    seed: int | None
    extents: Mapping[str, Extent]
    corrections: Mapping[str, list[tuple[int, CameraCorrection]]]  # each from its stamp on
    figures: Mapping[str, tuple[float, float]]  # by camera: the share of its rays that were used, and its residual

    @contextlib.contextmanager
    def network_file(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="quat-ici-") as folder:
            Path(folder, "lenses").mkdir()
            for name, text in self.network_files.items():
                Path(folder, name).write_text(text, "utf-8", "replace")
            yield Path(folder, "network.yaml")

    def matches(self, recording: SwarmRecording) -> bool:
        for name, (first_ns, last_ns, rows, total_px) in self.extents.items():
            if (table := recording.detections.get(name)) is None:
                return False
            pixels = table.pixels[(table.stamps_ns >= first_ns) & (table.stamps_ns <= last_ns)]
            if len(pixels) != rows or not math.isclose(_total(pixels), total_px, rel_tol=1e-9):
                return False
        return True


def write_record(
    stage: Path,
    out: Path,
    swarm: Swarm,
    recording: SwarmRecording | None,
    origin: Origin,
    log: CorrectionLog,
    statuses: list[Mapping[str, Status]],
) -> None:
    """Into the stage of the folder `out`. `statuses` are each target's."""
    with tempfile.TemporaryDirectory(dir=stage) as folder:
        write_network(Path(folder), swarm)
        paths = sorted(Path(folder).rglob("*.yaml"))
        files = {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in paths}
    source, links = origin.recording, origin.links
    entries = {
        "version": VERSION,
        "recording": [relative_path(source.resolve(), out), str(source.resolve())] if source else [],
        "simulation_seed": origin.seed,
        "links": links and {"rate": links.rate, "seed": links.seed, "delay_s": links.delay_s},
        "detections": {
            name: [int(table.stamps_ns[0]), int(table.stamps_ns[-1]), len(table.pixels), _total(table.pixels)]
            for name, table in (recording.detections if recording else {}).items()
            if len(table.stamps_ns)
        },
        "figures": {name: figures for name in swarm.cameras if (figures := _figures(name, statuses))},
        "corrections": {name: changes for name, series in log.cameras.items() if (changes := _changes(series))},
        "network": files,
    }
    lines = ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in entries.items())
    (stage / FILE_NAME).write_text(f"{{\n{lines}\n}}\n", "ascii")


def read_record(folder: Path) -> Record | None:
    """None for a result that was written without one."""
    path = folder / FILE_NAME
    if not os.path.lexists(path):
        return None
    text, cure = read_text(path, MAX_BYTES), "Remove it, and give --network and --recording."
    try:
        entries = json.loads(text)
        if entries["version"] == VERSION:
            return _record(folder, entries)
    except (ArithmeticError, AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not as replay or sim wrote it: {problem}. {cure}") from None
    raise InputError(f"{path}: its version is {entries['version']!r}, and this program reads {VERSION}. {cure}")


def _record(folder: Path, entries: Any) -> Record:
    files, links, seed = dict(entries["network"]), entries["links"], entries["simulation_seed"]
    for name, text in files.items():
        is_lens = name == f"lenses/{Path(name).stem}.yaml" and Path(name).stem.isidentifier()
        if not (isinstance(text, str) and (is_lens or name == "network.yaml") and len(name) < 250):
            raise ValueError(f"{name[:60]!r} is no part of a network")
    if links is not None:
        links = Links(_number(links["rate"], 0, 1), _whole(links["seed"]), _number(links["delay_s"], 0, LARGEST))
    if not isinstance(entries["recording"], list):
        raise TypeError("its recording is not a list of paths")
    return Record(
        {"network.yaml": files["network.yaml"], **files},
        tuple(folder / each for each in entries["recording"]),
        links,
        None if seed is None else _whole(seed),
        {
            name: Extent(_stamp(first), _stamp(last), _whole(rows), float(total))
            for name, (first, last, rows, total) in entries["detections"].items()
        },
        {name: [_correction(*row) for row in series] for name, series in entries["corrections"].items()},
        {name: (_number(used, 0, 1), float(residual)) for name, (used, residual) in entries["figures"].items()},
    )


def ray_figures(sources: Iterable[SourceStatus]) -> tuple[float, float] | None:
    """From each target's record of one camera: the share of its rays that were used, and their residual in pixels."""
    seen = [each for each in sources if each.rays_used + each.rays_gated > 0]
    if not seen:
        return None
    share = sum(each.rays_used for each in seen) / sum(each.rays_used + each.rays_gated for each in seen)
    return share, max(seen, key=lambda each: each.rays_used).reprojection_px


def _figures(camera: str, statuses: list[Mapping[str, Status]]) -> tuple[float, float] | None:
    """As its own estimators tell it, or the central one."""
    own = [status for each in statuses if (status := each.get(camera) or each.get(CENTRAL))]
    return ray_figures([status.sources[camera] for status in own if camera in status.sources])


def _changes(series: list[tuple[int, CameraCorrection]]) -> list[Any]:
    """Most cameras are never corrected, and take no room."""
    active = [False, *(each.moves or bool(each.clock_s or each.drift) for _, each in series)]
    return [[int(stamp_ns), *each] for at, (stamp_ns, each) in enumerate(series) if active[at] or active[at + 1]]


def _correction(stamp_ns: Any, origin: Any, shift: Any, turn: Any, *rest: Any) -> tuple[int, CameraCorrection]:
    vectors = [(_number(x), _number(y), _number(z)) for x, y, z in (origin, shift, turn)]
    fields: list[Any] = [*vectors, *map(_number, rest)]
    return _stamp(stamp_ns), CameraCorrection._make(fields)


def _total(pixels: Floats) -> float:
    return float(pixels[abs(pixels) < LARGEST].sum())


def _number(value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    if not low <= float(value) <= high:
        raise ValueError(f"{value} is out of range")
    return float(value)


def _whole(value: Any) -> int:
    if type(value) is not int:
        raise TypeError(f"{str(value)[:60]} is no whole number")
    return value


def _stamp(value: Any) -> int:
    _number(_whole(value), -(2.0**63) + 2048, 2.0**63 - 2048)
    return int(value)
