"""Writes results whole or not at all."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError, quoted
from ..core.findings import Finding
from ..core.network import Network
from ..core.tables import PoseTable
from .tables.poses import ESTIMATE_HEADER, estimate_blocks, read_pose_csv

MANIFEST = ".quat-ici-files"  # what the last result consists of, so that the next one removes that and nothing else
_RECORDING_PARTS = (
    "network.yaml",
    "detections.csv",
    "imu.csv",
    "groundtruth.tum",
    "images",
    "lenses",
    "robots",
    "imu",
    "groundtruth",
)
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


@contextmanager
def staged_folder(out: Path | str) -> Iterator[Path]:
    """An empty folder to write a result into. It replaces the earlier result in `out` only if the block succeeds.

    Enter it before the long work, so that a folder which cannot be written is reported at once.
    """
    out = Path(out).absolute()
    with _writing(out):
        created = [folder for folder in (out, *out.parents) if not folder.exists()]
        out.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=".quat-ici-unfinished-", dir=out))
        (work / "new").mkdir()
    try:
        try:
            yield work / "new"
        except OSError as error:
            if error.errno in _DISK_FAULTS or str(error.filename).startswith(str(work)):
                raise _unwritable(out, error) from None
            raise
        with _writing(out):
            _swap(work / "new", out, work / "old")
    finally:
        shutil.rmtree(work, ignore_errors=True)
        with suppress(OSError):
            for folder in created:
                folder.rmdir()  # only if it is still empty


def write_atomically(path: Path | str, text: str) -> None:
    """Readers see the old file or the new one. Its permissions, and a link that points to it, stay."""
    data = text.encode("utf-8", "surrogateescape")
    with _writing(Path(path)):
        if Path(path).exists() and not Path(path).is_file():  # such as /dev/stdout, which must not be replaced
            Path(path).write_bytes(data)
            return
        path = Path(os.path.realpath(path))
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".quat-ici-unfinished-{os.urandom(6).hex()}")
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_estimates(folder: Path | str, estimates: Mapping[str, PoseTable]) -> None:
    """`<name>.csv` and `<name>.tum` for each table, straight into a folder: stage it with `staged_folder`."""
    for name, poses in estimates.items():
        with (
            Path(folder, file_name(name, ".csv")).open("wb") as csv,
            Path(folder, file_name(name, ".tum")).open("wb") as tum,
        ):
            csv.write(f"{ESTIMATE_HEADER}\n".encode())
            for csv_lines, tum_lines in estimate_blocks(poses):
                csv.write(csv_lines)
                tum.write(tum_lines)


def folder_of(stage: Path, network: Network) -> Path:
    """Where in a result a target's poses go. It is made if need be."""
    folder = stage / file_name(network.target.name, "") if network.in_swarm else stage
    folder.mkdir(exist_ok=True)
    return folder


def write_findings(folder: Path | str, findings: Iterable[Finding]) -> None:
    """`findings.json`, straight into a folder."""
    text = json.dumps([finding.as_json() for finding in findings], indent=2)
    Path(folder, "findings.json").write_text(text + "\n", "ascii")


def read_estimates(folder: Path | str) -> dict[str, PoseTable]:
    """Every camera's table in a folder of results. Other CSV files in it are passed over."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder. Give the folder that was passed to --out.")
    paths = sorted(Path(folder).glob("*.csv"))
    return {path.stem: read_pose_csv(path) for path in paths if path.with_suffix(".tum").exists() or _is_estimate(path)}


def file_name(name: str, suffix: str) -> str:
    """Networks built in Python have not been through the reader's check of names."""
    if not name.isidentifier():
        raise InputError(f"{quoted(name)} cannot name a file. Use letters, digits and underscores.")
    return name + suffix


def _swap(new: Path, out: Path, old: Path) -> None:
    """Moves the earlier result aside and the new one in, and undoes both if either fails or is interrupted."""
    names = {path.relative_to(new) for path in new.rglob("*") if not path.is_dir()} - {Path(MANIFEST)}
    if not names:
        return
    earlier = _earlier_result(out)
    # Results may be written beside the recording that they came from. Only another recording replaces that.
    recordings = [name.parent for name in earlier - names if name.name == "network.yaml"]
    parts = [folder / part for folder in recordings for part in _RECORDING_PARTS]
    kept = {name for name in earlier if any(map(name.is_relative_to, parts))}
    (new / MANIFEST).write_text("".join(f"{name}\n" for name in sorted(names | kept)), "utf-8", "surrogateescape")
    names.add(Path(MANIFEST))
    for name in names:
        if (out / name).is_dir():
            raise InputError(f"{out / name}: a folder stands where a result must go. Move it, or choose another --out.")
    stale = earlier - kept - names
    moves = [(out / name, old / name) for name in sorted(names | stale) if os.path.lexists(out / name)]
    moves += [(new / name, out / name) for name in sorted(names)]
    started = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            started.append((source, destination))
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(started):
            if not os.path.lexists(source):
                destination.replace(source)
        raise
    for folder in sorted({parent for name in stale for parent in name.parents if parent.parts}, reverse=True):
        with suppress(OSError):
            (out / folder).rmdir()


def _earlier_result(out: Path) -> set[Path]:
    names = set()
    if (out / MANIFEST).is_file():
        names = set(map(Path, (out / MANIFEST).read_text("utf-8", "surrogateescape").replace("\0", "").splitlines()))
    if _is_estimate(out / "central.csv"):  # it would hide the cameras' files, even if the list was lost in a copy
        names |= {Path("central.csv"), Path("central.tum")}
    inside = out.resolve()
    return {name for name in names if (out / name).is_file() and (out / name).parent.resolve().is_relative_to(inside)}


def _is_estimate(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(ESTIMATE_HEADER)) == ESTIMATE_HEADER.encode()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
    reason = "a file stands where a folder is needed" if in_the_way else error.strerror
    cure = "Free some space, or choose another --out" if error.errno in _DISK_FAULTS else "Choose another --out"
    return InputError(f"{path}: cannot be written: {reason}. {cure}.")
