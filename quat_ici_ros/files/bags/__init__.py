"""ROS 2 bags as recordings and as results, with no ROS. `rosbags` is imported only once a bag is really opened."""

import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...core.network import Network
from ...core.swarm import Swarm, SwarmRecording
from ...core.tables import PoseTable, Recording
from .reader import recording_in, truth_in

if TYPE_CHECKING:
    from ..images.folders import Footage
    from .storage import Bag

METADATA = "metadata.yaml"
STORAGE_SUFFIXES = (".mcap", ".db3")
REFUSED_SUFFIXES = {
    ".bag": "this is a ROS 1 bag. Convert it with `rosbags-convert --src FILE --dst FOLDER`.",
    ".zstd": f"this is one compressed part of a bag. Give the folder that holds it and its {METADATA}.",
}


def is_bag(path: Path | str) -> bool:
    """Whether `path` is meant as a bag: a bag's folder, its metadata.yaml, or one storage file."""
    path = Path(path)
    if not path.is_dir():
        return path.name == METADATA or path.suffix in (*STORAGE_SUFFIXES, *REFUSED_SUFFIXES)
    return not (path / "detections.csv").exists() and ((path / METADATA).exists() or bool(_storage_files(path)))


def read_bag(path: Path | str, network: Network) -> Recording:
    """The topics that `network` names. Lenses that come from CameraInfo are filled into the recording's network."""
    return read_swarm_bag(path, Swarm.of(network)).pooled


def read_swarm_bag(path: Path | str, swarm: Swarm, beside_images: bool = False) -> SwarmRecording:
    with _open(Path(path)) as bag:
        return recording_in(bag, swarm, beside_images)


@contextmanager
def footage_in_bag(path: Path, swarm: Swarm) -> Iterator["Footage"]:
    """The images of the cameras of the type `image`."""
    from .images import footage_in

    with _open(path) as bag:
        yield footage_in(bag, swarm)


def read_bag_truth(path: Path | str, network: Network) -> PoseTable | None:
    """The poses on `<target>/ground_truth`, if the bag has any."""
    with _open(Path(path)) as bag:
        return truth_in(bag, network)


def write_estimates_bag(path: Path | str, network: Network, estimates: Mapping[str, PoseTable]) -> None:
    """A new bag folder with `/<name>/pose` and `/<name>/odometry` for each name. It appears whole or not at all."""
    write_swarm_bag(path, Swarm.of(network), {network.target.name: estimates})


def write_swarm_bag(path: Path | str, swarm: Swarm, estimates: Mapping[str, Mapping[str, PoseTable]]) -> None:
    """As `write_estimates_bag`, from estimates by target and then by name."""
    _require_rosbags(path)
    from .writer import write_bag

    tracks = [(swarm.tracked[target], *entry) for target, tables in estimates.items() for entry in tables.items()]
    write_bag(Path(path), tracks)


def _open(path: Path) -> AbstractContextManager["Bag"]:
    if not path.exists():
        raise InputError(f"{path}: no such bag. Give a bag's folder, or one .mcap or .db3 file.")
    if path.is_file() and path.suffix in REFUSED_SUFFIXES:
        raise InputError(f"{path}: {REFUSED_SUFFIXES[path.suffix]}")
    if path.name == METADATA:
        path = path.parent
    # A recorder that was killed leaves no metadata, but each of its files stands alone.
    parts = _storage_files(path) if path.is_dir() and not (path / METADATA).exists() else [path]
    if not parts:
        raise InputError(f"{path}: not a bag: it holds no {METADATA} and no .mcap or .db3 file.")
    for journal in path.glob("*.db3-wal") if path.is_dir() else [Path(f"{path}-wal")]:
        if journal.is_file() and journal.stat().st_size:
            raise InputError(
                f"{journal}: part of the bag is still in this journal. Stop the recorder or, if it was killed, "
                "run `sqlite3 FILE.db3 'PRAGMA wal_checkpoint(TRUNCATE)'`."
            )
    _require_rosbags(path)
    from .storage import open_bag

    return open_bag(path, parts)


def _storage_files(folder: Path) -> list[Path]:
    return sorted(file for suffix in STORAGE_SUFFIXES for file in folder.glob(f"*{suffix}"))


def _require_rosbags(path: Path | str) -> None:
    if importlib.util.find_spec("rosbags") is None:
        raise InputError(f"{path}: bags need the Python package rosbags. Install it with `pip install rosbags`.")
