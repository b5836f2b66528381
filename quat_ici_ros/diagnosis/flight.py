"""What was wrong in a whole flight, from all its estimators and its recording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ..core.errors import listed
from ..core.findings import Finding
from ..core.network import UNLABELLED, Network
from ..core.tables import Recording
from ..core.values import Status
from .plausibility import network_doubts, recording_faults
from .ranking import by_agreement, is_symptom, ranked
from .symptoms import cleared_findings, imu_silent, present_findings, rejections


def flight_findings(
    network: Network,
    recording: Recording | None,
    statuses: Mapping[str, Status],
    found: bool,
    known: Sequence[Finding] = (),
    mistimed: Sequence[Finding] = (),
) -> list[Finding]:
    """Empty for a sound flight. `found` says whether any pose came of it; the caller may add what it knows.

    `mistimed` is what live nodes found of their timing. It counts if stamps were often refused, or nothing was found.
    """
    reported = _reported(statuses)
    fitted = {(finding.part, finding.name) for finding in reported if not is_symptom(finding)}
    checks = [
        check
        for check in (recording_faults(recording) if recording else ())
        if not fitted & {(check.part, check.name), (check.part, None)}  # a fit of the same thing says more
    ]
    if recording and any(check.code == "imu_clock_apart" for check in checks):
        checks = _with_fitted_clock(recording, checks)
    symptoms = [*_counted(network, statuses), *(() if found else [_never_found(network, recording)])]
    if not found or any(symptom.part == "clock" for symptom in symptoms):
        known = [*known, *mistimed]
    return ranked([*reported, *known, *checks, *symptoms], network.cameras, network_doubts(network))


def _with_fitted_clock(recording: Recording, checks: list[Finding]) -> list[Finding]:
    """The streams' spans give an IMU's clock only if they began and ended together. The motion gives it exactly."""
    from .recording import diagnose_recording  # with scipy, which a sound replay never loads

    fitted = next((each for each in diagnose_recording(recording) if each.code == "imu_clock"), None)
    return [fitted if fitted and check.code == "imu_clock_apart" else check for check in checks]


def _reported(statuses: Mapping[str, Status]) -> list[Finding]:
    """What the estimators found: first what still stands at any of them."""
    present = {name: present_findings(status) for name, status in statuses.items()}
    ever = [[*present[name], *cleared_findings(status)] for name, status in statuses.items()]
    standing = {finding.key: finding for finding in by_agreement(present.values())}

    def is_outvoted(finding: Finding) -> bool:
        """To a faulty camera it is the others that disagree."""
        judges = sum(finding.name in status.sources for status in statuses.values())
        votes = sum(any(other.key == finding.key for other in each) for each in ever)
        return finding.code == "camera_disagrees" and 2 * votes < judges

    agreed = [finding for finding in by_agreement(ever) if not is_outvoted(finding)]
    if any(not is_symptom(finding) for finding in standing.values()):  # it may have misled the track for a while
        agreed = [finding for finding in agreed if finding.key in standing or not is_symptom(finding)]
    cleared = [replace(f, message=f"{f.message} This cleared before the end.") for f in agreed if f.key not in standing]
    return [standing[finding.key] for finding in agreed if finding.key in standing] + cleared


def _counted(network: Network, statuses: Mapping[str, Status]) -> Iterator[Finding]:
    yield from by_agreement(
        list(rejections(network, name if name in network.cameras else None, status))
        for name, status in statuses.items()
    )
    if any(status.epochs and status.imu_silent and not status.imu_samples for status in statuses.values()):
        yield imu_silent(network)
    if resets := max((status.resets for status in statuses.values()), default=0):
        message = f"The clock jumped, and tracking started afresh: {resets} in all."
        cure = "Let the clocks settle before starting. A bag that loops, or one with a long gap, does this too."
        yield Finding("clock", None, "clock_jumped", message, cure)


def _never_found(network: Network, recording: Recording | None) -> Finding:
    why = "That takes two cameras that agree, or one that sees four keypoints."
    cure = "Check the cameras' poses, lenses and clocks with `quat-ici check` and `quat-ici calibrate`."
    if recording:
        seeing = [name for name, table in recording.detections.items() if len(table.stamps_ns)]
        if not seeing:
            why, cure = "No camera detected it.", "Check the detectors, and the cameras' aim."
        elif len(seeing) == 1 and len(network.target.keypoints) < 4:
            why = f"Only {seeing[0]} detected it, and fewer than four keypoints need two cameras."
            cure = "Aim a second camera at it, or add keypoints."
        elif any((table.keypoints == UNLABELLED).any() for table in recording.detections.values()):
            why = "No unlabelled detections could be shown to be its."
            cure = "If it flew, check its keypoints and its IMU. " + cure
        else:
            why += f" It was detected by {listed(seeing)}."
    return Finding("target", network.target.name, "target_never_found", f"The target was never found. {why}", cure)
