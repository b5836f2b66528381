"""How far the cameras' rays miss each other, as the tracks that three cameras see have shown it.

Any two rays nearly meet now and then. Only this measure tells such a ghost from a target under rough cameras.
"""

import math
from collections.abc import Iterable

from ...diagnosis.fits.agreement import LENS_FLOOR
from ...tracking.camera_record import CALIBRATION_S, PRIOR_VARIANCE
from ...tracking.track import SEVERAL
from ...tracking.votes import MAX_USUAL_VARIANCE, PERSISTENCE
from ..member import Member

LEAST_S = 0.5  # of tracking, before it replaces what is assumed


class Allowance:
    def __init__(self) -> None:
        self.variance = PRIOR_VARIANCE  # rad² per axis, beside pixel noise, of rays as the network file makes them
        self._mean = self._seconds = 0.0

    def learn(self, members: Iterable[Member], now_ns: int, period_s: float) -> None:
        for member in members:
            if member.is_followed and member.track.assessment.support >= 1 + SEVERAL:
                seeing = [each for each in member.track.trust.cameras if each.seen and each.freshness(now_ns) > 0.5]
                missed = [(each.scatter - 1) * each.noise for each in seeing if not each.suspect] or [0.0]
                self._seconds = min(self._seconds + period_s, CALIBRATION_S)
                self._mean += period_s / self._seconds * (sum(missed) / len(missed) + _corrected(member) - self._mean)
        if self._seconds >= LEAST_S:
            self.variance = min(LENS_FLOOR**2 + PERSISTENCE * max(self._mean, 0.0), MAX_USUAL_VARIANCE)


def _corrected(member: Member) -> float:
    """The usual camera's error that this estimator takes out of the rays."""
    distance = member.track.assessment.distance or math.inf
    cameras = member.corrections.cameras.values()
    errors = sorted(math.hypot(*each.turn) + math.hypot(*each.shift) / distance for each in cameras)
    return errors[len(errors) // 2] ** 2 / 3 if errors else 0.0
