"""Turns a track into what users see: the filter's covariance plus all that the filter does not hold."""

import math

import numpy as np

from ..core.network import Network
from ..core.values import UNKNOWN_ANGLE_VARIANCE, Belief, Estimate, SourceStatus
from ..filtering.geometry import Body
from ..tracking import trust
from ..tracking.track import Track
from .intake import Inbox


class Reporter:
    def __init__(self, network: Network, body: Body) -> None:
        self._network, self._body = network, body
        imu, unseen = network.target.imu, body.inertial and not body.shows_orientation
        counted = unseen and network.fusion.adaptive
        self._misalignment = math.radians(imu.alignment_sigma_deg) ** 2 if imu and counted else 0.0
        self._unoriented = np.diag([body.origin_variance] * 3 + [UNKNOWN_ANGLE_VARIANCE] * 3)
        self._squared_lever = float(body.pivot @ body.pivot)

    def estimate(self, stamp_ns: int, belief: Belief, track: Track) -> Estimate:
        mean, covariance = belief.mean.copy(), belief.covariance.copy()
        share, told = track.floor_parts(stamp_ns)
        covariance[:3, :3] += share * track.assessment.position_floor
        diagonal = covariance.ravel()[:: len(covariance) + 1]
        if not self._body.oriented:
            diagonal[:3] += told
            pose = self._unoriented.copy()
            pose[:3, :3] += covariance[:3, :3]
            return Estimate(stamp_ns, mean, covariance, pose, False)
        # A turn by θ about the keypoints also moves the origin along the lever, by θ²/2 of it: no Jacobian says so.
        shift = told + self._squared_lever * min(sum(diagonal[3:6].tolist()) / 2, 1) ** 2
        tilt = track.assessment.attitude_floor + self._misalignment
        diagonal[:6] += (shift, shift, shift, tilt, tilt, tilt)
        return Estimate(stamp_ns, mean, covariance, covariance[:6, :6], track.bank is None)

    def sources(self, track: Track, inbox: Inbox) -> dict[str, SourceStatus]:
        return {
            name: SourceStatus(
                rays_used=int(column[trust.USED]),
                rays_gated=int(column[trust.GATED]),
                reprojection_px=math.sqrt(column[trust.SCATTER]) * self._network.cameras[name].pixel_sigma,
                bias_deg=math.degrees(math.sqrt(2 * max(column[trust.POWER], 0))),
                suspect=bool(column[trust.SUSPECT]),
                suspect_s=column[trust.SUSPECT_TIME],
                priors=inbox.priors_heard.get(name, 0),
                last_heard_ns=inbox.last_heard_ns.get(name),
            )
            for name, column in zip(inbox.sources, track.health.T.tolist(), strict=True)
        }
