"""The tracks of one kind of look-alike, and their numbers, which cameras agree on with no leader.

Two tracks of one thing become the older. Of two things with one number, the older keeps it. Both rules need only the
tracks' births, which travel with them, so every camera that hears of both decides the same.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.values import Belief, LookAlikePrior, Prior
from ..tracking.camera_record import PRIOR_VARIANCE
from .member import Member
from .motions import PLACE, SAME_GATE, coasted, separation

VAGUEST = 0.015  # the position's sigma over its distance, from which on a track could be any look-alike's
DOUBLE_GATE = SAME_GATE / 2  # between one camera's own tracks, which it has had reason to keep apart
UNCONFIRMED_NS = 500_000_000  # after which a number stands unconfirmed, since the neighbours may be down


class Identity(NamedTuple):
    born_ns: int
    founder: int
    number: int
    numbered_ns: int

    @property
    def birth(self) -> tuple[int, int]:
        return self.born_ns, self.founder


class Roster:
    def __init__(self, members: Sequence[Member], camera: str | None) -> None:
        self.members, self.target = members, members[0].target
        self._camera, self._births = camera, 0
        self._identities: dict[Member, Identity] = {}
        self._names, self._placed = self.target.names, set[Member]()
        cameras = members[0].network.cameras
        self._quorum = len(cameras[camera].neighbours) // 2 + bool(cameras[camera].neighbours) if camera else 0
        self._echoes: dict[Identity, set[str]] = {}  # the neighbours that have used it
        self._heard: list[LookAlikePrior] = []
        self._ended: dict[int, tuple[int, Belief | None]] = {}  # by number: when its last track ended, and where
        self._last: dict[Member, tuple[int, Belief]] = {}

    def published(self) -> dict[str, Member]:
        """By name. One that is ill placed is silent, and so is a number that the neighbours have yet to confirm."""
        sure = [(m, own) for m, own in self._identities.items() if m in self._placed and self._is_agreed(own, m.now_ns)]
        return {self._names[own.number]: member for member, own in sure}

    def message(self, member: Member, prior: Prior) -> LookAlikePrior | None:
        own = self._identities.get(member)
        return own and LookAlikePrior(prior, own.number, own.numbered_ns, own.born_ns, own.founder)

    def hear(self, message: LookAlikePrior) -> None:
        self._heard.append(message)

    def pass_on(self, is_starting: Callable[[Member], bool]) -> None:
        """Before an epoch closes: gives each prior that was heard to the track of the same thing, or to a new one."""
        heard, self._heard = self._heard, []
        by_sender: dict[tuple[int, str], list[LookAlikePrior]] = {}
        for message in sorted(heard, key=lambda each: (each.born_ns, each.founder)):
            by_sender.setdefault((message.prior.stamp_ns, message.prior.camera), []).append(message)
        for _, messages in sorted(by_sender.items()):
            births = {own.birth: member for member, own in self._identities.items()}
            taken = {births[key] for each in messages if (key := (each.born_ns, each.founder)) in births}
            for message in messages:
                theirs = Identity(message.born_ns, message.founder, message.number, message.numbered_ns)
                member = births.get(theirs.birth) or self._same_as(message.prior, taken)
                member = member or self._vacant_for(message.prior, theirs, is_starting)
                if member and not member.add_prior(message.prior):
                    self._merge(member, theirs)
                    self._echoes.setdefault(theirs, set()).add(message.prior.camera)
                    taken.add(member)
                    if not member.is_followed and message.prior.belief:
                        self._last[member] = message.prior.stamp_ns, member.motion(message.prior.belief)

    def review(self, now_ns: int, is_starting: Callable[[Member], bool]) -> None:
        """After an epoch has closed."""
        self._placed.clear()
        for member in self.members:
            motion = member.motion_at(now_ns)
            if motion and (sigmas := _sigmas(member, motion))[0] < VAGUEST:
                self._last[member] = now_ns, motion
                self._placed.update([member] * (sigmas[-1] < VAGUEST))
            elif motion or (member in self._identities and not is_starting(member)):
                self._end(member, now_ns)
        self._last = {member: last for member, last in self._last.items() if member.is_followed}
        for member in self._last:
            if member not in self._identities:
                self._births += 1
                founder = zlib.crc32(f"{self._camera} {self._births}".encode())
                self._identities[member] = Identity(now_ns, founder, -1, now_ns)
        by_age = sorted(self._last, key=lambda member: self._identities[member].birth)
        for older, younger in combinations(by_age, 2):
            if older in self._last and younger in self._last and self._apart(older, self._last[younger]) < DOUBLE_GATE:
                self._end(younger, now_ns)
        self._give_numbers(now_ns)
        self._echoes = {own: self._echoes[own] for own in self._identities.values() if own in self._echoes}

    def _is_agreed(self, own: Identity, now_ns: int) -> bool:
        return len(self._echoes.get(own, ())) >= self._quorum or now_ns - own.numbered_ns >= UNCONFIRMED_NS

    def _same_as(self, prior: Prior, taken: set[Member]) -> Member | None:
        if prior.belief is None:
            return None
        theirs = prior.stamp_ns, self.members[0].motion(prior.belief)
        distances = {member: self._apart(member, theirs) for member in self._last if member not in taken}
        return min((m for m in distances if distances[m] < SAME_GATE), key=distances.__getitem__, default=None)

    def _apart(self, member: Member, other: tuple[int, Belief]) -> float:
        (own_ns, own), (other_ns, theirs) = self._last[member], other
        theirs = coasted(*theirs, (own_ns - other_ns) * 1e-9, self.target.acceleration_noise_density)
        return separation(own, theirs, PRIOR_VARIANCE * member.track.assessment.distance**2)

    def _vacant_for(self, prior: Prior, theirs: Identity, is_starting: Callable[[Member], bool]) -> Member | None:
        """With every track in use, the youngest gives way to an older one, so that all cameras keep the same."""
        if prior.belief is None:
            return None
        idle = [m for m in self.members if m not in self._identities and not (m.is_followed or is_starting(m))]
        if idle:
            member = min(idle, key=lambda member: member.forgotten_ns)
            return member if prior.stamp_ns >= member.forgotten_ns else None
        youngest = max(self._identities, key=lambda member: self._identities[member].birth, default=None)
        if youngest and self._identities[youngest].birth > theirs.birth:
            self._end(youngest, youngest.now_ns)
        return None

    def _merge(self, member: Member, theirs: Identity) -> None:
        own = self._identities.get(member)
        if (
            own is None
            or theirs.birth < own.birth
            or (theirs.birth == own.birth and (theirs.numbered_ns, -theirs.number) > (own.numbered_ns, -own.number))
        ):
            self._identities[member] = theirs

    def _give_numbers(self, now_ns: int) -> None:
        used: set[int] = set()
        waiting = []
        for member, own in sorted(self._identities.items(), key=lambda pair: pair[1].birth):
            if own.number < 0 or own.number in used:
                waiting.append(member)
            used.add(own.number)
        for member in waiting:
            free = [number for number in range(self.target.count) if number not in used]
            used.add(number := min(free, key=lambda each: self._preference(each, member, now_ns)))
            self._identities[member] = self._identities[member]._replace(number=number, numbered_ns=now_ns)

    def _preference(self, number: int, member: Member, now_ns: int) -> tuple[float, float]:
        """First the number of a track that could have got here since it ended, then the one that is longest unused."""
        ended_ns, motion = self._ended.get(number, (-(2**63), None))
        is_recent = member in self._last and now_ns - ended_ns < member.network.fusion.lost_after * 1e9
        if motion and is_recent and (distance := self._apart(member, (ended_ns, motion))) < SAME_GATE:
            return 0, distance
        return 1, ended_ns

    def _end(self, member: Member, now_ns: int) -> None:
        own, last = self._identities.pop(member, None), self._last.pop(member, (now_ns, None))
        if own and own.number >= 0:
            self._ended[own.number] = last
        member.forget()


def _sigmas(member: Member, motion: Belief) -> list[float]:
    """Along the axes of the position's covariance, the least first, over the distance to the cameras."""
    assessment, cameras = member.track.assessment, member.network.cameras.values()
    variances = np.abs(np.linalg.eigvalsh(motion.covariance[PLACE, PLACE] + assessment.calibration_covariance))
    # Of a track that is only hearsay, no ray has told which cameras see it.
    fixed = (math.dist(camera.position, motion.mean[PLACE]) for camera in cameras if not camera.robot)
    distance = assessment.distance or float(np.median(list(fixed) or [np.inf]))
    return list((np.sqrt(variances) / distance).tolist())
