"""A whole network with several targets, or with unlabelled detections, in one process."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.network import ONBOARD, Network
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import DetectionTable, Recording
from ..core.values import RAY_KEYPOINT
from .feeds import CENTRAL, camera_feeds, imu_feeds
from .links import Links, Post
from .runner import Logbook, Run, epoch_spans, require_priors, run_network

if TYPE_CHECKING:  # loaded only where detections need labels
    from ..swarm.estimator import Message, SwarmEstimator
    from ..swarm.member import Member
    from ..swarm.pool import Blobs

Progress = Callable[[int, int], None]


class SwarmRun(NamedTuple):
    """By the names that poses are published under. The look-alikes of a kind share their statuses."""

    runs: dict[str, Run]
    recordings: dict[str, Recording]  # with the detections that the cameras took for each target's


def run_swarm(
    recording: SwarmRecording, links: Links | None = None, progress: Progress | None = None, onboard: bool = False
) -> SwarmRun:
    """Tracks every target of a recording. `progress` is told the epochs done and in all.

    With `onboard`, each named target also has an estimator of its own, whose links are as lossy as the others.
    """
    if recording.needs_labels or recording.swarm.has_look_alikes:
        return _run_together(recording, links or Links(), progress, onboard)
    # Labelled targets share nothing, and one at a time stays in the processor's cache.
    parts = {name: recording.part(name) for name in recording.swarm.networks}
    counts = [sum(map(len, epoch_spans(each))) if progress else 0 for each in parts.values()]

    def report(before: int, done: int, _: int) -> None:
        if progress:
            progress(before + done, sum(counts))

    runs = {
        name: run_network(
            part, links, progress=partial(report, sum(counts[:index])) if progress else None, onboard=onboard
        )
        for index, (name, part) in enumerate(parts.items())
    }
    return SwarmRun(runs, parts)


def labelled(recording: SwarmRecording, progress: Progress | None = None) -> dict[str, Recording]:
    """A recording for each name. Where detections are unlabelled, a central tracker says which are whose."""
    swarm = recording.swarm
    if not recording.needs_labels:
        return {name: recording.part(name) for name in swarm.tracked}
    central = replace(recording, swarm=swarm.changed(fusion=replace(swarm.fusion, rule="central")))
    found = _run_together(central, Links(), progress).recordings
    return {name: replace(each, network=_as_one(swarm.tracked[name])) for name, each in found.items()}


def _as_one(network: Network) -> Network:
    """A look-alike whose detections are known is a target like any other."""
    return replace(network, target=replace(network.target, count=0))


class _Labels:
    """What one estimator made of its own images. A new look-alike's wait until it has a name."""

    def __init__(self) -> None:
        self.named: dict[str, list[Blobs]] = {}
        self._waiting: dict[Member, list[Blobs]] = {}

    def add(self, member: "Member", blobs: "Blobs") -> None:
        self._waiting.setdefault(member, []).append(blobs)

    def file(self, published: Mapping[str, "Member"]) -> None:
        for name, member in published.items():
            kept = [each for each in self._waiting.pop(member, ()) if each.view.stamp_ns >= member.forgotten_ns]
            self.named.setdefault(name, []).extend(kept)


def _estimators(swarm: Swarm, labels: Mapping[str, _Labels], onboard: bool) -> dict[str, "SwarmEstimator"]:
    """One for each of `labels`, and the vehicles' if `onboard`."""
    from ..swarm.estimator import SwarmEstimator
    from ..vehicle.estimator import Vehicles, vehicle_names

    is_central = swarm.fusion.rule == "central"
    estimators = {
        name: SwarmEstimator(swarm, None if is_central else name, on_labels=own.add) for name, own in labels.items()
    }
    if onboard:
        require_priors(swarm.fusion)
        estimators[ONBOARD] = Vehicles(swarm, vehicle_names(swarm))
    return estimators


def _run_together(
    recording: SwarmRecording, links: Links, progress: Progress | None, onboard: bool = False
) -> SwarmRun:
    swarm, spans = recording.swarm, epoch_spans(recording)
    labels = {name: _Labels() for name in ([CENTRAL] if swarm.fusion.rule == "central" else swarm.cameras)}
    estimators = _estimators(swarm, labels, onboard)
    post: Post[Message] = Post(swarm.cameras, links, {name: each.add_prior for name, each in estimators.items()})
    feeds = camera_feeds(swarm.cameras, recording, estimators)
    for name, table in recording.imus.items():
        feeds += imu_feeds(swarm.networks[name].target, table, [each.named[name] for each in estimators.values()])
    logbooks = {
        name: Logbook(labels) if each.target.count else Logbook(estimators, onboard)
        for name, each in swarm.tracked.items()
    }
    period_ns, done, total = swarm.fusion.period_ns, 0, sum(map(len, spans))
    for span in spans:
        for estimator in estimators.values():
            estimator.close(span.start * period_ns)
        for index in span:
            end_ns = (index + 1) * period_ns
            for feed in feeds:
                feed.deliver(end_ns)
            post.land(end_ns)
            for name, estimator in estimators.items():
                if messages := estimator.share(end_ns):
                    post.send(name, messages, index, end_ns)
            post.land(end_ns)
            for name, estimator in estimators.items():
                closed, published = estimator.close(end_ns), estimator.published()
                if name in labels:
                    labels[name].file(published)
                for target, estimates in closed.items():
                    for estimate in estimates:
                        logbooks[target].add(name, estimate, published[target])
            done += 1
            if progress:
                progress(done, total)
    statuses = {name: estimator.status() for name, estimator in estimators.items()}
    runs = {
        name: logbooks[name].run({estimator: status[kind] for estimator, status in statuses.items() if kind in status})
        for kind, network in swarm.networks.items()
        for name in network.target.names
    }
    taken = {name: [blobs for each in labels.values() for blobs in each.named.get(name, ())] for name in runs}
    return SwarmRun(runs, {name: recording.part(name, _tables(recording, blobs)) for name, blobs in taken.items()})


def _tables(recording: SwarmRecording, images: list["Blobs"]) -> dict[str, DetectionTable]:
    """By camera, on its own clock."""
    tables: dict[str, list[DetectionTable]] = {}
    for camera, view, pixels in images:
        assert pixels is not None
        stamps_ns = np.full(len(pixels), view.stamp_ns - recording.swarm.cameras[camera].time_offset_ns)
        table = DetectionTable(stamps_ns, view.rays[:, RAY_KEYPOINT].astype(np.int64), pixels)
        tables.setdefault(camera, []).append(table)
    return {camera: DetectionTable.merged(each) for camera, each in tables.items()}
