"""Bags as recordings and as results, with no ROS. What reads them is imported only once one is really opened."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError, require
from ...core.network import Network
from ...core.swarm import Swarm, SwarmRecording
from ...core.tables import PoseTable
from .parts import METADATA, name_parts, parts_of, storage_files

if TYPE_CHECKING:
    from ..images.folders import Footage
    from .storage import Bag


def is_bag(path: Path | str) -> bool:
    """Whether `path` is meant as a bag: a bag's folder, its metadata.yaml, or one storage file."""
    path = Path(path)
    if not path.is_dir():
        return path.name == METADATA or name_parts(path) is not None
    return not (path / "detections.csv").exists() and ((path / METADATA).exists() or bool(storage_files(path)))


def read_swarm_bag(path: Path | str, swarm: Swarm, beside_images: bool = False) -> SwarmRecording:
    """The topics that the file names. Lenses that come from CameraInfo are filled into the recording's cameras."""
    from .reader import recording_in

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
    from .reader import truth_in

    with _open(Path(path), is_quiet=True) as bag:
        return truth_in(bag, network)


def write_swarm_bag(path: Path | str, swarm: Swarm, estimates: Mapping[str, Mapping[str, PoseTable]]) -> None:
    """A new bag with a pose and an odometry topic for each target and name. It appears whole or not at all."""
    require("rosbags", f"{path}: bags need")
    from .writer import write_bag

    tracks = [(swarm.tracked[target], *entry) for target, tables in estimates.items() for entry in tables.items()]
    write_bag(Path(path), tracks)


def _open(path: Path, is_quiet: bool = False) -> AbstractContextManager["Bag"]:
    """`is_quiet` is for a second look, when what is missing has been told."""
    if not path.exists():
        raise InputError(f"{path}: no such bag. Give a bag's folder, or one .mcap, .db3 or .bag file.")
    if path.name == METADATA:
        path = path.parent
    files, gone = parts_of(path, is_quiet) if path.is_dir() else ([path] * bool(name_parts(path)), [])
    if not (files or gone):
        raise InputError(f"{path}: not a bag: it is no .mcap, .db3 or .bag file, and holds none.")
    require("rosbags", f"{path}: bags need")
    from .storage import open_bag

    return open_bag(path, files, gone, is_quiet)
