"""Many findings as one list: causes before symptoms, and nothing that an earlier entry explains."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from ..core.findings import Finding, distinct

_GEOMETRY = frozenset({"imu", "clock", "detector", "target", "lens", "camera", "robot"})
_TIMING = frozenset({"clock", "computer", "detector", "link"})

# Findings that tell what happened but not why, with the parts whose faults can bring them about.
SYMPTOMS = {
    "camera_disagrees": _GEOMETRY,
    "cameras_disagree": _GEOMETRY,
    "imu_disagrees": frozenset({"imu", "clock", "target"}),
    "imu_silent": frozenset({"imu", "clock", "computer"}),
    "detector_silent": frozenset({"detector", "computer"}),
    "neighbours_silent": frozenset({"clock", "computer"}),
    "neighbour_late": _TIMING,
    "stamps_frozen": frozenset({"clock", "computer"}),
    "clock_jumped": frozenset({"clock", "computer"}),
    "rejected_too_old": _TIMING,
    "rejected_future": _TIMING,
}
# The last link of the chain, which a symptom explains as well as a cause does.
OUTCOMES = {
    "pose_withheld": _GEOMETRY | {"computer"},
    "detections_gated": _GEOMETRY | {"computer"},
    "no_pose_fits": _GEOMETRY | {"computer"},
    "target_unseen": frozenset({"detector"}),
    "target_never_found": _GEOMETRY | _TIMING,
}


def by_agreement(lists: Iterable[Sequence[Finding]]) -> list[Finding]:
    """One entry a problem: first those that most lists hold, and among equals in the lists' own order."""
    lists = [distinct(each) for each in lists]
    votes = Counter(finding.key for each in lists for finding in each)
    places = Counter[tuple[str, str | None]]()
    for each in lists:
        places.update({finding.key: place for place, finding in enumerate(each)})
    findings = distinct(finding for each in lists for finding in each)
    return sorted(findings, key=lambda finding: (-votes[finding.key], places[finding.key]))


def ranked(findings: Iterable[Finding], cameras: Collection[str], doubts: Iterable[Finding] = ()) -> list[Finding]:
    """Causes, then symptoms, then outcomes, each in the order given.

    A doubt may be wrong, so it is listed only before a symptom that it would explain, and does not displace that.
    """
    findings = distinct(findings)
    causes = [finding for finding in findings if not is_symptom(finding)]

    def unexplained(effects: Iterable[Finding], by: list[Finding]) -> list[Finding]:
        return [effect for effect in effects if not any(_explains(cause, effect, cameras) for cause in by)]

    symptoms = unexplained((each for each in findings if is_symptom(each) and each.code not in OUTCOMES), causes)
    outcomes = unexplained((each for each in findings if each.code in OUTCOMES), causes + symptoms)
    borne_out = [
        doubt
        for doubt in doubts
        for effect in symptoms + outcomes
        if (effect.code in OUTCOMES or effect.name in (None, doubt.name)) and _explains(doubt, effect, cameras)
    ]
    return distinct(causes + borne_out + symptoms + outcomes)


def is_symptom(finding: Finding) -> bool:
    return finding.code in SYMPTOMS or finding.code in OUTCOMES or finding.code.startswith("rejected_")


def _explains(cause: Finding, effect: Finding, cameras: Collection[str]) -> bool:
    """What is wrong with one camera explains nothing about another."""
    parts = SYMPTOMS.get(effect.code) or OUTCOMES.get(effect.code) or {effect.part}
    two_cameras = cause.name in cameras and effect.name in cameras and cause.name != effect.name
    return cause.part in parts and not two_cameras
