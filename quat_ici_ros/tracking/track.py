"""All that a camera knows of one target at an epoch's boundary. History keeps one per epoch, to go back to."""

from dataclasses import dataclass, field

from ..core.records import duplicate
from ..core.values import Belief, Dynamics, Prior, TrackState
from . import witness
from .background import Rest, Spots
from .hypotheses.headings import HeadingBank
from .hypotheses.tilts import Mirror
from .motion_noise import Evidence
from .trust import UNASSESSED, Assessment, Trust

LONG_AGO_NS = -(2**63)
SUPPORT_LIFE_NS = 600_000_000  # a count of cameras lasts for a few hops over lossy links
DISPUTE_MARGIN = 0.4  # of a camera: how much better supported a rival must be to win, so that ties stand
SEVERAL = 1 + DISPUTE_MARGIN  # the support of more than one camera
OPPOSED = 0.6  # cameras against a track, as a share of those for it: two against one is still a majority
AS_DECLARED, NO_EVIDENCE = Dynamics(), Evidence()
TRACKING = TrackState.TRACKING  # an enum is slow to give its members


@dataclass(slots=True)
class Track:
    """Its parts are shared between copies, and so replaced, never written to."""

    trust: Trust
    state: TrackState = TrackState.SEARCHING
    belief: Belief | None = None  # kept when lost, for the IMU's biases
    bank: HeadingBank | None = None  # while the heading is unknown; `belief` is then its summary
    mirror: Mirror | None = None  # while one camera leaves a flat target two tilts
    mirrored_ns: int = LONG_AGO_NS  # when the other tilt was last refuted
    dynamics: Dynamics = AS_DECLARED
    noise_evidence: Evidence = NO_EVIDENCE
    spots: Spots = field(default_factory=dict)
    excluded: frozenset[int] = frozenset()  # sources that a diagnosis has found wrong
    assessment: Assessment = UNASSESSED
    withheld: bool = False  # it is followed, but the cameras contradict it, so it is neither published nor shared
    resting: Rest | None = None  # where its rays first lay; None once it has moved
    crowded_ns: int = LONG_AGO_NS  # when an image last held another candidate for one of its keypoints
    unproven: bool = False  # it began among other candidates and has not moved, so it may follow a copy
    look_alikes: bool = False  # and there is a second of the target
    on_copy: bool = False  # a diagnosis has found that the IMU moves while the track rests
    forsaken: bool = False  # it sees nothing, and the neighbours that it relies on have stopped sharing theirs
    support: float = 0.0  # the best count that this camera or an agreeing neighbour has made
    support_ns: int = 0
    last_seen_ns: int = 0
    relayed_calibration_variance: float = 0.0  # of the neighbour that gave that count
    upset_ns: int = LONG_AGO_NS  # when the motion last broke with its model, as in a hard landing or a new start
    next_search_ns: int = LONG_AGO_NS
    search_pause_ns: int = 0
    losses: int = 0
    disputes: int = 0

    def copy(self) -> "Track":
        return duplicate(self)

    @property
    def is_published(self) -> bool:
        return self.state is TRACKING and not (self.withheld or self.unproven or self.on_copy)

    @property
    def is_doubted(self) -> bool:
        """Rays that fail a bank's likeliest member may suit another, so it takes more of them."""
        return self.trust.doubt >= witness.MOST if self.bank else self.trust.doubt > witness.LIMIT

    def lose(self, keep_biases: bool) -> None:
        self.belief = self.belief if keep_biases and self.bank is None else None
        self.state, self.bank, self.mirror, self.support, self.withheld = TrackState.LOST, None, None, 0.0, False
        self.unproven = self.look_alikes = False
        self.next_search_ns, self.search_pause_ns = LONG_AGO_NS, 0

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
    return holder.support * (1 - age * age) if -1 < age < 1 else 0.0


def most_opposition(support: float) -> float:
    """How many cameras may stand against a track."""
    return OPPOSED * support if support > 1 else OPPOSED
