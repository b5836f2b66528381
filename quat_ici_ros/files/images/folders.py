"""A folder's images: `images/<camera>/<stamp_ns>.jpg` or `.png`, or a video `images/<camera>.mp4`."""

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, listed, notice, quoted
from ...core.values import Rejection
from ...detection.batch import Frame
from ...detection.finder import UnusableImage
from ...detection.libraries import opencv
from ...detection.picture import Picture
from ..tables.poses import STAMP
from ..tables.reader import Table, read_table
from .decoding import MAX_BYTES, compressed_picture

FOLDER = "images"
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png")
VIDEO_SUFFIXES = (".mp4", ".mkv", ".avi", ".mov", ".webm", ".m4v")
FASTEST_CAMERA_HZ = 10_000  # names that are closer than this allows are frame numbers, or in another unit


class Footage(NamedTuple):
    total: int  # images, as far as is known before reading them
    frames: Iterator[Frame]


def footage_in(recording: Path, cameras: list[str]) -> Footage:
    folder, sources = recording / FOLDER, sources_in(recording, cameras)
    if not sources:
        held = listed(path.name for path in _entries(folder)) or "nothing"
        raise InputError(
            f"{folder}: it holds {held}, but the cameras of the type image are {listed(cameras)}. "
            f"Give each a folder of its name, or a video such as {cameras[0]}.mp4."
        )
    parts = [(_stills if path.is_dir() else _video)(camera, path) for camera, path in sources.items()]
    return Footage(sum(part.total for part in parts), chain.from_iterable(part.frames for part in parts))


def sources_in(recording: Path, cameras: list[str]) -> dict[str, Path]:
    """The folder or the video of each camera that has one, whatever its letter case."""
    folder, sources = recording / FOLDER, {}
    entries = [path for path in _entries(folder) if path.is_dir() or path.suffix.lower() in VIDEO_SUFFIXES]
    for camera in cameras:
        own = [path for path in entries if (path.name if path.is_dir() else path.stem).lower() == camera.lower()]
        if len(own) > 1:
            raise InputError(f"{folder}: {listed(path.name for path in own)} are all {camera}'s. Keep one.")
        if own:
            sources[camera] = own[0]
    return sources


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}. Check the path and its permissions.") from None


def _stills(camera: str, folder: Path) -> Footage:
    by_stamp: dict[int, Path] = {}
    entries = _entries(folder)
    for path in (path for path in entries if path.suffix.lower() in IMAGE_SUFFIXES):
        if not re.fullmatch(r"-?[0-9]{1,19}", path.stem) or abs(int(path.stem)) >= 2**63:
            raise InputError(f"{path}: {quoted(path.stem)} is no stamp. Name each image by its time in nanoseconds.")
        if by_stamp.setdefault(int(path.stem), path) != path:
            raise InputError(f"{path}: {by_stamp[int(path.stem)].name} has the same stamp. Keep one.")
    if others := [path.name for path in entries if path.suffix.lower() not in IMAGE_SUFFIXES]:
        notice(f"{folder}: leaving out {listed(others, 3)}: only {', '.join(IMAGE_SUFFIXES)} are read.")
    stamps = sorted(by_stamp)
    _check_unit(folder, stamps)
    frames = (Frame(camera, stamp, str(by_stamp[stamp]), partial(_read, by_stamp[stamp])) for stamp in stamps)
    return Footage(len(stamps), frames)


def _check_unit(path: Path, stamps: list[int]) -> None:
    if len(stamps) > 1 and np.median(np.diff(np.array(stamps, dtype=object))) < 1e9 / FASTEST_CAMERA_HZ:
        raise InputError(
            f"{path}: {stamps[0]} and {stamps[1]} look like frame numbers or a coarser unit. Give nanoseconds."
        )


def _read(path: Path) -> Picture:
    try:
        if not path.is_file():
            raise UnusableImage(Rejection.MALFORMED, "it is no file")
        if path.stat().st_size > MAX_BYTES:
            raise UnusableImage(Rejection.OVERSIZED, f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
        return compressed_picture(path.read_bytes())
    except OSError as error:
        raise UnusableImage(Rejection.MALFORMED, f"it cannot be read: {error.strerror}") from None


def _video(camera: str, path: Path) -> Footage:
    cv2 = opencv("reading a video")
    capture = cv2.VideoCapture(os.fspath(path.absolute()))
    if not capture.isOpened():
        raise InputError(f"{path}: this video is damaged, or OpenCV lacks its codec. Convert it with ffmpeg.")
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # a lens is calibrated as its sensor lies
    stated, sidecar = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 0), path.with_suffix(".csv")
    stamps = _stamps(read_table(sidecar, [STAMP])) if os.path.lexists(sidecar) else None
    if stamps is None:
        notice(
            f"{path}: with no {sidecar.name} beside it, its stamps count from its first frame. Unless all sensors "
            f"began together, set {camera}'s time_offset, to a few tenths of a second, and run `quat-ici calibrate`."
        )

    def frames() -> Iterator[Frame]:
        count, last_ns = 0, -1
        while (read := capture.read())[0]:
            count += 1
            if stamps is None:
                if (stamp_ns := round(capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)) <= last_ns:
                    raise InputError(f"{path}: its frames carry no rising times. List their stamps in {sidecar.name}.")
                last_ns = stamp_ns
            elif count <= len(stamps):
                stamp_ns = stamps[count - 1]
            else:
                continue
            grey = cv2.cvtColor(read[1], cv2.COLOR_BGR2GRAY)
            yield Frame(camera, stamp_ns, f"{path}, frame {count}", partial(Picture, grey), grey.nbytes)
        capture.release()
        if stamps is not None and count != len(stamps):  # one lost frame would shift all later stamps
            raise InputError(
                f"{sidecar}: it has {len(stamps)} stamps, but {path.name} has {count} frames. Give one each."
            )
        if count < stated - 1:
            notice(f"{path}: only {count} of its {stated} frames could be read.")

    return Footage(stated, frames())


def _stamps(table: Table) -> list[int]:
    """Frames are in order of time, so the rows' order does not matter."""
    table.check_stamps("stamp_ns")
    stamps: list[int] = np.unique(table.columns["stamp_ns"]).tolist()
    _check_unit(table.path, stamps)
    return stamps
