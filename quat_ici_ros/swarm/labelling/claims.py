"""What the targets that are being tracked take out of an image."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.network import UNLABELLED
from ...core.values import RAY_DIRECTION, RAY_KEYPOINT
from ...tracking import witness
from ...tracking.background import MOVED_GATES
from ...tracking.search.trials import MIN_VIEWS
from ..member import Expectation, Member
from ..pool import Blobs
from .allowance import Allowance
from .assignment import assign
from .matching import Match, Odds, match, noises_of

LAMP_SIGMAS = 3.0  # of pixel noise: a lamp bids for its detection as a prediction of this width would
VAGUEST = 0.015  # rad: a prediction beyond this may have any target in its gate
KNOCK_VARIANCE = math.radians(3) ** 2
PATTERN = 3  # keypoints that are off by the same show a body, wherever it is
REPEAT_NS = 300_000_000  # within which a near miss must come again
KEYPOINT_DOUBT, MOST_KEYPOINT_DOUBT = 2 * witness.LIMIT, 3 * witness.LIMIT  # eight images refute it
RARELY = 1 / 3  # of the sightings of a body's best seen keypoint: one that has fewer fits by chance, if at all

Label = tuple[Member, int, int]  # with a row and a keypoint


class Claims:
    """Of one image. The lists have an entry for each detection."""

    def __init__(self, blobs: Blobs, is_lamp: list[bool]) -> None:
        self.blobs, self.is_lamp, self.is_free = blobs, is_lamp, [True] * len(is_lamp)
        self.ids, self.noises = blobs.view.rays[:, RAY_KEYPOINT].tolist(), noises_of(blobs.view).tolist()
        self.keypoints: dict[Member, dict[int, int]] = {}  # by row

    def add(self, member: Member, row: int, keypoint: int) -> None:
        self.keypoints.setdefault(member, {})[row] = keypoint
        self.is_free[row] = False

    @property
    def strays(self) -> list[int]:
        """The rows that are no target's and no lamp."""
        return [row for row, is_free in enumerate(self.is_free) if is_free and not self.is_lamp[row]]

    @property
    def is_explained(self) -> list[bool]:
        """By a target that is surely no lamp."""
        doubtful = {row for member, rows in self.keypoints.items() if member.may_be_a_lamp for row in rows}
        return [not is_free and row not in doubtful for row, is_free in enumerate(self.is_free)]

    def log_densities(self, with_lamps: bool) -> list[float]:
        """Of what else each detection may be, per steradian. Infinite for one that is not open to bids."""
        strangers = math.log(max(self.is_lamp.count(False), 1))  # an image spans about a steradian
        return [
            (-math.log(2 * math.pi * LAMP_SIGMAS**2 * noise) if is_lamp else strangers)
            if is_free and (with_lamps or not is_lamp)
            else math.inf
            for is_free, is_lamp, noise in zip(self.is_free, self.is_lamp, self.noises, strict=True)
        ]

    def allows(self, member: Member, keypoint: int, row: int) -> bool:
        """A detection that names a keypoint is no other, and a keypoint that the detector has named needs no second."""
        is_named = member in self.keypoints and keypoint in self.keypoints[member].values()
        return self.ids[row] in (UNLABELLED, keypoint) and not is_named


class Risks(NamedTuple):
    """Of taking one target for another."""

    some_missing: bool  # a target has no track, so it may be anywhere
    stranger_flies: bool  # a light that has no name is moving about


class NearMiss(NamedTuple):
    """Of a camera whose detection lies outside the gate of a target that it otherwise does not see."""

    stamp_ns: int
    offset: Floats
    first_offset: Floats
    first_direction: Floats  # of the prediction
    images: int = 1  # in a row
    follows: bool = False  # the offset has stayed while the prediction moved


class Claimant:
    def __init__(self, members: Sequence[Member], distinct: set[Member], gate: float, allowance: Allowance) -> None:
        """The `distinct` ones have a shape that no other has."""
        self._members, self._distinct, self._gate, self._allowance = members, distinct, gate, allowance
        self._near_misses: dict[tuple[Member, str], NearMiss] = {}
        self._doubts: dict[Member, float] = {}
        self._keypoint_doubts: dict[tuple[Member, int], float] = {}  # they outlive a track, which may come back
        self._refuted: set[Member] = set()

    def take_refuted(self) -> set[Member]:
        """The bodies whose tracks have explained too little of the lights about them."""
        refuted, self._refuted = self._refuted, set()
        return refuted

    def claim(self, claims: Claims, risks: Risks) -> None:
        expectations, matches = self._expectations(claims.blobs), {}
        self._doubts = {member: doubt for member, doubt in self._doubts.items() if member.is_followed}
        densities = claims.log_densities(with_lamps=True)
        for member, expected in expectations.items():
            own = claims.log_densities(with_lamps=False) if member.may_be_a_lamp else densities
            found = match(expected, claims.noises, own, self._gate)
            if found and (found.sigma < VAGUEST or self._is_unmistakable(member, found, risks)):
                matches[member] = found
        for member in [each for each, found in matches.items() if found.agreeing < PATTERN <= len(each.ids)]:
            if whole := self._shifted_pattern(claims, member, expectations[member], matches, risks):
                matches[member] = whole
        labels = _settle(claims, matches)
        refuted = {m for m in matches if len(m.ids) > 1 and self._is_refuted(claims, m, expectations[m], labels)}
        for label in labels:
            if label[0] not in refuted:
                claims.add(*label)
        for member, expected in expectations.items():
            if member not in matches and member not in claims.keypoints and claims.strays:
                self._claim_far(claims, member, expected, risks)

    def _expectations(self, blobs: Blobs) -> dict[Member, Expectation]:
        """A neighbour has taken out of its image what belongs to the targets that it tracks."""
        camera, view, pixels = blobs
        members = [member for member in self._members if member.is_followed]
        if pixels is None:
            members = [m for m in members if not (m.is_tracked_by(camera) or m.has_view(camera, view.stamp_ns))]
        # A ghost's own record would excuse whatever its rays miss by, and nothing else exposes a look-alike's.
        most = {member: self._allowance.variance if member.target.count else math.inf for member in members}
        return {member: found for member in members if (found := member.expect(camera, view, most[member]))}

    def _shifted_pattern(
        self, claims: Claims, member: Member, expected: Expectation, matches: Mapping[Member, Match], risks: Risks
    ) -> Match | None:
        """A track that is off by the distance between two keypoints finds one of them, and would stay off."""
        densities = claims.log_densities(with_lamps=False)
        for row in {row for other, found in matches.items() if other is not member for _, row in found.odds}:
            densities[row] = math.inf
        if sum(each < math.inf for each in densities) < PATTERN:
            return None
        found = match(expected, claims.noises, densities, self._gate, KNOCK_VARIANCE)
        return found if found and found.agreeing >= PATTERN and self._is_unmistakable(member, found, risks) else None

    def _is_refuted(self, claims: Claims, member: Member, expected: Expectation, labels: Sequence[Label]) -> bool:
        """Labels that a track has picked always fit it. What speaks against it are strays beside unseen keypoints."""
        passed = [keypoint for owner, _, keypoint in labels if owner is member]
        unseen, view = {*member.ids} - {*passed, *claims.keypoints.get(member, {}).values()}, claims.blobs.view
        near, rows = 0, list({*claims.strays} - {row for _, row, _ in labels})
        if unseen and rows:
            centre = expected.points.mean(axis=0) - view.origin
            apart = np.linalg.norm(view.rays[rows, RAY_DIRECTION] * math.hypot(*centre) - centre, axis=1)
            near = min(len(unseen), int(np.count_nonzero(apart < 2 * member.geometry.radius)))
        self._doubts[member] = doubt = witness.doubt_after(self._doubts.get(member, 0.0), len(passed), near)
        is_refuted = doubt > witness.LIMIT or self._is_turned_over(member, unseen, near > 0)
        if is_refuted:
            member.withhold(REPEAT_NS)  # since the neighbours may hand the same track back
            self._refuted.add(member)
        return is_refuted

    def _is_turned_over(self, member: Member, unseen: set[int], has_stray: bool) -> bool:
        """Turned over, a body may still fit most of its lights. Then one keypoint keeps missing, beside a stray.

        A hidden keypoint beside a glint looks the same from here, but other cameras see it. An IMU knows of a turn.
        """
        if not member.geometry.oriented or (member.geometry.inertial and member.uses_imu):
            return False
        doubts = self._keypoint_doubts
        for keypoint in member.ids:
            key, is_seen = (member, keypoint), keypoint not in unseen
            is_missed = has_stray and not is_seen
            doubts[key] = witness.doubt_after(doubts.get(key, 0.0), is_seen, is_missed, MOST_KEYPOINT_DOUBT)
        doubted = [keypoint for keypoint in unseen if has_stray and doubts[member, keypoint] > KEYPOINT_DOUBT]
        if not doubted:
            return False
        counts = member.sighting_counts(REPEAT_NS)
        return min(counts[keypoint] for keypoint in doubted) < RARELY * max(counts.values(), default=0)

    def _is_unmistakable(self, member: Member, found: Match, risks: Risks) -> bool:
        return found.agreeing >= PATTERN if member in self._distinct else not risks.some_missing

    def _claim_far(self, claims: Claims, member: Member, expected: Expectation, risks: Risks) -> None:
        """A knocked camera or a wrong track must still get its rays, or nothing would find the fault."""
        found = match(expected, claims.noises, claims.log_densities(with_lamps=False), self._gate, KNOCK_VARIANCE)
        if found is None or found.sigma > VAGUEST or not (sure := _settle(claims, {member: found})):
            return
        is_unmistakable, miss = self._is_unmistakable(member, found, risks), self._note_miss(member, claims, found)
        is_near = miss.images >= MIN_VIEWS
        if (is_unmistakable and (is_near or found.agreeing >= PATTERN)) or (
            miss.follows and member.is_triangulated and not risks.stranger_flies
        ):
            for label in sure:
                claims.add(*label)
        elif is_near and not member.is_triangulated and not member.target.count:
            member.withhold(REPEAT_NS)

    def _note_miss(self, member: Member, claims: Claims, found: Match) -> NearMiss:
        """False detections do not miss by about the same twice, and only the target follows its own prediction."""
        (camera, view, _), offset = claims.blobs, found.offset
        noise, size = math.sqrt(2 * self._gate * view.noise), math.hypot(*offset)
        new, old = NearMiss(view.stamp_ns, offset, offset, found.direction), self._near_misses.get((member, camera))
        if old and abs(view.stamp_ns - old.stamp_ns) < REPEAT_NS and math.dist(offset, old.offset) < noise + size / 4:
            new = new._replace(images=old.images + 1)
            swept, reach = math.dist(found.direction, old.first_direction), noise + size / 20
            if math.dist(offset, old.first_offset) < reach + swept / 10:
                follows = old.follows or swept > MOVED_GATES * reach
                new = old._replace(stamp_ns=new.stamp_ns, offset=offset, images=new.images, follows=follows)
        self._near_misses[member, camera] = new
        return new


def _settle(claims: Claims, matches: Mapping[Member, Match]) -> list[Label]:
    """The sure labels. Detections in doubt are closed to all."""
    bidders: list[tuple[Member, int]] = []
    meanings: list[int] = []
    odds: Odds = {}
    for member, found in matches.items():
        first, ids = len(bidders), member.ids
        odds |= {
            (first + k, row): value for (k, row), value in found.odds.items() if claims.allows(member, ids[k], row)
        }
        bidders += [(member, keypoint) for keypoint in ids]
        # With no orientation, a target's keypoints are all one to its filter.
        meanings += range(first, len(bidders)) if member.geometry.oriented else [first] * len(ids)
    sure, doubted = assign(odds, meanings)
    for row in doubted:
        claims.is_free[row] = False
    return [(bidders[bidder][0], row, bidders[bidder][1]) for bidder, row in sure]
