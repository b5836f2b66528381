"""When a camera sends its adaptation, and which of a neighbour's goes with a prior. Nothing here imports ROS."""

from bisect import bisect_right, insort
from operator import attrgetter

from ...core.records import new_tuple
from ...core.values import Compensation, Dynamics, Prior
from ...estimator.estimator import JUMP_BACK_NS
from ..transport.wire import Adaptation

NOISE_STEP = 1.5  # of a variance, so a fifth of a sigma. The noises drift in every epoch, and less is no news
REPEAT_NS = 200_000_000  # while it changes how a pose is computed
IDLE_REPEAT_NS = 2_000_000_000  # while it only says that all was found sound
STALE_NS = 5_000_000_000  # a link that carries a fifth of the messages loses all 25 repeats once in 260 times
MOST_KEPT = 32  # of one neighbour: enough for priors that are read late, and a bound on memory

_DEFAULTS = Dynamics(), Compensation()
_STAMP = attrgetter("stamp_ns")
_ADAPTED = -2  # a prior and an adaptation both end with the dynamics and the compensation


class AdaptationSchedule:
    """Sends a change at once, and then ever more seldom.

    A start and a jump of the clock count as changes, since neighbours may still hold what was sent before.
    The defaults are repeated only until that would be stale anyway.
    """

    def __init__(self) -> None:
        self._news: Prior | None = None  # the one with the last change
        self._sent_ns = 0

    def is_due(self, prior: Prior) -> bool:
        """Ask once for each of this camera's priors."""
        news, now_ns = self._news, prior.stamp_ns
        if news is None or now_ns < self._sent_ns or _differ(prior, news):
            self._news = prior
        else:
            age_ns = now_ns - news.stamp_ns
            if age_ns > STALE_NS and (prior.dynamics, prior.compensation) == _DEFAULTS:
                return False
            if now_ns - self._sent_ns < min(age_ns // 3, REPEAT_NS if _is_in_force(prior) else IDLE_REPEAT_NS):
                return False
        self._sent_ns = now_ns
        return True


class HeardAdaptations:
    """One neighbour's last few."""

    def __init__(self) -> None:
        self._kept: list[Adaptation] = []  # in the order of their stamps, and then of arrival

    def add(self, adaptation: Adaptation) -> None:
        if len(self._kept) >= MOST_KEPT:  # after a jump back of the clock, it is the last that is out of date
            del self._kept[-1 if self._kept[-1].stamp_ns - adaptation.stamp_ns > JUMP_BACK_NS else 0]
        insort(self._kept, adaptation, key=_STAMP)

    def attach(self, prior: Prior) -> Prior:
        """The prior, with the newest adaptation that is neither from a later epoch nor stale."""
        if not self._kept:
            return prior
        # Those far ahead are from before a jump of the clock, and must not apply when their time comes again.
        now_ns, kept = prior.stamp_ns, self._kept
        while kept and kept[-1].stamp_ns - now_ns > JUMP_BACK_NS:
            kept.pop()
        index = len(kept) if kept and kept[-1].stamp_ns <= now_ns else bisect_right(kept, now_ns, key=_STAMP)
        if not index or now_ns - (newest := kept[index - 1]).stamp_ns > STALE_NS:
            del kept[:index]
            return prior
        return new_tuple(Prior, prior[:_ADAPTED] + newest[_ADAPTED:])


def _differ(one: Prior, other: Prior) -> bool:
    """In what changes how a pose is computed."""
    if _taken_out(one) != _taken_out(other) or one.dynamics[2:] != other.dynamics[2:]:
        return True
    if one.dynamics == other.dynamics:
        return False
    noises = zip(one.dynamics[:2], other.dynamics[:2], strict=True)
    return any(max(a, b) > NOISE_STEP * min(a, b) for a, b in noises)


def _is_in_force(prior: Prior) -> bool:
    return not prior.dynamics.imu_used or max(prior.dynamics[:2]) > NOISE_STEP or _taken_out(prior) != (0, 1)


def _taken_out(prior: Prior) -> tuple[float, float]:
    return prior.compensation.delay_s, prior.compensation.scale
