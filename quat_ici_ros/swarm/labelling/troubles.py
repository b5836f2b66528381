"""Why unlabelled detections give no pose, as findings. This imports nothing of the search, and so loads quickly."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ...core.findings import Finding
from ..member import Member

if TYPE_CHECKING:
    from .lights import Light

STANDS_NS = 3_000_000_000  # after its last cause
NAMELESS_NS = 4_000_000_000  # a light that has had no name for so long is not about to get one


class Troubles:
    def __init__(self) -> None:
        self._noted: dict[tuple[str, str | None], tuple[Finding, int]] = {}  # with when

    def findings(self, target: str, now_ns: int) -> tuple[list[Finding], list[Finding]]:
        """Those of this target or of a camera that stand now, and those that lost detections earlier."""
        own = [pair for pair in self._noted.values() if pair[0].part != "target" or pair[0].name == target]
        present = [finding for finding, at_ns in own if abs(now_ns - at_ns) < STANDS_NS]
        return present, [each for each, _ in own if each not in present and each.code in ("glints", "count_exceeded")]

    def note_glints(self, camera: str, count: int, limit: int, now_ns: int) -> None:
        message = (
            f"An image of {camera} holds {count} detections that are no target and no lamp, over the limit of {limit}. "
            "No target is searched for in such an image."
        )
        cure = "Shorten its exposure, raise the detector's threshold, or cover what glitters."
        self._note(Finding("detector", camera, "glints", message, cure), now_ns)

    def note_search(
        self, nameless: Sequence["Light"], members: Sequence[Member], ambiguous_ns: Mapping[str, int], now_ns: int
    ) -> None:
        """`ambiguous_ns` says, by target, when lights last fitted both it and something else."""
        old = [light for light in nameless if now_ns - light.born_ns > NAMELESS_NS // 2]
        flying = sum(light.has_moved and now_ns - light.born_ns > NAMELESS_NS for light in old)
        missing = {member.target.name: member for member in members if not member.is_followed}
        for name, member in {member.target.name: member for member in members}.items():
            if name not in missing:
                self._noted.pop(("identity_in_doubt", name), None)
                self._noted.pop(("target_unidentified", name), None)
                if member.target.count and flying >= len(member.ids) and not missing:
                    self._note(_count_exceeded(name, member.target.count), now_ns)
            elif old and abs(now_ns - ambiguous_ns.get(name, -STANDS_NS)) < STANDS_NS // 3:
                self._note(_in_doubt(member), now_ns)
            elif flying >= min(len(member.ids), 2) and not member.target.count:
                self._note(_unidentified(member, flying), now_ns)

    def _note(self, finding: Finding, now_ns: int) -> None:
        self._noted[finding.key] = finding, now_ns


def _count_exceeded(name: str, count: int) -> Finding:
    message = f"All {count} numbers are in use, and the cameras see more that moves. That is not tracked."
    return Finding("target", name, "count_exceeded", message, "Raise target.count.")


def _in_doubt(member: Member) -> Finding:
    message = "The lights that fit the target fit something else as well, so no pose is published."
    cure = (
        "Remove its mirror image. Let targets that fly alike part for a moment. `quat-ici check` names shapes to mend."
    )
    return Finding("target", member.target.name, "identity_in_doubt", message, cure)


def _unidentified(member: Member, lights: int) -> Finding:
    test = "have the shape of its keypoints" if len(member.ids) > 1 else "move as its IMU says"
    seen = f"{lights} moving light{'s' * (lights > 1)}"
    message = f"The cameras see {seen} with no name, and none are known to {test}, so no pose is published."
    cure = (
        "If it is in view, check target.keypoints, and that two cameras see four of them."
        if len(member.ids) > 1
        else "If it is in view, let it change its speed for a few seconds, and check its IMU's units, axes and clock."
    )
    return Finding("target", member.target.name, "target_unidentified", message, cure)
