"""Smooths each target of a recording on its own, from the detections that are its."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from ..core.findings import Finding, distinct
from ..core.swarm import SwarmRecording
from ..simulation.swarm_runner import labelled
from ..swarm.findings import shape_findings, swarm_findings
from .procedure import PROGRESS_TOTAL, Smoothing, smooth


def smooth_swarm(
    recording: SwarmRecording, progress: Callable[[int, int], None] = lambda done, total: None
) -> tuple[dict[str, Smoothing], list[Finding]]:
    """By the names that poses are published under, but for the numbers of look-alikes that were never used."""
    swarm, first = recording.swarm, int(recording.needs_labels)

    def report(stage: int, done: int, total: int) -> None:
        progress(PROGRESS_TOTAL * stage + PROGRESS_TOTAL * done // total, PROGRESS_TOTAL * (first + len(swarm.tracked)))

    parts = labelled(recording, partial(report, 0))
    results = {
        name: smooth(part, partial(report, first + index))
        for index, (name, part) in enumerate(parts.items())
        if part.detections or not swarm.tracked[name].target.count
    }
    found = {}
    for kind, network in swarm.networks.items():
        own = [results[name] for name in network.target.names if name in results]
        shapes = [] if any(len(each.poses.stamps_ns) for each in own) else shape_findings(swarm, recording)
        found[kind] = distinct([*(each for each in shapes if each.name == kind), *_of_most(own)])
    return results, swarm_findings(swarm, found)


def _of_most(alike: Sequence[Smoothing]) -> list[Finding]:
    """One number may hold glimpses of several look-alikes, so a finding counts if those with most poses share it."""
    findings, weights = distinct(f for each in alike for f in each.findings), Counter[tuple[str, str | None]]()
    for each in alike:
        weights.update({finding.key: len(each.poses.stamps_ns) for finding in each.findings})
    total = sum(len(each.poses.stamps_ns) for each in alike)
    return [each for each in findings if 2 * weights[each.key] >= total or each.code == "not_converged"]
