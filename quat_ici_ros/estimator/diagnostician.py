"""Asks for a diagnosis when something seems wrong, and keeps the verdicts that stand."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from ..core.findings import Finding, distinct
from ..core.network import Network
from ..core.values import Compensation, TrackState
from ..diagnosis.window import Diagnosis, Window
from ..tracking.track import Track
from ..tracking.trust import PRIOR_VARIANCE

WINDOW_NS = 8_000_000_000  # enough for a drone to turn about every axis
FIRST_PAUSE_NS = 500_000_000  # a symptom must last this long, and each diagnosis doubles the pause before the next
UNDECIDED_PAUSE_NS, LONGEST_PAUSE_NS = 4_000_000_000, 32_000_000_000  # so a cause is named within 10 s of showing
NOISY = 30.0  # an IMU's learnt variance over its declared one, beyond what a data sheet's optimism explains
# A delay of the cameras hardly shows in the residuals, so a little noise is reason enough to measure it once.
SLIGHTLY_NOISY, KNOWN_DELAY_SIGMA_S = 2.0, 0.004
UNMEASURED_DELAY_SIGMA_S = 0.05  # while the IMU disagrees and nobody knows why: a camera's usual latency
SIGNIFICANT_SIGMAS = 2.0  # taking out a value that is only chance does no more harm than its sigma, which is published
MIN_VIEWS = 20  # of a camera in a window, for the diagnosis to clear it
DELAY, STANDING = "imu delay", "standing"


@dataclass
class _Schedule:
    due_ns: int
    pause_ns: int
    seen_ns: int  # when the symptom last showed


class Diagnostician:
    def __init__(self, network: Network, camera: str | None, sources: Sequence[str], executor: Executor | None) -> None:
        """Without an executor a diagnosis is made on the spot, which keeps a replay repeatable."""
        self._network, self._executor = network, executor
        self._camera, self._sources = camera, sources
        self._schedules: dict[str, _Schedule] = {}
        self._pending: tuple[Future[Diagnosis], Window] | None = None
        self._of_cameras: list[Finding] = []
        self._of_imu: list[Finding] = []
        self._confirmed: dict[tuple[str, str | None], Finding] = {}
        self.faulty_cameras: frozenset[str] = frozenset()
        self.compensation = Compensation()

    @property
    def findings(self) -> list[Finding]:
        return distinct([*self._of_cameras, *self._of_imu])

    @property
    def past_findings(self) -> list[Finding]:
        """Those that two diagnoses in a row made, and a later one has cleared."""
        standing = {finding.key for finding in self.findings}
        return [finding for key, finding in self._confirmed.items() if key not in standing]

    def restart(self) -> None:
        """On another clock. The set-up is the same, so its verdicts stand."""
        self._schedules.clear()
        self._pending, self.compensation = None, self.compensation._replace(fitted_ns=0)

    def delay_sigma_s(self, track: Track) -> float:
        """Of the time that the cameras' pose belongs to."""
        delay_s, sigma_s = self.compensation[:2]
        if delay_s:
            return sigma_s
        return (sigma_s or UNMEASURED_DELAY_SIGMA_S) if self._doubts_imu(track) or self._is_delay_open(track) else 0.0

    def consult(self, track: Track, now_ns: int, has_rays: bool, window: Callable[[], Window]) -> Diagnosis | None:
        """After each epoch. Returns a diagnosis once it is ready."""
        is_due = False
        for symptom in self._symptoms(track, now_ns, has_rays):
            schedule = self._schedules.get(symptom)
            wait_ns = 0 if symptom == DELAY else FIRST_PAUSE_NS
            if schedule is None or now_ns - schedule.seen_ns > LONGEST_PAUSE_NS:
                schedule = self._schedules[symptom] = _Schedule(now_ns + wait_ns, FIRST_PAUSE_NS, now_ns)
            elif now_ns - schedule.seen_ns > FIRST_PAUSE_NS:
                schedule.due_ns = max(schedule.due_ns, now_ns + wait_ns)
            schedule.seen_ns, is_due = now_ns, is_due or now_ns >= schedule.due_ns
        if is_due and self._pending is None:
            from ..diagnosis.diagnose import diagnose  # with scipy, which a sound node never loads

            data = window()
            if self._executor is None:
                return self._heed(diagnose(self._network, data), data, now_ns)
            self._pending = self._executor.submit(diagnose, self._network, data), data
        if self._pending is None or not self._pending[0].done():
            return None
        (future, data), self._pending = self._pending, None
        return self._heed(future.result(), data, now_ns)

    def hear(self, compensation: Compensation) -> None:
        """The newest holds, so that neighbours come to take out the same."""
        if compensation.fitted_ns > self.compensation.fitted_ns:
            self.compensation = compensation

    def _symptoms(self, track: Track, now_ns: int, has_rays: bool) -> Iterator[str]:
        if has_rays and (track.withheld or (track.state is not TrackState.TRACKING and track.search_pause_ns)):
            yield "no pose"
        if self._doubts_imu(track):
            yield "imu noisy" if track.dynamics.imu_used else "imu unused"
        if self._is_delay_open(track) and self._leads(track, now_ns):
            yield DELAY
        if track.trust.usual_variance > PRIOR_VARIANCE:
            yield "all cameras"
        yield from (f"camera {index}" for index, camera in enumerate(track.trust.cameras) if camera.suspect)
        compensates = self.compensation.delay_s or self.compensation.scale != 1
        if has_rays and (self._of_cameras or self._of_imu or self.faulty_cameras or compensates):
            yield STANDING

    def _is_delay_open(self, track: Track) -> bool:
        if self._network.target.motion != "imu" or 0 < self.compensation.delay_sigma_s <= KNOWN_DELAY_SIGMA_S:
            return False
        return bool(self.compensation.delay_s) or max(track.dynamics[:2]) > SLIGHTLY_NOISY

    def _leads(self, track: Track, now_ns: int) -> bool:
        """What all cameras share is measured by the first by name of those that see the target. The rest are told."""
        records = zip(self._sources, track.trust.cameras, strict=True)
        seeing = [name for name, camera in records if camera.vote * camera.freshness(now_ns) > 0.1]
        return bool(seeing) and (self._camera is None or min(seeing) == self._camera)

    def _doubts_imu(self, track: Track) -> bool:
        dynamics = track.dynamics
        return self._network.target.motion == "imu" and (not dynamics.imu_used or max(dynamics[:2]) > NOISY)

    def _heed(self, diagnosis: Diagnosis, window: Window, now_ns: int) -> Diagnosis:
        """What the window cannot tell stays as it was."""
        earlier = {finding.key for finding in self.findings}
        self._confirmed |= {finding.key: finding for finding in diagnosis.findings if finding.key in earlier}
        of_imu = [f for f in diagnosis.findings if f.part == "imu" or (f.part == "clock" and f.name is None)]
        of_cameras = [finding for finding in diagnosis.findings if finding not in of_imu]
        if of_cameras or diagnosis.cameras_sound is not None:
            unheard = {name for name in self.faulty_cameras if len(window.views.get(name, ())) < MIN_VIEWS}
            self._of_cameras = of_cameras + [finding for finding in self._of_cameras if finding.name in unheard]
            self.faulty_cameras = diagnosis.faulty_cameras | unheard
            # One camera is no witness against several: some other mistake may fit as well, and make it the wrong one.
            if len(set(window.views) - self.faulty_cameras) < min(len(diagnosis.faulty_cameras), 2):
                self.faulty_cameras |= set(window.views)
        if of_imu or diagnosis.imu_sound is not None:
            self._of_imu = of_imu
        self._compensate(diagnosis, now_ns)

        for symptom, schedule in self._schedules.items():
            verdict = diagnosis.imu_sound if symptom.startswith("imu") else diagnosis.cameras_sound
            is_open = verdict is None or (verdict is False and not any(f.settings for f in diagnosis.findings))
            longest_ns = UNDECIDED_PAUSE_NS if is_open and symptom not in (DELAY, STANDING) else LONGEST_PAUSE_NS
            if schedule.seen_ns == now_ns or now_ns >= schedule.due_ns:
                schedule.due_ns = now_ns + min(schedule.pause_ns, longest_ns)
                schedule.pause_ns = min(2 * schedule.pause_ns, LONGEST_PAUSE_NS)
        return diagnosis

    def _compensate(self, diagnosis: Diagnosis, now_ns: int) -> None:
        old = self.compensation
        delay = _better(diagnosis.delay, (old.delay_s, old.delay_sigma_s), 0.0)
        scale = _better(diagnosis.scale, (old.scale, old.scale_sigma), 1.0)
        if (*delay, *scale) != old[:4]:
            self.compensation = Compensation(*delay, *scale, now_ns)


def _better(new: tuple[float, float] | None, old: tuple[float, float], nominal: float) -> tuple[float, float]:
    """Of two values with sigmas: the new if it is sharper or contradicts the old. Near the file's value, that one."""
    if new is None or (0 < old[1] <= new[1] and abs(new[0] - old[0]) < SIGNIFICANT_SIGMAS * new[1]):
        return old
    return new if abs(new[0] - nominal) > SIGNIFICANT_SIGMAS * new[1] else (nominal, new[1])
