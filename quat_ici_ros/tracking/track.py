"""All that a camera knows of one target at an epoch's boundary. History keeps one per epoch, so that it can go back."""

from dataclasses import dataclass

from ..core.values import Belief, Prior, TrackState
from .headings import HeadingBank
from .trust import UNASSESSED, Assessment, Trust

LONG_AGO_NS = -(2**63)
SUPPORT_LIFE_NS = 600_000_000  # a count of cameras lasts for a few hops over lossy links
DISPUTE_MARGIN = 0.4  # of a camera: how much better supported a rival must be to win, so that ties stand


@dataclass
class Track:
    """Arrays are shared between copies, and so replaced, never written to."""

    trust: Trust
    state: TrackState = TrackState.SEARCHING
    belief: Belief | None = None  # kept when lost, for the IMU's biases
    bank: HeadingBank | None = None  # while the heading is unknown; `belief` is then its summary
    assessment: Assessment = UNASSESSED
    support: float = 0.0  # the best count that this camera or an agreeing neighbour has made
    support_ns: int = 0
    last_seen_ns: int = 0
    relayed_calibration_variance: float = 0.0  # the calibration variance of the neighbour that gave that count
    next_search_ns: int = LONG_AGO_NS
    search_pause_ns: int = 0
    losses: int = 0
    disputes: int = 0

    def copy(self) -> "Track":
        twin = object.__new__(Track)
        twin.__dict__.update(self.__dict__)
        return twin

    def lose(self, keep_biases: bool) -> None:
        self.belief = self.belief if keep_biases and self.bank is None else None
        self.state, self.bank, self.support = TrackState.LOST, None, 0.0
        self.next_search_ns = LONG_AGO_NS

    def calibration_parts(self, now_ns: int) -> tuple[float, float]:
        """What calibration error adds: a share of its own assessment's, and a variance on each axis.

        It goes by its own rays as far as it hears the cameras that see, and for the rest by what it was told.
        """
        support = support_at(self, now_ns)
        if not self.relayed_calibration_variance or self.assessment.support >= support:
            return 1.0, 0.0
        share = self.assessment.support / support
        return share, (1 - share) * self.relayed_calibration_variance


def support_at(holder: Track | Prior, now_ns: int) -> float:
    """A count keeps nearly its full worth over a few hops, then expires, so that echoes cannot keep it alive."""
    age = (now_ns - holder.support_ns) / SUPPORT_LIFE_NS
    return holder.support * (1 - age * age) if abs(age) < 1 else 0.0
