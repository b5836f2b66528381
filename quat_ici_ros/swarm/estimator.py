"""One camera's estimators, one for each target."""

from collections.abc import Callable, Sequence, Sized
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from ..core.arrays import Floats, Ints
from ..core.corrections import Corrections
from ..core.lens import Lens
from ..core.swarm import Swarm
from ..core.values import MAX_RAYS_PER_VIEW, Estimate, LookAlikePrior, Prior, Rejection, Status
from ..estimator.intake import Numbers
from .corrections import best_informed
from .labelling.troubles import Troubles
from .member import Member
from .pool import OnLabels, Pool
from .roster import Roster
from .status import of_look_alikes, with_pool

if TYPE_CHECKING:
    from .labelling.labeller import Labeller

Keypoints = Sequence[int] | Ints
Pixels = Sequence[Sequence[float]] | Floats
Message = Prior | LookAlikePrior

MOST_WAITING = 65_536  # priors of look-alikes between two closes, which bounds memory


class SwarmEstimator:
    """Tracks every target for `camera` or, with `camera=None`, centrally. It is driven as an `Estimator` is.

    The targets share nothing but images. Each has its own estimator, which finds its faults and learns the cameras.
    """

    _member_type: Callable[..., Member] = Member

    def __init__(
        self,
        swarm: Swarm,
        camera: str | None,
        *,
        executor: Executor | None = None,
        on_labels: OnLabels | None = None,
    ) -> None:
        self.swarm, self.camera, self._on_labels = swarm, camera, on_labels
        kinds = {
            name: [self._member_type(network, camera, executor=executor) for _ in network.target.names]
            for name, network in swarm.networks.items()
        }
        self.named = {name: members[0] for name, members in kinds.items() if not members[0].target.count}
        self.rosters = {name: Roster(members, camera) for name, members in kinds.items() if name not in self.named}
        self._members = [member for members in kinds.values() for member in members]
        self._owners = {key: member for member in self.named.values() for key in member.ids}
        self._pool, self._troubles = Pool(swarm, camera), Troubles()
        takers: list[Member | Pool] = [*self.named.values(), self._pool]
        self._by_fingerprint = {each.network.fingerprint: each for each in takers}
        self._kinds = {swarm.networks[name].fingerprint: name for name in self.rosters}
        self._labeller: Labeller | None = None  # once there is a detection for it
        self._resets = self._waiting = 0
        self.is_behind = False  # a live node sets it, to put off costly searches
        self.sightings = dict.fromkeys(self.named, 0)  # by target: the images that held one of its ids
        if self.rosters:
            self._start_labelling()

    def add_imu(self, target: str, stamp_ns: int, angular_rate: Numbers, specific_force: Numbers) -> Rejection | None:
        return self.named[target].add_imu(stamp_ns, angular_rate, specific_force)

    def add_detections(
        self, stamp_ns: int, keypoints: Keypoints, pixels: Pixels, camera: str | None = None
    ) -> Rejection | None:
        """One image, with any targets in it. A keypoint of −1 is unlabelled."""
        try:
            is_anonymous = not self.swarm.anonymous_ids.isdisjoint(keypoints)
        except TypeError:
            is_anonymous = False
        count = len(keypoints) if isinstance(keypoints, Sized) else 0  # anything else is refused further on
        if is_anonymous or not self.named:
            self._start_labelling()
            if count > MAX_RAYS_PER_VIEW and (name := camera or self.camera):
                self._troubles.note_glints(name, count, MAX_RAYS_PER_VIEW, int(stamp_ns))
            return self._pool.add_detections(stamp_ns, keypoints, pixels, camera)
        if self.swarm.is_named:
            return self._add_labelled(stamp_ns, keypoints, pixels, camera)
        member = self._members[0]
        self.sightings[member.target.name] += count > 0
        return member.add_detections(stamp_ns, keypoints, pixels, camera)

    def add_robot_pose(
        self,
        stamp_ns: int,
        position: Numbers,
        orientation_xyzw: Numbers,
        covariance: Floats | None = None,
        camera: str | None = None,
    ) -> Rejection | None:
        takers = [*self.named.values(), *[self._pool] * bool(self._labeller)]
        refusals = [each.add_robot_pose(stamp_ns, position, orientation_xyzw, covariance, camera) for each in takers]
        return refusals[0]

    def add_prior(self, message: Message) -> Rejection | None:
        """Anything that a neighbour's `share` gave."""
        if isinstance(message, LookAlikePrior):
            return self._add_look_alike(message)
        if taker := self._taker(message.fingerprint):
            return taker.add_prior(message)
        return self.reject(Rejection.OTHER_NETWORK, f"{message.camera[:64]}: a target of its differs from ours")

    def knows(self, fingerprint: int) -> bool:
        return fingerprint in self._by_fingerprint or fingerprint in self._kinds

    def set_lens(self, lens: Lens, camera: str | None = None) -> None:
        for each in (*self._members, self._pool):
            each.set_lens(lens, camera)

    def reject(self, reason: Rejection, detail: str, target: str | None = None) -> Rejection:
        """Counts input that was refused before it got here: for one target, or else for all."""
        return (self.named[target] if target else self._counter).reject(reason, detail)

    def share(self, now_ns: int) -> list[Message]:
        """The messages of the newest epoch that has ended. Each stands alone, so a lost one costs no other."""
        messages: list[Message | None] = []
        if self._labeller:
            self._sort(now_ns)
            strays = self._pool.share(now_ns)
            messages.append(strays if strays and (strays.views or self.rosters) else None)
        messages += [member.share(now_ns) for member in self.named.values()]
        for roster in self.rosters.values():
            messages += [roster.message(m, prior) for m in roster.members if (prior := m.share(now_ns))]
        return [message for message in messages if message]

    def calibrate(self) -> None:
        for member in self._members:
            member.calibrate()

    def close(self, now_ns: int) -> dict[str, list[Estimate]]:
        """Closes every epoch that has ended. Returns the estimates by name, of those that have any."""
        if not self._labeller:
            return {name: own for name, member in self.named.items() if (own := member.close(now_ns))}
        self._sort(now_ns)
        labeller, end_ns = self._labeller, now_ns - now_ns % self.swarm.fusion.period_ns
        self._pool.close(now_ns)
        self._waiting = 0
        for roster in self.rosters.values():
            roster.pass_on(labeller.is_starting)
        labeller.search(end_ns, self.is_behind)
        closed = {member: member.close(now_ns) for member in self._members}
        labeller.review(end_ns)
        for roster in self.rosters.values():
            roster.review(end_ns, labeller.is_starting)
        return {name: closed[m] for name, m in self.published().items() if closed[m] and m.forgotten_ns < end_ns}

    def published(self) -> dict[str, Member]:
        """The estimators whose poses may be published now, by name."""
        return self.named | {name: m for roster in self.rosters.values() for name, m in roster.published().items()}

    def predict(self, name: str, stamp_ns: int | None = None) -> Estimate | None:
        member = self.named.get(name) or self.published().get(name)
        return member.predict(stamp_ns) if member else None

    def status(self) -> dict[str, Status]:
        """By the network file's name for each target. All look-alikes of a kind share one."""
        statuses = {name: member.status() for name, member in self.named.items()}
        pool = self._pool.status()
        statuses |= {name: of_look_alikes(roster, pool) for name, roster in self.rosters.items()}
        now_ns, networks = self._members[0].now_ns, self.swarm.networks
        return {
            name: with_pool(statuses[name], pool, *self._troubles.findings(name, now_ns), network)
            for name, network in networks.items()
        }

    @property
    def corrections(self) -> Corrections:
        """Of the cameras, as the target that knows them best has learnt them."""
        return best_informed(member.corrections for member in self._members)

    @property
    def _counter(self) -> Member | Pool:
        """Of what is no one target's."""
        return self._pool if self.swarm.is_named else self._members[0]

    def _taker(self, fingerprint: int) -> Member | Pool | None:
        if (taker := self._by_fingerprint.get(fingerprint)) is self._pool:
            self._start_labelling()
        return taker

    def _start_labelling(self) -> None:
        if self._labeller is None:
            from .labelling.labeller import Labeller  # with scipy, which labelled detections never load

            self._pool.wake(self._members[0])
            self._labeller = Labeller(self.swarm, self._members, self._troubles, self._on_labels)

    def _sort(self, now_ns: int) -> None:
        for member in self._members:
            member.follow_clock(now_ns)
        if (resets := self._pool.follow_clock(now_ns)) != self._resets:
            self._resets, self._labeller = resets, None
            self.rosters.update({name: Roster(roster.members, self.camera) for name, roster in self.rosters.items()})
            self._start_labelling()
        assert self._labeller is not None
        for blobs in self._pool.take_unsorted(now_ns - now_ns % self.swarm.fusion.period_ns):
            if (strays := self._labeller.sort(blobs)) and blobs.pixels is not None:
                self._pool.send(strays)

    def _add_labelled(
        self, stamp_ns: int, keypoints: Keypoints, pixels: Pixels, camera: str | None
    ) -> Rejection | None:
        """Each target gets its part of the image, even an empty one."""
        parts: dict[Member | None, tuple[list[int], list[Any]]] = {each: ([], []) for each in self.named.values()}
        name, refused = camera or self.camera, None
        try:
            rows = pixels if isinstance(pixels, Sequence) else pixels.tolist()
            for keypoint, pixel in zip(keypoints, rows, strict=True):
                ids, places = parts.setdefault(self._owners.get(keypoint), ([], []))
                ids.append(keypoint)
                places.append(pixel)
        except (AttributeError, TypeError, ValueError):
            return self.reject(Rejection.MALFORMED, f"{name}: there must be one pixel (u, v) for each keypoint")
        for member, (ids, places) in parts.items():
            if member is None:
                refused = self.reject(Rejection.UNKNOWN_KEYPOINT, f"{name}: no target has the keypoint {ids[0]}")
            else:
                refused = member.add_detections(stamp_ns, ids, places, camera) or refused
                self.sightings[member.target.name] += bool(ids)
        return refused

    def _add_look_alike(self, message: LookAlikePrior) -> Rejection | None:
        prior = message.prior
        if prior.fingerprint not in self._kinds:
            return self.reject(Rejection.OTHER_NETWORK, f"{prior.camera[:64]}: its look-alike differs from ours")
        roster = self.rosters[self._kinds[prior.fingerprint]]
        if refused := roster.members[0].check_prior(prior):
            return refused
        end_ns = prior.stamp_ns + self.swarm.fusion.period_ns
        if not (0 <= message.number < roster.target.count and max(message.born_ns, message.numbered_ns) <= end_ns):
            return self.reject(Rejection.OUT_OF_RANGE, f"{prior.camera}: its prior has an impossible number or birth")
        if self._waiting >= MOST_WAITING:
            return self.reject(Rejection.OVERSIZED, f"{prior.camera}: more than {MOST_WAITING} priors in one epoch")
        self._waiting += 1
        roster.hear(message)
        return None
