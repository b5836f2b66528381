"""The estimators' reports. A large network sends more than can be decoded, so most are only glanced at."""

import math
import time
from dataclasses import dataclass, replace

from ...core.values import Rejection, SourceStatus, TrackState
from ..transport import diagnostics
from ..transport.cdr import Reader, WireError
from ..transport.diagnostic_array import MOST_ITEMS
from ..transport.diagnostics import Health
from ..transport.monitor import MAX_CAMERAS, SILENT_AFTER_S

DECODING_S = 0.02  # of CPU for each picture
URGENCY_S = 5.0  # a report whose words have changed goes before others that have waited this much longer


@dataclass
class Reporter:
    """One camera's estimator of one target."""

    heard_s: float = -math.inf
    state: TrackState = TrackState.SEARCHING  # always that of the newest report
    health: Health | None = None  # the newest that was decoded
    own_rays: SourceStatus | None = None  # with the counts since the report before that
    decoded_s: float = 0.0
    waiting: bytes | None = None
    words: bytes = TrackState.TRACKING.value.encode()  # so that a first report of trouble is news
    has_news: bool = False


class Healths:
    def __init__(self) -> None:
        self._reporters: dict[tuple[str, str], Reporter] = {}  # by camera and target

    def take(self, heard_s: float, data: bytes) -> None:
        """Other nodes share the topic, so what is no estimator's is passed over."""
        try:
            name, words = _glance(data)
        except WireError:
            return
        if not name.startswith(diagnostics.NAME_PREFIX):
            return
        camera, _, target = name.removeprefix(diagnostics.NAME_PREFIX).partition("/")
        try:
            state = TrackState(words.partition(b":")[0].decode())
        except ValueError:
            raise WireError(Rejection.MALFORMED, f"the report of {camera[:40]} names no state") from None
        if (reporter := self._reporters.get((camera, target))) is None:
            if len(self._reporters) >= MAX_CAMERAS:
                return
            reporter = self._reporters[camera, target] = Reporter()
        if heard_s - reporter.heard_s >= SILENT_AFTER_S:
            reporter.health = reporter.own_rays = None
        reporter.has_news |= words != reporter.words
        reporter.heard_s, reporter.state, reporter.words, reporter.waiting = heard_s, state, words, data

    def decode(self, now_s: float) -> list[str]:
        """As many as there is time for. Returns the cameras of those that could not be read."""
        waiting = [(key, each) for key, each in self._reporters.items() if each.waiting]
        # By target at first, so that every camera soon has one.
        waiting.sort(key=lambda each: (each[1].decoded_s - URGENCY_S * each[1].has_news, each[0][1]))
        unread, until_s = [], time.thread_time() + DECODING_S
        for (camera, _), reporter in waiting:
            health = next(iter(diagnostics.decode(reporter.waiting or b"")), None)
            unread += [camera] * (health is None)
            reporter.own_rays = _lately(health, reporter.health)
            reporter.health, reporter.decoded_s, reporter.waiting, reporter.has_news = health, now_s, None, False
            if time.thread_time() > until_s:
                break
        return unread

    def current(self, now_s: float) -> dict[str, dict[str, Reporter]]:
        """By camera and target. A camera that has fallen silent has none."""
        found: dict[str, dict[str, Reporter]] = {}
        for (camera, target), reporter in self._reporters.items():
            own = found.setdefault(camera, {})
            if now_s - reporter.heard_s < SILENT_AFTER_S:
                own[target] = reporter
        return found


def _glance(data: bytes) -> tuple[str, bytes]:
    """The name and the message of the first status. An estimator sends one at a time."""
    reader = Reader(data)
    reader.header()
    reader.read("IB")
    name, length = reader.text(), reader.count(MOST_ITEMS, "bytes in a text")
    return name, data[reader.offset : reader.offset + length - 1]


def _lately(health: Health | None, earlier: Health | None) -> SourceStatus | None:
    now, before = (each.status.sources.get(each.camera) if each else None for each in (health, earlier))
    if not now or not before:
        return None
    used, gated = max(now.rays_used - before.rays_used, 0), max(now.rays_gated - before.rays_gated, 0)
    return replace(now, rays_used=used, rays_gated=gated)
