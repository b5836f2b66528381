"""What time it is on the data's clock, judged from stamps and their arrival."""

from dataclasses import dataclass
from statistics import median_low

KINDS = ("imu", "detections", "prior")  # those that keep the time, by authority
WITNESS = "witness"  # a neighbour's stamp that rests on a camera's images, where a prior's may rest on the IMU alone
WINDOW_NS = 500_000_000  # the least delayed message of the last one or two windows sets a source's offset
# A stamp this far off the others is wild, or follows a jump. A message may be held up, but hardly come early.
BEHIND_NS, AHEAD_NS = 1_000_000_000, 50_000_000
JUMP_MESSAGES = 3  # how many different stamps in a row prove a jump
SILENT_NS = 1_000_000_000  # without a message, until the next in authority keeps the time
MAX_SOURCES = 1024  # bounds the memory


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

    The IMU loses its authority if cameras are heard, none has ever been within `agree_ns` of its present clock, and
    nor is the computer's clock. To follow it then would be to refuse every image. Of several IMUs, the median counts.
    """

    def __init__(self, agree_ns: int = BEHIND_NS) -> None:
        self.computer_offset_ns: int | None = None  # the computer's time less the caller's clock, if that is known
        self.imu_outvoted_ns: int | None = None  # since when, on the caller's clock
        self.imu_in_doubt = False  # it is heard, but no camera has agreed with it: so witnesses are wanted
        self._agree_ns = agree_ns
        self._sources: dict[str, dict[str, _Source]] = {kind: {} for kind in (*KINDS, WITNESS)}
        self._offset_ns: int | None = None
        self._confirmed_offset_ns: int | None = None  # the IMU's, when a camera agreed with it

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
        imu_ns = median_low(imus) if (imus := self._heard("imu", arrival_ns)) else None
        self._judge_imu(imu_ns, arrival_ns)
        for kind in KINDS:
            offsets = self._heard(kind, arrival_ns)
            if self.imu_outvoted_ns is not None:  # as are the neighbours that still follow it
                offsets = [offset for offset in offsets if not self._agree(offset, imu_ns)]
            if offsets:
                usual_ns = median_low(offsets)
                promptest_ns = max(offset for offset in offsets if offset - usual_ns < WINDOW_NS // 2)
                self._offset_ns = usual_ns if kind == "imu" else promptest_ns
                break
        return None if self._offset_ns is None else arrival_ns + self._offset_ns

    def lags_ns(self, kind: str, since_ns: int) -> dict[str, int]:
        """How far the promptest stamps were behind the data's time, of each source heard after `since_ns`."""
        return {
            name: self._offset_ns - source.offset_ns
            for name, source in self._sources[kind].items()
            if self._offset_ns is not None and source.offset_ns is not None and source.arrival_ns > since_ns
        }

    @property
    def computer_lag_ns(self) -> int | None:
        """Negative where the data's time is behind the computer's, as by a detector's latency."""
        if self._offset_ns is None or self.computer_offset_ns is None:
            return None
        return self._offset_ns - self.computer_offset_ns

    def _heard(self, kind: str, arrival_ns: int) -> list[int]:
        return [
            source.offset_ns
            for source in self._sources[kind].values()
            if source.offset_ns is not None and abs(arrival_ns - source.arrival_ns) < SILENT_NS
        ]

    def _judge_imu(self, imu_ns: int | None, arrival_ns: int) -> None:
        self.imu_in_doubt = imu_ns is not None and not self._agree(imu_ns, self._confirmed_offset_ns)
        cameras = self._heard("detections", arrival_ns) + self._heard(WITNESS, arrival_ns) if self.imu_in_doubt else []
        if any(self._agree(imu_ns, offset) for offset in cameras):
            self._confirmed_offset_ns, self.imu_in_doubt = imu_ns, False
        if not self.imu_in_doubt or self._agree(imu_ns, self.computer_offset_ns):
            self.imu_outvoted_ns = None
        elif cameras and self.imu_outvoted_ns is None:
            self.imu_outvoted_ns = arrival_ns

    def _agree(self, offset_ns: int | None, other_ns: int | None) -> bool:
        return offset_ns is not None and other_ns is not None and abs(offset_ns - other_ns) <= self._agree_ns


def _proves_jump(source: _Source, stamp_ns: int, offset_ns: int) -> bool:
    if not source.strays or abs(offset_ns - source.stray_offset_ns) > BEHIND_NS:
        source.strays = 1
    elif stamp_ns > source.stray_stamp_ns:
        source.strays += 1
    source.stray_offset_ns, source.stray_stamp_ns = offset_ns, stamp_ns
    return source.strays >= JUMP_MESSAGES
