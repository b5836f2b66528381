"""A diagnosis knows one target. Here its words are fitted to a file with `targets`, and joined with the others'."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median

from ..core.errors import listed
from ..core.findings import Finding, cure_by, in_words
from ..core.network import Network
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import Recording
from ..core.values import Status
from ..diagnosis.flight import flight_findings
from ..diagnosis.plausibility import blind_cameras, network_doubts, recording_faults, recording_warnings
from ..diagnosis.ranking import is_symptom
from ..diagnosis.timing import delay_finding

SAME_DELAY_S = 0.01  # between targets' measures of one delay: several times what a fit errs by
_KEY = re.compile(r"(?<![\w.])target(?=\.[a-z])")


def with_keys_of(text: str, network: Network) -> str:
    """`target.imu` becomes `targets.<name>.imu`."""
    return _KEY.sub(network.target_key, text)


def of_target(finding: Finding, network: Network) -> Finding:
    """As one target's estimator may tell it, knowing nothing of the others."""
    if not network.in_swarm:
        return finding
    if finding.code == "cameras_delayed" and finding.name is None:
        finding = _as_delay_of_imu(finding, network)
    message = with_keys_of(finding.message, network)
    if finding.name == network.target.name:
        message = f"{finding.name}: {message.removeprefix(f'{finding.name}: ')}"
    settings = {with_keys_of(key, network): value for key, value in finding.settings.items()}
    return replace(finding, message=message, cure=with_keys_of(finding.cure, network), settings=settings)


def target_findings(
    network: Network,
    recording: SwarmRecording | None,
    statuses: Mapping[str, Status],
    found: bool,
    known: Sequence[Finding] = (),
    mistimed: Sequence[Finding] = (),
) -> list[Finding]:
    """As `flight_findings`, for one of the file's targets."""
    name = network.target.name
    if recording and not found:
        known = [*known, *(each for each in shape_findings(recording.swarm, recording) if each.name == name)]
    return flight_findings(network, flown(recording, name) if recording else None, statuses, found, known, mistimed)


def swarm_findings(swarm: Swarm, findings: Mapping[str, Sequence[Finding]]) -> list[Finding]:
    """One list from each target's, causes first. What several found of one camera is told once, with their names.

    One target's cause never explains another's symptom, so nothing is left out.
    """
    if not swarm.is_named:
        return [finding for each in findings.values() for finding in each]
    findings = {name: [of_target(each, swarm.networks[name]) for each in found] for name, found in findings.items()}
    delay_s = _common_delay_s(swarm, findings)
    witnesses: dict[tuple[str, str | None], dict[str, Finding]] = {}
    for name, found in findings.items():
        for own in found:
            finding = delay_finding(swarm.pooled, delay_s, found) if delay_s and own.code == "cameras_delayed" else own
            # A camera's `no_pose_fits` is about the target, and each target's is a problem of its own.
            code = f"{name}/{finding.code}" if finding.part == "target" else finding.code
            witnesses.setdefault((code, finding.name), {})[name] = finding
    joined = []
    for by_target in sorted(witnesses.values(), key=len, reverse=True):
        finding = next(iter(by_target.values()))
        if finding.name not in swarm.networks and len(by_target) < len(findings) and finding.part != "detector":
            finding = replace(finding, message=f"{finding.message} This shows with {listed(by_target)} only.")
        joined.append(finding)
    return sorted(joined, key=is_symptom)


def swarm_warnings(swarm: Swarm, recording: SwarmRecording | None = None) -> list[str]:
    """What is legal, but probably wrong."""
    doubts = {name: network_doubts(network) for name, network in swarm.networks.items()}
    warnings = in_words([*swarm_findings(swarm, doubts), *shape_findings(swarm, recording)])
    if recording is None:
        return warnings
    if swarm.is_named:
        faults = {name: recording_faults(flown(recording, name)) for name in swarm.networks}
        return warnings + in_words(swarm_findings(swarm, faults)) + blind_cameras(recording.pooled)
    return warnings + recording_warnings(recording.pooled)


def shape_findings(swarm: Swarm, recording: SwarmRecording | None) -> list[Finding]:
    """Only where detections are unlabelled, or may be: a file with `targets` does not say."""
    sources = [camera.detections for camera in swarm.cameras.values()]
    may_be = swarm.is_named or any(swarm.pooled.is_unlabelled(source) for source in sources)
    if not (recording.needs_labels if recording else may_be):
        return []
    from .labelling.shapes import shape_doubts

    return list(shape_doubts(swarm))


def flown(recording: SwarmRecording, name: str) -> Recording:
    """For checks of clocks and pixels: a target's IMU, with every detection that may be of it."""
    own = recording.part(name)
    return replace(own, detections=recording.detections) if recording.needs_labels else own


def _delay_s(finding: Finding, network: Network) -> float:
    """How much later than the IMU's the cameras' stamps are."""
    cameras = network.cameras.items()
    return float(median(each.time_offset - finding.settings[f"cameras.{name}.time_offset"] for name, each in cameras))


def _as_delay_of_imu(finding: Finding, network: Network) -> Finding:
    """To shift the cameras for the sake of one IMU would spoil every other target."""
    offset_s = network.target.imu_offset_ns / 1e9 + _delay_s(finding, network)
    settings = {"target.imu.time_offset": round(offset_s, 4)}
    cure = f"{cure_by(settings)}. But if all targets show this delay, subtract it from every camera's time_offset."
    return replace(finding, name=network.target.name, cure=cure, settings=settings)


def _common_delay_s(swarm: Swarm, findings: Mapping[str, Sequence[Finding]]) -> float | None:
    """That of the cameras, if every IMU that flew shows the same."""
    delays_s = []
    for name, found in findings.items():
        target, by_code = swarm.networks[name].target, {finding.code: finding for finding in found}
        if delayed := by_code.get("cameras_delayed"):
            delays_s.append(delayed.settings.get(f"targets.{name}.imu.time_offset", 0) - target.imu_offset_ns / 1e9)
        elif target.motion == "imu" and "target_never_found" not in by_code:
            return None
    return float(median(delays_s)) if delays_s and max(delays_s) - min(delays_s) < SAME_DELAY_S else None
