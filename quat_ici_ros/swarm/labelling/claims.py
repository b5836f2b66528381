"""What the targets that are being tracked take out of an image."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.network import UNLABELLED
from ...core.values import RAY_KEYPOINT
from ...tracking.background import MOVED_GATES
from ...tracking.search.trials import MIN_VIEWS
from ..member import Expectation, Member
from ..pool import Blobs
from .allowance import Allowance
from .assignment import IMPOSSIBLE, Match, assign, match, noises_of

LAMP_SIGMAS = 3.0  # of pixel noise: a lamp bids for its detection as a prediction of this width would
VAGUEST = 0.015  # rad: a prediction beyond this may have any target in its gate
KNOCK_VARIANCE = math.radians(3) ** 2
PATTERN = 3  # keypoints that are off by the same show a body, wherever it is
REPEAT_NS = 300_000_000  # within which a near miss must come again


class Claims:
    """Of one image."""

    def __init__(self, blobs: Blobs, is_lamp: Flags) -> None:
        self.blobs, self.is_lamp = blobs, is_lamp
        self.keypoints: dict[Member, dict[int, int]] = {}  # by row
        self.is_free: Flags = np.ones(len(is_lamp), dtype=bool)
        strangers = math.log(max(int(np.count_nonzero(~is_lamp)), 1))  # an image spans about a steradian
        self._densities = np.where(is_lamp, -np.log(2 * np.pi * LAMP_SIGMAS**2 * noises_of(blobs.view)), strangers)

    def add(self, member: Member, row: int, keypoint: int) -> None:
        self.keypoints.setdefault(member, {})[row] = keypoint
        self.is_free[row] = False

    @property
    def is_explained(self) -> Flags:
        """By a target that is surely no lamp."""
        flags = ~self.is_free
        for member, keypoints in self.keypoints.items():
            if member.may_be_a_lamp:
                flags[list(keypoints)] = False
        return flags

    def log_densities(self, open_to_bids: Flags) -> Floats:
        """Of what else each detection may be, per steradian."""
        return np.where(open_to_bids, self._densities, np.inf)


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

    def claim(self, claims: Claims, risks: Risks) -> None:
        expectations, matches = self._expectations(claims.blobs), {}
        densities = claims.log_densities(claims.is_free)
        for member, expected in expectations.items():
            own = claims.log_densities(claims.is_free > claims.is_lamp) if member.may_be_a_lamp else densities
            found = match(expected, own, self._gate)
            if found and (found.sigma < VAGUEST or self._is_unmistakable(member, found, risks)):
                matches[member] = found
        if matches:
            _settle(claims, matches)
        for member, expected in expectations.items():
            if member not in matches and member not in claims.keypoints and (claims.is_free > claims.is_lamp).any():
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

    def _is_unmistakable(self, member: Member, found: Match, risks: Risks) -> bool:
        return found.agreeing >= PATTERN if member in self._distinct else not risks.some_missing

    def _claim_far(self, claims: Claims, member: Member, expected: Expectation, risks: Risks) -> None:
        """A knocked camera or a wrong track must still get its rays, or nothing would find the fault."""
        found = match(expected, claims.log_densities(claims.is_free > claims.is_lamp), self._gate, KNOCK_VARIANCE)
        if found is None or found.sigma > VAGUEST:
            return
        odds = _allowed(found.odds, [(member, keypoint) for keypoint in member.ids], claims)
        if not (sure := assign(odds, range(len(odds)))[0]):
            return
        is_unmistakable, miss = self._is_unmistakable(member, found, risks), self._note_miss(member, claims, found)
        is_near = miss.images >= MIN_VIEWS
        if (is_unmistakable and (is_near or found.agreeing >= PATTERN)) or (
            miss.follows and member.is_triangulated and not risks.stranger_flies
        ):
            for index, row in sure:
                claims.add(member, row, member.ids[index])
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


def _settle(claims: Claims, matches: Mapping[Member, Match]) -> None:
    bidders = [(member, keypoint) for member in matches for keypoint in member.ids]
    odds = _allowed(np.concatenate([found.odds for found in matches.values()]), bidders, claims)
    # With no orientation, a target's keypoints are all one to its filter.
    meanings = [at if m.geometry.oriented else at - m.ids.index(key) for at, (m, key) in enumerate(bidders)]
    sure, doubted = assign(odds, meanings)
    for index, row in sure:
        claims.add(bidders[index][0], row, bidders[index][1])
    claims.is_free[doubted] = False


def _allowed(odds: Floats, bidders: Sequence[tuple[Member, int]], claims: Claims) -> Floats:
    """A detection that names a keypoint is no other, and a keypoint that the detector has named needs no second."""
    ids = claims.blobs.view.rays[:, RAY_KEYPOINT]
    if ids.max() == UNLABELLED:
        return odds
    wanted = np.array([key if key not in claims.keypoints.get(m, {}).values() else np.nan for m, key in bidders])
    return np.where((wanted[:, None] == ids) | ((ids == UNLABELLED) & ~np.isnan(wanted)[:, None]), odds, IMPOSSIBLE)
