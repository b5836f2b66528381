"""Which files make up a bag. Each is read by itself, so `metadata.yaml` only tells which are missing."""

import re
from pathlib import Path, PurePath

import yaml

from ...core.errors import InputError, listed, notice

METADATA = "metadata.yaml"
# Its storage, then what its recorder or an archiver may have added.
_PART = re.compile(r"(?P<stem>.*(?P<storage>\.mcap|\.db3|\.bag))(\.active)?(?P<packing>\.zstd?|\.bz2|\.gz|\.xz)?", re.S)


def name_parts(path: Path) -> tuple[str, str] | None:
    """The suffixes of a storage file's format and of its compression. None for any other name."""
    found = _PART.fullmatch(path.name)
    return (found["storage"], found["packing"] or "") if found else None


def storage_files(folder: Path) -> list[Path]:
    """A recorder that is killed while it compresses a file leaves it twice, and the plain one is whole."""
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir(), key=_natural_order):
        if (found := _PART.fullmatch(path.name)) and not path.is_dir():
            files.setdefault(found["stem"], path)
    return list(files.values())


def parts_of(folder: Path, is_quiet: bool = False) -> tuple[list[Path], list[str]]:
    """The files to read, and the names of those that the metadata lists but that are gone."""
    present = storage_files(folder)
    if not (folder / METADATA).exists():
        return present, []
    try:
        information = yaml.safe_load((folder / METADATA).read_bytes())["rosbag2_bagfile_information"]
        names = [PurePath(name).name for name in information["relative_file_paths"]]
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError):
        if present and not is_quiet:
            notice(f"{folder / METADATA}: it cannot be read, so these are taken: {listed(p.name for p in present)}.")
        return present, []
    kept = [path for path in present if any(name.startswith(path.name) for name in names)]
    return kept, [name for name in names if not any(name.startswith(path.name) for path in kept)]


def only_images(path: Path) -> InputError:
    return InputError(
        f"{path}: it holds images, but no detections. Run `quat-ici detect` on it, and use what that writes."
    )


def _natural_order(path: Path) -> str:
    """Puts the part 2 before the part 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)
