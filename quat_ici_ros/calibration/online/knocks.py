"""A knock is a jump in one camera's correction. It is believed once the new pose has fitted for a while."""

import math
from collections.abc import Sequence

from ...core.arrays import Floats
from ...tracking import witness

# A frozen picture, a reflection or a wrong lens fits some pose too, but only at one place in the image.
TRIAL_NS, TRIAL_IMAGES, TRIAL_SWEEP = 2_000_000_000, 8, math.radians(3)
REST_NS, LONGEST_REST_NS = 500_000_000, 32_000_000_000  # after a trial that failed, doubling


class KnockDetector:
    """One camera's."""

    def __init__(self) -> None:
        self.jumped_ns: int | None = None  # when it last stopped fitting
        self.values_before: Floats | None = None  # while the new one is on trial
        self.rests_until_ns = self.tried_ns = 0  # the latter is when its last trial began
        self._doubt, self._rest_ns, self._images = 0.0, REST_NS, 0
        self._first: tuple[int, Sequence[float]] | None = None

    @property
    def is_on_trial(self) -> bool:
        return self.values_before is not None

    def is_contradicted(self, passed: int, keypoints: int) -> bool:
        """After an image that other cameras bear witness to."""
        self._doubt = witness.doubt_after(self._doubt, passed, max(keypoints - passed, 0))
        return self._doubt > witness.LIMIT

    def jump(self, stamp_ns: int, values: Floats) -> Floats:
        """Begins a trial, and returns the values to begin it from: never those of a trial that failed."""
        if self.values_before is None:
            self.jumped_ns, self.values_before, self._rest_ns = stamp_ns, values.copy(), REST_NS
        else:
            self.rests_until_ns, self._rest_ns = stamp_ns + self._rest_ns, min(2 * self._rest_ns, LONGEST_REST_NS)
        return self.try_again(stamp_ns, self.values_before)

    def try_again(self, stamp_ns: int, values: Floats) -> Floats:
        """Also for a trial whose evidence was given up, which is no fault of this camera."""
        self.values_before = values.copy() if self.values_before is None else self.values_before
        self.tried_ns, self._doubt, self._images, self._first = stamp_ns, 0.0, 0, None
        return self.values_before

    def note_fit(self, stamp_ns: int, direction: Sequence[float]) -> None:
        """An image that the new pose explains."""
        self._first, self._images = self._first or (stamp_ns, direction), self._images + 1
        is_long = stamp_ns - self._first[0] >= TRIAL_NS and self._images >= TRIAL_IMAGES
        if is_long and math.dist(direction, self._first[1]) > TRIAL_SWEEP:
            self.values_before = None
