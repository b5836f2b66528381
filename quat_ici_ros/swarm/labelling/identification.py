"""Decides which of the missing targets some lights are. Where two answers fit, it gives none."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.swarm import Swarm
from ...diagnosis.fits.inertial import Readings
from ...diagnosis.fits.poses import Poses
from ..member import Member
from ..motions import PLACE
from . import bodies, signatures
from .lamps import STILL_NS
from .lights import MEMORY_NS, Light, accompanied_share
from .shapes import body_of, is_symmetric, unlabelled_targets

DECISIVE = math.log(1e5)  # by which a name must be likelier than any other: it is tested again and again
REFUTING = 2 * DECISIVE  # on a short path, the right IMU's unknown tilt and biases cost it about half of that
BODIES_EVERY_NS, IMUS_EVERY_NS = 100_000_000, 400_000_000
LONGEST_PAUSE_NS = 800_000_000  # between searches for bodies that were in vain
DEFERRAL_NS = 1_200_000_000  # a round of IMU tests costs about an epoch, and any one camera's will do
SHORTEST_PATH_NS = 800_000_000  # for an IMU to be tested on
MOST_TESTED = 8  # lights at a time, which bounds the cost
# For so long, a light may yet prove to be a keypoint of a missing body, or a ghost made from a missing light's rays.
BODY_PATIENCE_NS, IMU_PATIENCE_NS = 1_000_000_000, 2_000_000_000
FRESH_NS = 150_000_000  # since two cameras saw a light, for it to be placed well
ACCOMPANIED = 0.4  # of the images: more than clutter gives, and less than one more keypoint does
TOLERANCE_SIGMAS = 1.5  # of the lights' positions: the RMS by which a body may miss them before its rays are asked


class Naming(NamedTuple):
    member: Member
    keypoints: Mapping[Light, int]
    log_odds: float = 0.0


class Identifier:
    def __init__(self, swarm: Swarm) -> None:
        targets = unlabelled_targets(swarm)
        self.ambiguous_ns: dict[str, int] = {}  # by target: when lights fitted it, and something else as well
        self._imuless_lights = sum(len(each.keypoints) == 1 and each.motion != "imu" for each in targets)
        self._symmetric = {each.name for each in targets if is_symmetric(swarm, each)}
        self._bodies_due_ns = self._imus_due_ns = self._pause_ns = 0
        self._began_ns = math.inf
        self._tested_ns: dict[Light, int] = {}
        self._refuted: dict[Light, set[Member]] = {}  # the IMUs that are known not to be a light's

    def note_time(self, now_ns: int) -> None:
        self._began_ns = min(self._began_ns, now_ns)

    def identify(
        self, lights: Sequence[Light], missing: Sequence[Member], now_ns: int, is_behind: bool = False
    ) -> list[Naming]:
        """Of a kind of look-alikes, `missing` holds one. A node that `is_behind` tests IMUs less often."""
        lights = [light for light in lights if now_ns - light.crossed_ns < FRESH_NS]
        self._tested_ns = {light: at_ns for light, at_ns in self._tested_ns.items() if now_ns - at_ns < MEMORY_NS}
        self._refuted = {light: each for light, each in self._refuted.items() if light in self._tested_ns}
        rigid = [member for member in missing if len(member.ids) > 1]
        single = [member for member in missing if len(member.ids) == 1]
        inertial = [member for member in single if member.geometry.inertial]
        candidates: list[Naming] = []
        if now_ns > self._bodies_due_ns + LONGEST_PAUSE_NS:  # there has been nothing to search
            self._pause_ns = 0
        if rigid and len(lights) > 1 and now_ns >= self._bodies_due_ns:
            candidates = list(self._bodies(lights, rigid, now_ns))
            self._pause_ns = 0 if candidates else min(self._pause_ns + BODIES_EVERY_NS // 4, LONGEST_PAUSE_NS)
            self._bodies_due_ns = now_ns + BODIES_EVERY_NS + self._pause_ns
        # Noise may hide one of a symmetric body's placements, which would leave the other undisputed.
        symmetric = [each for each in candidates if each.member.target.name in self._symmetric]
        named, doubted = _undisputed(candidates)
        named = [each for each in named if len(each.keypoints) >= bodies.enough_of(body_of(each.member.target))]
        placed = {light for each in candidates for light in each.keypoints}
        moving = [light for light in lights if light.has_moved and light not in placed]
        if now_ns >= self._imus_due_ns + is_behind * DEFERRAL_NS:
            tests = [*_twins_with_imus(doubted), *(Naming(m, {light: m.ids[0]}) for light in moving for m in inertial)]
            named += self._by_imus(tests, now_ns)
        self.ambiguous_ns |= {each.member.target.name: now_ns for each in [*doubted, *symmetric]}
        named = [each for each in named if each.member.target.name not in self._symmetric]
        for member in single:
            if not member.geometry.inertial:
                taken = {light for each in named for light in each.keypoints}
                free = [each for each in lights if each not in taken | placed]
                free = [each for each in free if self._is_no_other(each, rigid, inertial, now_ns)]
                named += self._by_elimination(member, free, now_ns)
        return [each for each in named if not _may_be_a_part(each, rigid)]

    def _bodies(self, lights: Sequence[Light], members: Sequence[Member], now_ns: int) -> Iterator[Naming]:
        """Also a body of which too little is seen, since it may be what another is mistaken for."""
        points = np.array([light.motion.mean[PLACE] for light in lights])
        sigma = math.sqrt(np.median([light.motion.covariance[PLACE, PLACE].trace() for light in lights]))
        shapes: dict[Member, Floats] = {member: body_of(member.target) for member in members}
        least = min(bodies.enough_of(shape) for shape in shapes.values())
        for member, shape in shapes.items():
            for placement in bodies.placements(shape, points, TOLERANCE_SIGMAS * sigma, least, now_ns % 2**32):
                chosen = {lights[point]: index for index, point in enumerate(placement.points.tolist()) if point >= 0}
                places = {light: shape[index] for light, index in chosen.items()}
                if (log_odds := bodies.pattern_odds(places, placement.R_world_body, now_ns)) is not None:
                    yield Naming(member, {light: member.ids[index] for light, index in chosen.items()}, log_odds)

    def _by_imus(self, tests: Sequence[Naming], now_ns: int) -> list[Naming]:
        """Each is tested on its oldest light."""
        by_light: dict[Light, list[Naming]] = {}
        for test in tests:
            light = min(test.keypoints, key=lambda each: each.born_ns)
            if now_ns - light.born_ns >= SHORTEST_PATH_NS:
                by_light.setdefault(light, []).append(test)
        if not by_light:
            return []
        self._imus_due_ns = now_ns + IMUS_EVERY_NS
        members = {test.member for test in tests}
        readings = {each: signatures.readings_of(each.samples_since(now_ns - MEMORY_NS), now_ns) for each in members}
        scored: list[Naming] = []
        for light in sorted(by_light, key=lambda each: self._tested_ns.get(each, 0))[:MOST_TESTED]:
            self._tested_ns[light] = now_ns
            if path := signatures.path_of(light, now_ns):
                heard = [(test, own) for test in by_light[light] if (own := readings[test.member])]
                scored += self._scored(light, path, heard, now_ns)
        named, doubted = _undisputed(scored)
        self.ambiguous_ns |= {each.member.target.name: now_ns for each in doubted if each.log_odds > DECISIVE}
        return [each for each in named if each.log_odds > DECISIVE]

    def _scored(
        self, light: Light, path: Poses, tests: Sequence[tuple[Naming, Readings]], now_ns: int
    ) -> Iterator[Naming]:
        path = path.take(np.all([own.covers(path.times, np.zeros(1)) for _, own in tests] or [path.times < 0], axis=0))
        if len(path.times) < signatures.LEAST_INSTANTS:
            return
        rough, chance = signatures.by_chance(path)
        for test, readings in tests:
            evidence = signatures.by_imu(path, readings, test.member.target, test.keypoints[light])
            refuted = self._refuted.setdefault(light, set())
            refuted.discard(test.member)
            if evidence < rough - REFUTING:
                refuted.add(test.member)
            yield test._replace(log_odds=evidence - chance)

    def _is_no_other(self, light: Light, rigid: Sequence[Member], inertial: Sequence[Member], now_ns: int) -> bool:
        """Nor a lamp, as what was there from the start may be. A target whose IMU is silent counts as switched off."""
        if not (light.has_moved or light.born_ns > self._began_ns + STILL_NS + FRESH_NS):
            return False
        awake = {member for member in inertial if member.samples_since(now_ns - FRESH_NS)}
        patience_ns = IMU_PATIENCE_NS if awake else BODY_PATIENCE_NS if rigid else 0
        return awake <= self._refuted.get(light, set()) and now_ns - light.born_ns >= patience_ns

    def _by_elimination(self, member: Member, lights: Sequence[Light], now_ns: int) -> list[Naming]:
        target = member.target
        if self._imuless_lights == 1 and (target.count or len(lights) == 1):
            return [Naming(member, {light: member.ids[0]}) for light in lights]
        if lights:
            self.ambiguous_ns[target.name] = now_ns
        return []


def _undisputed(candidates: Sequence[Naming]) -> tuple[list[Naming], list[Naming]]:
    """Those that beat every rival for their lights and their name, and those that a rival nearly equals."""
    named, doubted = [], []
    for one in sorted(candidates, key=lambda each: -each.log_odds):
        best_rival = max((other.log_odds for other in candidates if _are_rivals(one, other)), default=-math.inf)
        if one.log_odds > best_rival + DECISIVE:
            named.append(one)
        elif one.log_odds > best_rival - DECISIVE:
            doubted.append(one)
    return named, doubted


def _are_rivals(one: Naming, other: Naming) -> bool:
    shared = one.keypoints.keys() & other.keypoints.keys()
    if one.member is not other.member:
        return bool(shared)
    if not shared:
        return not one.member.target.count
    return one.member.geometry.oriented and any(one.keypoints[light] != other.keypoints[light] for light in shared)


def _may_be_a_part(naming: Naming, missing_bodies: Sequence[Member]) -> bool:
    """Of another body. Few lights fit by chance among a body's, so they must have no other strays about them."""
    others = [body_of(each.target) for each in missing_bodies if each is not naming.member]
    if not others or len(naming.keypoints) >= bodies.ENOUGH_KEYPOINTS:
        return False
    size = max(float(np.linalg.norm(body - body[:, None], axis=2).max()) for body in others)
    return accompanied_share(naming.keypoints, size) > ACCOMPANIED


def _twins_with_imus(doubted: Sequence[Naming]) -> list[Naming]:
    """Bodies of one shape, which their IMUs can tell apart. One that fits the same lights in two ways is past help."""

    def is_decidable(one: Naming) -> bool:
        rivals = [other for other in doubted if _are_rivals(one, other)]
        overlapping = [
            other for other in rivals if other.member is one.member and one.keypoints.keys() & other.keypoints
        ]
        return not overlapping and all(each.member.geometry.inertial for each in [one, *rivals])

    return [each for each in doubted if is_decidable(each)]
