"""What time it is on the data's clock, judged from stamps and their arrival."""

from dataclasses import dataclass

KINDS = ("imu", "detections", "prior")  # by authority
WINDOW_NS = 500_000_000  # the least delayed message of the last one or two windows sets a source's offset
BEHIND_NS, AHEAD_NS = 1_000_000_000, 50_000_000  # a stamp this far off the others is wild, or follows a jump
JUMP_MESSAGES = 3  # how many different stamps in a row prove a jump
SILENT_NS = 1_000_000_000
MAX_SOURCES = 1024


@dataclass
class _Source:
    offset_ns: int | None = None  # stamp minus arrival
    window_offset_ns: int = 0
    window_ns: int = 0
    arrival_ns: int = 0
    stray_offset_ns: int = 0
    stray_stamp_ns: int = 0
    strays: int = 0


class StreamClock:
    """Follows the IMU's stamps or, without them, the camera's own, or its neighbours'. In silence it runs on.

    Stamps need not be on the caller's clock, so a bag plays with or without simulated time. One wild stamp moves
    nothing: only a run of stamps that agree with each other makes the time jump.
    """

    def __init__(self) -> None:
        self._sources: dict[str, dict[str, _Source]] = {kind: {} for kind in KINDS}
        self._offset_ns: int | None = None
        self._arrival_ns = 0

    def observe(self, kind: str, source: str, stamp_ns: int, arrival_ns: int) -> None:
        sources = self._sources[kind]
        known = sources.get(source)
        if known is None:
            if len(sources) >= MAX_SOURCES:
                return
            known = sources[source] = _Source()
        offset_ns = stamp_ns - arrival_ns
        reference_ns = self._offset_ns if known.offset_ns is None else known.offset_ns
        if reference_ns is None or not -BEHIND_NS <= offset_ns - reference_ns <= AHEAD_NS:
            if not _proves_jump(known, stamp_ns, offset_ns):
                return
            known.offset_ns = None
        known.strays, known.arrival_ns = 0, arrival_ns
        if known.offset_ns is None:
            known.offset_ns, known.window_offset_ns, known.window_ns = offset_ns, offset_ns, arrival_ns
        elif not 0 <= arrival_ns - known.window_ns < WINDOW_NS:
            known.offset_ns = max(known.window_offset_ns, offset_ns)
            known.window_offset_ns, known.window_ns = offset_ns, arrival_ns
        elif offset_ns > known.window_offset_ns:
            known.offset_ns, known.window_offset_ns = max(known.offset_ns, offset_ns), offset_ns

    def now(self, arrival_ns: int) -> int | None:
        """The data's time at that reading of the caller's clock. None until a source has been heard."""
        self._arrival_ns = arrival_ns
        for sources in self._sources.values():
            offsets = [
                source.offset_ns
                for source in sources.values()
                if source.offset_ns is not None and abs(arrival_ns - source.arrival_ns) < SILENT_NS
            ]
            if offsets:
                usual_ns = sorted(offsets)[(len(offsets) - 1) // 2]
                self._offset_ns = max(offset for offset in offsets if offset - usual_ns < WINDOW_NS // 2)
                break
        return None if self._offset_ns is None else arrival_ns + self._offset_ns

    def lag_ns(self, kind: str, source: str) -> int | None:
        """How far that source's promptest recent stamps were behind the data's time. None if it was never heard."""
        known = self._sources[kind].get(source)
        if known is None or known.offset_ns is None or self._offset_ns is None:
            return None
        return self._offset_ns - known.offset_ns


def _proves_jump(source: _Source, stamp_ns: int, offset_ns: int) -> bool:
    if not source.strays or abs(offset_ns - source.stray_offset_ns) > BEHIND_NS:
        source.strays = 1
    elif stamp_ns > source.stray_stamp_ns:
        source.strays += 1
    source.stray_offset_ns, source.stray_stamp_ns = offset_ns, stamp_ns
    return source.strays >= JUMP_MESSAGES
