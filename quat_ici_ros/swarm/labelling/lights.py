"""Nameless points in space, followed through the rays that no target explains.

Each is a small constant-velocity filter, born where two cameras' rays meet. Most meetings are chance, so lights may
share rays while they compete, and only those that keep their own are confirmed. They are never published.
"""

import math
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.state import ATTITUDE_ERROR, POSITION_ERROR
from ...core.values import RAY_DIRECTION, RAY_KEYPOINT, Belief, View
from ...tracking.background import MOVED_GATES
from ...tracking.search.seeds import MIN_PARALLAX, SIMULTANEOUS_NS
from ...tracking.search.trials import MIN_RAYS
from ..motions import PLACE, coasted
from ..pool import Blobs
from .allowance import Allowance
from .matching import noises_of

GATE = 3.5**2  # tighter than a track's: a light that misses a ray loses little
RECENT_NS = 500_000_000  # over which lights are compared, and for which one may go without a second camera
MEMORY_NS, MOST_SIGHTINGS = 5_000_000_000, 1024  # enough motion to tell IMUs apart
SPEED_SIGMA, SPEED_SHARE = 1.0, 0.1  # of a new light: m/s, and its distance per second
VAGUEST = 0.1  # the position's sigma, over the distance, at which a light is given up
SHARED, SAME = 0.3, 0.7  # shares of its recent rays that better lights hold: in doubt, and a double
FIRM_CAMERAS = 3  # whose rays do not meet by chance
MOST_BIRTHS = 16  # in one image, which bounds the cost

Key = tuple[str, int, int]  # a ray: its camera, stamp and row


class Sighting(NamedTuple):
    blobs: Blobs
    row: int
    log_odds: float

    @property
    def key(self) -> Key:
        return self.blobs.camera, self.blobs.view.stamp_ns, self.row

    @property
    def image(self) -> tuple[str, int]:
        return self.blobs.camera, self.blobs.view.stamp_ns

    @property
    def stamp_ns(self) -> int:
        return self.blobs.view.stamp_ns


@dataclass(eq=False)
class Light:
    sightings: deque[Sighting]
    born_ns: int
    crossed_ns: int  # when another camera than the one before last saw it
    motion: Belief  # position and velocity, as of the last review
    recent: list[Sighting] = field(default_factory=list)
    is_confirmed: bool = False
    was_confirmed: bool = False
    is_firm: bool = False
    first_places: dict[str, list[float]] = field(default_factory=dict)  # by camera
    moved: set[str] = field(default_factory=set)  # the cameras in which it has left that place

    @property
    def has_moved(self) -> bool:
        return len(self.moved) >= 2

    def add(self, sighting: Sighting) -> None:
        camera, view, _ = sighting.blobs
        if self.sightings and self.sightings[-1].blobs.camera != camera:
            self.crossed_ns = max(self.crossed_ns, view.stamp_ns)
        self.sightings.append(sighting)
        if camera not in self.moved and not self.has_moved:
            # Its place as seen from where the camera is now, so that a robot's own motion does not count.
            direction, origin = view.rays[sighting.row, RAY_DIRECTION].tolist(), view.origin.tolist()
            if (first := self.first_places.get(camera)) is None:
                reach = math.dist(self.motion.mean[PLACE], origin)
                first = self.first_places[camera] = [a + reach * b for a, b in zip(origin, direction, strict=True)]
            sight = [there - here for there, here in zip(first, origin, strict=True)]
            length = math.hypot(*sight) or 1.0
            if math.dist([each / length for each in sight], direction) ** 2 > MOVED_GATES * GATE * view.noise:
                self.moved.add(camera)


class LightTracker:
    def __init__(self, acceleration_density: float, most: int, allowance: Allowance) -> None:
        self.lights: list[Light] = []
        self.now_ns, self._allowance = 0, allowance
        self._density, self._most = acceleration_density, most
        self._means: Floats = np.zeros((0, 6))
        self._covariances: Floats = np.zeros((0, 6, 6))
        self._last: dict[str, tuple[Blobs, list[set[Light]]]] = {}  # each camera's newest, and who took each ray

    def add(self, blobs: Blobs) -> None:
        self._advance(blobs.view.stamp_ns)
        takers: list[set[Light]] = [set() for _ in blobs.view.rays]
        if self.lights:
            for light, row, log_odds in self._update(blobs.view):
                light.add(Sighting(blobs, row, log_odds))
                takers[row].add(light)
        if partner := self._partner(blobs):
            self._give_birth(blobs, takers, *partner)
        self._last[blobs.camera] = blobs, takers

    def review(self, now_ns: int) -> list[Light]:
        """Ends the doubles and the starved. Returns the confirmed ones, the best first."""
        self._advance(now_ns)
        for light, mean, covariance in zip(self.lights, self._means, self._covariances, strict=True):
            while light.sightings and now_ns - light.sightings[0].stamp_ns > MEMORY_NS:
                light.sightings.popleft()
            light.recent = [each for each in light.sightings if now_ns - each.stamp_ns < RECENT_NS]
            light.motion = Belief(mean.copy(), covariance.copy())
        held: set[Key] = set()
        ended, ranked = set(), sorted(self.lights, key=lambda light: -sum(each.log_odds for each in light.recent))
        for light in ranked:
            keys = [each.key for each in light.recent]
            shared = sum(key in held for key in keys) / len(keys) if keys else 1.0
            if shared > SAME or now_ns - light.crossed_ns > RECENT_NS or _is_vague(light):
                ended.add(light)
                continue
            regulars = sum(count >= 2 for count in Counter(camera for camera, _, _ in keys).values())
            light.is_confirmed = shared <= SHARED and regulars >= 2 and len(keys) >= MIN_RAYS
            if light.is_confirmed and not light.was_confirmed:  # its first rays may have been something else's
                light.was_confirmed, light.first_places, light.moved = True, {}, set()
            light.is_firm = light.is_confirmed and regulars >= FIRM_CAMERAS
            if light.is_confirmed:
                held.update(keys)
        ranked = [light for light in ranked if light not in ended]
        self.remove(ended | set(ranked[self._most - MOST_BIRTHS :]))
        return [light for light in ranked if light.is_confirmed]

    def remove(self, lights: Collection[Light]) -> None:
        if lights:
            kept = [light not in lights for light in self.lights]
            self.lights = [light for light in self.lights if light not in lights]
            self._means, self._covariances = self._means[kept], self._covariances[kept]
            for light in lights:
                light.is_firm = False

    def _advance(self, stamp_ns: int) -> None:
        if stamp_ns > self.now_ns and self.lights:
            self._means, self._covariances = coasted(
                self._means, self._covariances, (stamp_ns - self.now_ns) * 1e-9, self._density
            )
        self.now_ns = max(stamp_ns, self.now_ns) if self.lights else stamp_ns

    def _update(self, view: View) -> list[tuple[Light, int, float]]:
        """Each light takes its nearest ray. An image that comes late is compared with where the light then was."""
        age_s = (view.stamp_ns - self.now_ns) * 1e-9
        to_place = np.concatenate([np.eye(3), age_s * np.eye(3)], axis=1)
        offsets = self._means @ to_place.T - view.origin
        ranges = np.sqrt(np.einsum("ki,ki->k", offsets, offsets)) + 1e-9
        axes = offsets / ranges[:, None]
        # Residuals are in space, across the line of sight. The noise fills the third axis, which says nothing.
        H = (np.eye(3) - axes[:, :, None] * axes[:, None]) / ranges[:, None, None] @ to_place
        noise = self._noise_of(view, ranges) + self._density**2 * abs(age_s) ** 3 / 3 / ranges**2
        spread = self._covariances @ H.swapaxes(1, 2)
        S = H @ spread + noise[:, None, None] * np.eye(3)
        information, residuals = np.linalg.inv(S), view.rays[:, RAY_DIRECTION] - axes[:, None]
        distances = np.einsum("kmi,kmi->km", residuals @ information, residuals)
        rows = distances.argmin(axis=1)
        hit = np.flatnonzero(distances.min(axis=1) < GATE)
        rows, gains = rows[hit], spread[hit] @ information[hit]
        self._means[hit] += (gains @ residuals[hit, rows][..., None])[..., 0]
        after = self._covariances[hit] - gains @ spread[hit].swapaxes(1, 2)
        self._covariances[hit] = (after + after.swapaxes(1, 2)) / 2
        areas = 2 * np.pi * np.sqrt(np.linalg.det(S[hit]) / noise[hit])
        log_odds = -distances[hit, rows] / 2 - np.log(areas * len(view.rays))
        return list(zip([self.lights[index] for index in hit], rows.tolist(), log_odds.tolist(), strict=True))

    def _partner(self, blobs: Blobs) -> tuple[Blobs, list[set[Light]]] | None:
        """The image of another camera that is nearest in time. Equals take turns, as the oldest entry goes first."""
        stamp_ns = blobs.view.stamp_ns
        others = [
            (abs(stamp_ns - other.view.stamp_ns), camera)
            for camera, (other, takers) in self._last.items()
            if camera != blobs.camera and _free(takers).any()
        ]
        apart_ns, camera = min(others, key=lambda pair: pair[0], default=(math.inf, ""))
        if apart_ns > SIMULTANEOUS_NS:
            return None
        self._last[camera] = partner = self._last.pop(camera)
        return partner

    def _give_birth(self, blobs: Blobs, takers: list[set[Light]], other: Blobs, its_takers: list[set[Light]]) -> None:
        rows, its_rows = np.flatnonzero(_free(takers)), np.flatnonzero(_free(its_takers))
        if not len(rows) or (room := min(self._most - len(self.lights), MOST_BIRTHS)) <= 0:
            return
        here, there = blobs.view, other.view
        a, b, base = here.rays[rows, RAY_DIRECTION], there.rays[its_rows, RAY_DIRECTION], there.origin - here.origin
        cosines = a @ b.T
        sines = np.maximum(1 - cosines**2, 1e-12)
        near = ((a @ base)[:, None] - cosines * (b @ base)) / sines
        far = (cosines * (a @ base)[:, None] - b @ base) / sines
        places = here.origin + near[..., None] * a[:, None]
        misses = np.sum((places - there.origin - far[..., None] * b) ** 2, axis=2)
        speeds = SPEED_SIGMA + SPEED_SHARE * np.abs(near)
        variances = self._noise_of(here, near) * near**2 + self._noise_of(there, far) * far**2
        variances += (speeds * (here.stamp_ns - there.stamp_ns) * 1e-9) ** 2
        is_met = (near > 0) & (far > 0) & (sines > MIN_PARALLAX**2) & (misses < GATE / 2 * variances)
        pairs = sorted(np.argwhere(is_met).tolist(), key=lambda pair: misses[pair[0], pair[1]])
        for i, j in [(i, j) for i, j in pairs if not takers[rows[i]] & its_takers[its_rows[j]]][:room]:
            # Along this image's ray the other's error counts, and across it this one's own.
            along = np.outer(a[i], a[i])
            covariance = np.diag([0.0] * 3 + [speeds[i, j] ** 2] * 3)
            covariance[PLACE, PLACE] = variances[i, j] / sines[i, j] * along
            covariance[PLACE, PLACE] += self._noise_of(here, near[i, j]) * near[i, j] ** 2 * (np.eye(3) - along)
            age_s = (self.now_ns - here.stamp_ns) * 1e-9
            motion = coasted(np.r_[places[i, j], 0, 0, 0], covariance, age_s, self._density)
            light = Light(deque(maxlen=MOST_SIGHTINGS), here.stamp_ns, here.stamp_ns, motion)
            for source, row, its in ((other, its_rows[j], its_takers), (blobs, rows[i], takers)):
                light.add(Sighting(source, int(row), 0.0))
                its[row].add(light)
            self.lights.append(light)
            self._means = np.concatenate([self._means, motion.mean[None]])
            self._covariances = np.concatenate([self._covariances, motion.covariance[None]])

    def _noise_of(self, view: View, ranges: Floats) -> Floats:
        """In rad² per axis, with the camera's error."""
        variance, shift = float(noises_of(view).mean()) + self._allowance.variance, view.clock_variance * SPEED_SIGMA**2
        if view.pose_covariance is not None:
            declared = view.pose_covariance.diagonal()
            variance, shift = variance + declared[ATTITUDE_ERROR].mean(), shift + declared[POSITION_ERROR].mean()
        return np.asarray(variance + shift / (ranges**2 + 1e-12))


def _free(takers: list[set[Light]]) -> Flags:
    return np.array([not any(light.is_firm for light in lights) for lights in takers])


def _is_vague(light: Light) -> bool:
    mean, covariance = light.motion
    distance = math.dist(mean[PLACE], light.recent[-1].blobs.view.origin)
    return bool(covariance[PLACE, PLACE].trace() > (VAGUEST * distance) ** 2)


def accompanied_share(lights: Collection[Light], reach: float) -> float:
    """Of their recent sightings, those with a stray within `reach` metres that is none of theirs."""
    own, accompanied = {each.key for light in lights for each in light.recent}, []
    for light in lights:
        for (camera, view, _), row, _ in light.recent:
            directions, distance = view.rays[:, RAY_DIRECTION], math.dist(light.motion.mean[PLACE], view.origin)
            apart = np.linalg.norm(directions - directions[row], axis=1) * distance
            near = np.flatnonzero(apart < reach).tolist()
            accompanied.append(any((camera, view.stamp_ns, other) not in own for other in near))
    return sum(accompanied) / max(len(accompanied), 1)


def views_of(sightings: Collection[Sighting]) -> dict[str, list[View]]:
    """By camera, with each ray as the keypoint 0's."""
    views: dict[str, list[View]] = {}
    for (camera, view, _), row, _ in sorted(sightings, key=lambda each: each.stamp_ns):
        rays = view.rays[[row]]
        rays[:, RAY_KEYPOINT] = 0
        views.setdefault(camera, []).append(view._replace(rays=rays))
    return views
