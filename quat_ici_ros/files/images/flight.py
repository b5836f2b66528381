"""A recording with images becomes one with detections."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.findings import Finding, distinct
from ...core.swarm import Swarm, SwarmRecording
from ...detection.batch import Tally, detect_frames
from ...detection.finder import Finder
from .. import bags
from ..network.reader import read_swarm
from ..recording import network_path_of, read_beside_images
from .folders import FOLDER, Footage, footage_in


class Detected(NamedTuple):
    recording: SwarmRecording  # with what other cameras had detected already
    tallies: dict[str, Tally]  # of the cameras of the type `image`
    findings: list[Finding]


def detect_recording(
    path: Path, network_path: Path | None = None, jobs: int = 1, progress: Callable[[int, int], None] | None = None
) -> Detected:
    """Cameras need no poses yet. `progress` is told the images done and in all."""
    if not os.path.isdir(path / FOLDER) and not (os.path.lexists(path) and bags.is_bag(path)):  # noqa: PTH112
        raise InputError(f"{path}: no recording of images. Give a folder with {FOLDER}/<camera>/, or a ROS 2 bag.")
    network_path = network_path_of(path, network_path)
    swarm = read_swarm(network_path, poses_required=False)
    if not (filming := swarm.filming):
        raise InputError(f"{network_path}: no camera reads images. Give each that does `detections: {{type: image}}`.")
    for name in filming:
        Finder(swarm, name)  # a missing library is told before any waiting
    rest = read_beside_images(path, swarm, network_path)
    with _footage(path, rest.swarm) as (total, frames):
        found = detect_frames(rest.swarm, frames, jobs, progress and (lambda done: progress(done, max(total, done))))
    tallies = {name: found.get(name, Tally()) for name in filming}
    tables = {**rest.detections, **{name: tally.table() for name, tally in tallies.items() if tally.sightings}}
    findings = distinct(each for name, tally in tallies.items() for each in _findings(swarm, name, tally))
    return Detected(replace(rest, detections=tables), tallies, findings)


def _footage(path: Path, swarm: Swarm) -> AbstractContextManager[Footage]:
    is_folder = os.path.isdir(path / FOLDER)  # noqa: PTH112
    return nullcontext(footage_in(path, swarm.filming)) if is_folder else bags.footage_in_bag(path, swarm)


def _findings(swarm: Swarm, name: str, tally: Tally) -> Iterator[Finding]:
    yield from tally.findings
    if tally.unexplained:
        message = (
            f"{tally.unexplained} of {name}'s {tally.images} images were skipped. The first: {tally.first_skipped}."
        )
        yield Finding("detector", name, "images_skipped", message, "If they are many, check the driver and the disk.")
    if not tally.images:
        yield Finding("detector", name, "images_missing", f"{name} has no images.", "Check its name and its topic.")
    elif not tally.sightings and tally.images > tally.skipped.total():
        tags = swarm.pooled.target.tags
        sought = ", ".join(f"{tag.family} {number}" for number, tag in list(tags.items())[:10])
        message = f"None of {name}'s images shows {f'a tag of the file ({sought})' if tags else 'a bright spot'}."
        cure = (
            "Check the tags' ids and families, the focus and the exposure." if tags else "Lower detections.threshold."
        )
        yield Finding("detector", name, "target_unseen", message, cure)
