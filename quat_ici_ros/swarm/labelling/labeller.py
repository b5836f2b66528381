"""One estimator's labelling: its tracks claim what they predict, and the rest is searched for the missing targets."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ...core.swarm import Swarm
from ...core.values import RAY_KEYPOINT, View
from ..member import Member
from ..motions import PLACE, SAME_GATE, separation
from ..pool import Blobs, OnLabels
from .allowance import Allowance
from .claims import Claimant, Claims, Risks
from .identification import Identifier, Naming
from .lamps import Lamps
from .lights import MOST_BIRTHS, RECENT_NS, Light, LightTracker
from .shapes import twins_of, unlabelled_targets
from .troubles import Troubles

MOST_STRAYS = 32  # in one image, beside the lamps and the keypoints of missing targets
# Lamps are searched too for one second in four, at the same time everywhere: a body at rest may be among them.
BURST_NS, BURST_EVERY_NS = 1_000_000_000, 4_000_000_000
HANDOVER_NS = 1_000_000_000  # that a named light's estimator has to start its track
GUESSED_NS = 2_000_000_000  # for so long after its last label, a track rests on this labeller


class Handover(NamedTuple):
    keypoints: Mapping[Light, int]
    began_ns: int


class Labeller:
    def __init__(self, swarm: Swarm, members: Sequence[Member], troubles: Troubles, on_labels: OnLabels | None) -> None:
        """`on_labels` is told of each part of this estimator's own images that a target was given by it."""
        targets, twins, gate = unlabelled_targets(swarm), twins_of(swarm), swarm.fusion.gate_sigmas**2
        self._troubles, self._on_labels = troubles, on_labels
        self._owners = {key: member for member in members if not member.target.count for key in member.ids}
        self._members = [member for member in members if member.target.name in twins]
        self._distinct = {m for m in self._members if len(m.ids) > 1 and not (m.target.count or twins[m.target.name])}
        self._allowance, self._period_s = Allowance(), 1 / swarm.fusion.rate_hz
        self._claimant = Claimant(self._members, self._distinct, gate, self._allowance)
        self._lamps = {name: Lamps(gate) for name, camera in swarm.cameras.items() if not camera.robot}
        agility = max((target.acceleration_noise_density for target in targets), default=1.0)
        most = 2 * sum(len(member.ids) for member in self._members) + 3 * MOST_BIRTHS
        self._lights = LightTracker(agility, most, self._allowance)
        self._identifier = Identifier(swarm)
        self._has_look_alikes = any(target.count for target in targets)
        self._nameless: list[Light] = []
        self._strays: list[Blobs] = []
        self._handovers: dict[Member, Handover] = {}
        self._guessed_ns: dict[Member, int] = {}

    def is_starting(self, member: Member) -> bool:
        return member in self._handovers

    def sort(self, blobs: Blobs) -> View | None:
        """Gives each target its part of an image. Returns the rays that no target explains, for the neighbours."""
        camera, view, pixels = blobs
        lamps = None if pixels is None else self._lamps.get(camera)
        spots, is_lamp = lamps.find(view) if lamps else ([], [False] * len(view.rays))
        claims, missing = Claims(blobs, is_lamp), self._missing()
        for row, keypoint in enumerate(claims.ids):
            if keypoint in self._owners:
                claims.add(self._owners[keypoint], row, keypoint)
        named = set(claims.keypoints)
        self._claimant.claim(claims, Risks(bool(missing), any(light.has_moved for light in self._nameless)))
        self._guessed_ns |= dict.fromkeys(claims.keypoints.keys() - named, view.stamp_ns)
        for member, keypoints in claims.keypoints.items():
            self._give(member, blobs, keypoints, send=pixels is not None)
        if lamps:
            lamps.learn(view, spots, claims.is_explained)
        return self._keep_strays(claims, missing)

    def search(self, now_ns: int, is_behind: bool = False) -> None:
        """Before the members close their epochs: starts those that the strays prove to be."""
        strays, self._strays = self._strays, []
        self._identifier.note_time(now_ns)
        for blobs in sorted(strays, key=lambda each: (each.view.stamp_ns, each.camera)):
            self._lights.add(blobs)
        confirmed = self._lights.review(now_ns) if self._lights.lights else []
        self._nameless = [light for light in confirmed if not (self._is_handed([light]) or self._is_a_track(light))]
        idle = sorted((m for m in self._missing() if m not in self._handovers), key=lambda m: m.forgotten_ns)
        if self._nameless and idle:
            kinds = {member.target.name: member for member in reversed(idle)}
            for naming in self._identifier.identify(self._nameless, list(kinds.values()), now_ns, is_behind):
                self._begin(naming, idle, now_ns)
        self._troubles.note_search(self._nameless, self._members, self._identifier.ambiguous_ns, now_ns)
        for member, handover in self._handovers.items():
            self._hand_over(member, handover, now_ns)

    def review(self, now_ns: int) -> None:
        """After the members have closed."""
        self._allowance.learn(self._members, now_ns, self._period_s)
        for member, handover in list(self._handovers.items()):
            if member.is_followed or now_ns - handover.began_ns > HANDOVER_NS:
                self._lights.remove(self._handovers.pop(member).keypoints)
        for member in self._claimant.take_refuted():
            member.forget()
        for member, guessed_ns in self._guessed_ns.items():
            # Only its IMU vouches for its name, and a swap would look just like this.
            if not member.track.dynamics.imu_used and member not in self._distinct and now_ns - guessed_ns < GUESSED_NS:
                member.forget()

    def _missing(self) -> list[Member]:
        return [member for member in self._members if not member.is_followed]

    def _keep_strays(self, claims: Claims, missing: Sequence[Member]) -> View | None:
        (camera, view, pixels), rows = claims.blobs, claims.strays
        room = MOST_STRAYS + sum(len(member.ids) for member in missing)
        if len(rows) > room:
            if pixels is not None:
                self._troubles.note_glints(camera, len(rows), room, view.stamp_ns)
            return None
        is_burst = view.stamp_ns % BURST_EVERY_NS < BURST_NS and any(len(member.ids) > 1 for member in missing)
        if is_burst and sum(claims.is_free) <= room:
            rows = [row for row, is_free in enumerate(claims.is_free) if is_free]
        if not rows:
            return None
        strays = claims.blobs.take(rows)
        if missing or self._has_look_alikes:
            self._strays.append(strays)
        return strays.view

    def _is_handed(self, lights: Collection[Light]) -> bool:
        return any(light in handover.keypoints for handover in self._handovers.values() for light in lights)

    def _is_a_track(self, light: Light) -> bool:
        """Rays reach the lights while a track is new, or in doubt."""
        for member in self._members:
            if motion := member.motion_at(self._lights.now_ns):
                slack = member.geometry.scatter
                is_near = math.dist(motion.mean[PLACE], light.motion.mean[PLACE]) ** 2 < 3 * slack
                if is_near or (not slack and separation(motion, light.motion) < SAME_GATE):
                    return True
        return False

    def _begin(self, naming: Naming, idle: list[Member], now_ns: int) -> None:
        member = next((each for each in idle if each.target.name == naming.member.target.name), None)
        if member and not self._is_handed(naming.keypoints):
            idle.remove(member)
            self._handovers[member] = Handover(naming.keypoints, now_ns)

    def _hand_over(self, member: Member, handover: Handover, now_ns: int) -> None:
        """The target's own search starts the track from these rays, and tests them once more."""
        images: dict[tuple[str, int], tuple[Blobs, dict[int, int]]] = {}
        holders = Counter(sighting.key for light in handover.keypoints for sighting in light.recent)
        for light, keypoint in handover.keypoints.items():
            for sighting in light.recent:
                if holders[sighting.key] == 1:  # one wrong label among a track's first rays can spoil it
                    images.setdefault(sighting.image, (sighting.blobs, {}))[1][sighting.row] = keypoint
        span_ns = min(RECENT_NS, round(member.network.fusion.history * 1e9) // 2)
        for (camera, stamp_ns), (blobs, keypoints) in images.items():
            is_wanted = now_ns - stamp_ns < span_ns and stamp_ns >= member.forgotten_ns
            if is_wanted and not member.has_view(camera, stamp_ns):
                self._give(member, blobs, keypoints, send=False)
        self._guessed_ns[member] = now_ns

    def _give(self, member: Member, blobs: Blobs, keypoints: Mapping[int, int], send: bool) -> None:
        rows = sorted(keypoints, key=keypoints.__getitem__)
        own = blobs.take(rows)
        guessed = [at for at, key in enumerate(own.view.rays[:, RAY_KEYPOINT].tolist()) if key not in self._owners]
        own.view.rays[:, RAY_KEYPOINT] = [keypoints[row] for row in rows]
        if not member.add_view(own.camera, own.view, send) and self._on_labels and own.pixels is not None:
            self._on_labels(member, own if len(guessed) == len(rows) else own.take(guessed))
