"""Estimators with no camera. They hear the cameras' priors, and send nothing back."""

from collections.abc import Collection
from concurrent.futures import Executor
from dataclasses import replace

from ..core.arrays import Floats
from ..core.errors import InputError
from ..core.findings import Finding
from ..core.network import ONBOARD, BaseLink, Network
from ..core.swarm import Swarm
from ..core.values import Estimate, LookAlikePrior, Prior, Rejection, Status, TrackState
from ..sensors.imu import HOLD_NS, newest_rate
from ..swarm.estimator import Message, SwarmEstimator
from ..swarm.member import Member
from ..swarm.pool import pool_network
from ..tracking.track import LONG_AGO_NS, Track
from .base_link import at_base_link

# How long a camera's word holds. One link that carries half the priors is silent for ten epochs once in a thousand.
VOUCHED_NS, VOUCHED_EPOCHS = 500_000_000, 10


class VehicleEstimator(Member):
    """An `Estimator` for the vehicle itself, whose estimates are of the target's `base_link`.

    It gives a pose only while some camera vouches for one, by sharing its belief. The cameras know what it cannot:
    whether an unlabelled light is really this vehicle, and what their own images show that was not sent.
    """

    def __init__(self, network: Network, camera: str | None = ONBOARD, *, executor: Executor | None = None) -> None:
        if ONBOARD in map(str.lower, network.cameras):
            raise InputError(f"a camera is called '{ONBOARD}', as the vehicle's own estimator is. Rename that camera.")
        self._vouched_ns = max(
            VOUCHED_NS, min(VOUCHED_EPOCHS * network.fusion.period_ns, network.fusion.lost_after * 1e9)
        )
        self._newest_prior_ns: dict[str, int] = {}  # by camera
        self._vouching_ns: dict[str, int] = {}  # when that came, if it held a belief
        super().__init__(network, camera, executor=executor)

    def add_prior(self, prior: Prior) -> Rejection | None:
        if refused := super().add_prior(prior):
            return refused
        if prior.stamp_ns >= self._newest_prior_ns.get(prior.camera, LONG_AGO_NS):
            self._newest_prior_ns[prior.camera] = prior.stamp_ns
            if prior.belief is None:
                self._vouching_ns.pop(prior.camera, None)
            else:
                self._vouching_ns[prior.camera] = self.now_ns + self._period_ns
        return None

    @property
    def state(self) -> TrackState:
        state = super().state
        return TrackState.LOST if state is TrackState.TRACKING and not self._is_vouched(self.now_ns) else state

    def status(self) -> Status:
        status = super().status()
        if self._is_vouched(self.now_ns) or not self._newest_prior_ns:
            return status
        message = "The vehicle gets no pose, since no camera that it hears tracks it now."
        cure = "See the cameras' own findings, and the link from them to the vehicle."
        untracked = Finding("link", self.target.name, "no_camera_tracks", message, cure)
        return replace(status, findings=(*status.findings, untracked))

    def _is_vouched(self, stamp_ns: int) -> bool:
        return stamp_ns - max(self._vouching_ns.values(), default=LONG_AGO_NS) <= self._vouched_ns

    def _estimate(self, stamp_ns: int) -> Estimate | None:
        estimate = super()._estimate(stamp_ns) if self._is_vouched(stamp_ns) else None
        base = self.target.base_link
        return at_base_link(estimate, base, self._gyroscope(stamp_ns)) if estimate and base != BaseLink() else estimate

    def _gyroscope(self, stamp_ns: int) -> tuple[Floats, float] | None:
        imu, samples = self.target.imu, self._history.samples_before(stamp_ns, HOLD_NS)
        if imu is None or not samples or not self.uses_imu:
            return None
        return newest_rate(samples, imu.gyroscope_noise_density)

    def _begin(self, now_ns: int, track: Track, fixed: bool = False) -> None:
        self._newest_prior_ns.clear()
        self._vouching_ns.clear()
        super()._begin(now_ns, track, fixed)


class Vehicles(SwarmEstimator):
    """A `VehicleEstimator` for each of some named targets. The priors of all else are passed over."""

    _member_type = VehicleEstimator

    def __init__(self, swarm: Swarm, names: Collection[str], *, executor: Executor | None = None) -> None:
        others = [network for name, network in swarm.networks.items() if name not in names]
        self._passed_over = {network.fingerprint for network in (*others, pool_network(swarm))}
        super().__init__(Swarm({name: swarm.networks[name] for name in names}), ONBOARD, executor=executor)

    def add_prior(self, message: Message) -> Rejection | None:
        is_wanted = not isinstance(message, LookAlikePrior) and message.fingerprint not in self._passed_over
        return super().add_prior(message) if is_wanted else None

    def knows(self, fingerprint: int) -> bool:
        return fingerprint in self._passed_over or super().knows(fingerprint)


def vehicle_names(swarm: Swarm, target: str = "") -> list[str]:
    """The one that is asked for, or else all that can have an estimator of their own."""
    names = [name for name, network in swarm.networks.items() if not network.target.count]
    if not names:
        raise InputError("every target has a `count`, and no vehicle can fly on a look-alike's number: name each one")
    if target and target not in names:
        raise InputError(f"the network has no named target {target!r}: set target to one of {', '.join(names)}")
    return [target] if target else names
