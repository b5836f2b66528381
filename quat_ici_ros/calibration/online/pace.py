"""When the calibrator learns, chooses and adopts: often while something changes, and ever more seldom while not."""

import math

from .selection import COST, Choice, Hypothesis

BATCH_NS = 100_000_000
# One in so many is taken while all is well, and while cameras are corrected. Primes keep in step with no camera.
QUIET_BATCHES, CORRECTING_BATCHES = 13, 3
BUSY_NS = 20_000_000_000  # after anything has changed, all are
CHOICE_NS, QUIET_CHOICE_NS = 1_000_000_000, 8_000_000_000  # between choices of what is off
FOLLOW_NS = 250_000_000  # between adoptions of robots' drift: half of the age that they have anyway
LONGEST_REST_NS = 3 * QUIET_CHOICE_NS
CLEAR_LEAD = 0.75 * COST  # over any further claim: the data has brought none a quarter of the way


class Pace:
    def __init__(self) -> None:
        self.choice_ns = self.follow_ns = -math.inf  # when each is next due
        self._began_ns: int | None = None
        self._busy_until_ns = self._rest_until_ns = -math.inf

    def is_busy(self, now_ns: int) -> bool:
        return now_ns < self._busy_until_ns

    def is_resting(self, now_ns: int) -> bool:
        return now_ns < self._rest_until_ns

    def age_ns(self, now_ns: int) -> int:
        """Since the first batch."""
        return 0 if self._began_ns is None else now_ns - self._began_ns

    def note_batch(self, now_ns: int, is_doubted: bool) -> None:
        if self._began_ns is None:
            self._began_ns = now_ns
        if is_doubted:
            self.choice_ns = min(self.choice_ns, now_ns + CHOICE_NS)

    def note_choice(self, old: Hypothesis, choice: Choice, may_rest: bool, now_ns: int) -> None:
        """Evidence grows with the data, so a clear choice stands for about as long again as it took to reach."""
        claimed = choice.hypothesis.claims - old.claims
        if claimed - {"imu_shift", "imu_turn"}:
            self._busy_until_ns = now_ns + BUSY_NS
        if self.is_busy(now_ns):
            self.choice_ns = now_ns + CHOICE_NS
            return
        is_clear = may_rest and not claimed and choice.lead > CLEAR_LEAD
        self._rest_until_ns = now_ns + is_clear * min(self.age_ns(now_ns), LONGEST_REST_NS)
        self.choice_ns = self._rest_until_ns + QUIET_CHOICE_NS

    def wake(self, now_ns: int) -> None:
        self._rest_until_ns, self.choice_ns = now_ns, min(self.choice_ns, now_ns + QUIET_CHOICE_NS)
