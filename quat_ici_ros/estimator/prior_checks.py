"""What a neighbour's prior must satisfy. It is taken whole or not at all: who gets one part wrong is not trusted."""

import math

from ..core import checks
from ..core.values import MAX_VIEWS_PER_PRIOR, Compensation, Dynamics, Prior, Rejection
from ..filtering.geometry import TargetGeometry

MAX_DELAY_S, MAX_SCALE = 2.0, 1e4  # beyond what a diagnosis finds: millimetres for metres is 1e3
MAX_SUPPORT = 1e5  # cameras, beyond any network
MAX_NOISE = checks.LARGEST**2  # a factor on variances

Fault = tuple[Rejection, str]


def fault_of(prior: Prior, fingerprint: int, geometry: TargetGeometry, period_ns: int) -> Fault | None:
    stamp_ns, end_ns = prior.stamp_ns, prior.stamp_ns + period_ns
    if prior.fingerprint != fingerprint:
        return Rejection.OTHER_NETWORK, "its target, rate or world frame differs from ours"
    if len(prior.views) > MAX_VIEWS_PER_PRIOR:
        return Rejection.OVERSIZED, f"{len(prior.views)} images in one prior"
    if stamp_ns % period_ns:
        return Rejection.MALFORMED, "its prior's stamp is not an epoch's start"
    if prior.belief is not None:
        if verdict := checks.check_belief(*prior.belief, geometry.length, geometry.size):
            return checks.explained(verdict, "its prior")
        if not (0 <= prior.support < MAX_SUPPORT and 0 <= prior.calibration_variance < checks.LARGEST):
            is_finite = math.isfinite(prior.support + prior.calibration_variance)
            return checks.explained(checks.OUT_OF_RANGE if is_finite else checks.NOT_FINITE, "its prior")
        if prior.last_seen_ns > stamp_ns or prior.support_ns > stamp_ns:
            return Rejection.MALFORMED, "its prior holds detections from after its stamp"
    if not is_plausible(prior.dynamics, prior.compensation, end_ns):
        return Rejection.OUT_OF_RANGE, "its prior has impossible dynamics or compensation"
    for view in prior.views:
        if verdict := checks.check_view(view, geometry.keypoints):
            return checks.explained(verdict, "an image")
        if view.stamp_ns >= end_ns:
            return Rejection.MALFORMED, "an image is stamped after its prior's epoch"
    return None


def is_plausible(dynamics: Dynamics, compensation: Compensation, end_ns: int) -> bool:
    translation_noise, rotation_noise, _, decided_ns = dynamics
    delay_s, delay_sigma_s, scale, scale_sigma, fitted_ns = compensation
    return (
        1.0 <= translation_noise < MAX_NOISE
        and 1.0 <= rotation_noise < MAX_NOISE
        and -MAX_DELAY_S <= delay_s <= MAX_DELAY_S
        and 0.0 <= delay_sigma_s <= MAX_DELAY_S
        and 1.0 / MAX_SCALE <= scale <= MAX_SCALE
        and 0.0 <= scale_sigma <= MAX_SCALE
        and decided_ns <= end_ns
        and fitted_ns <= end_ns
    )
