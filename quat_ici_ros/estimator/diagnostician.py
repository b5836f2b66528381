"""Asks for a diagnosis when something seems wrong, and keeps the verdicts that stand."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..core.findings import Finding, distinct
from ..core.network import Network
from ..core.state import VELOCITY
from ..core.values import Compensation, TrackState
from ..diagnosis.ranking import is_symptom
from ..diagnosis.timing import delay_finding
from ..diagnosis.window import Diagnosis, Window
from ..tracking.track import Track
from ..tracking.trust import PRIOR_VARIANCE

SECOND_NS = 1_000_000_000
WINDOW_NS = 8 * SECOND_NS  # enough for a drone to turn about every axis
PASSING_NS = SECOND_NS // 2  # a symptom that is over sooner is not diagnosed
# Each diagnosis doubles the pause before the next: up to the first while the cause is open, so that it is named within
# 10 s of showing, and otherwise up to the second, which only looks for a change.
OPEN_PAUSE_NS, LONGEST_PAUSE_NS = 4 * SECOND_NS, 32 * SECOND_NS
NOISY = 30.0  # an IMU's learnt variance over its declared one, beyond what a data sheet's optimism explains
MIN_VIEWS = 20  # of a camera in a window, for the diagnosis to clear it
SIGNIFICANT_SIGMAS = 2.5  # where a mistake becomes likelier than chance, if one set-up in three has it

# A delay of all cameras hardly shows in the residuals, so it is measured without a symptom, once the target moves.
UNMEASURED_DELAY_S = 0.05  # a camera's usual latency
ABSENT_DELAY_S, MEASURED_DELAY_S = 0.0065, 0.001  # the doubt that may remain of none, and of one that is taken out
MOVING_SPEED = 0.2  # m/s, at which that latency costs a centimetre


class Symptom(NamedTuple):
    name: str
    of_imu: bool = False
    wait_ns: int = PASSING_NS  # until the first diagnosis, and between the first two
    is_urgent: bool = True


NO_POSE, CAMERAS_OFF = Symptom("no pose"), Symptom("all cameras")
IMU_NOISY, IMU_UNUSED = Symptom("noisy", of_imu=True), Symptom("unused", of_imu=True)
DELAY_OPEN = Symptom("delay", wait_ns=SECOND_NS, is_urgent=False)
STANDING = Symptom("a finding stands", wait_ns=OPEN_PAUSE_NS, is_urgent=False)


@dataclass
class _Schedule:
    due_ns: int
    pause_ns: int
    seen_ns: int  # when the symptom last showed


class Diagnostician:
    def __init__(self, network: Network, camera: str | None, sources: Sequence[str], executor: Executor | None) -> None:
        """Without an executor a diagnosis is made on the spot, which keeps a replay repeatable."""
        self._network, self._camera, self._sources, self._executor = network, camera, sources, executor
        self._has_imu = network.target.motion == "imu"
        self._schedules: dict[Symptom, _Schedule] = {}
        self._pending: tuple[Future[Diagnosis], Window] | None = None
        self._of_cameras: list[Finding] = []
        self._of_imu: list[Finding] = []
        self._since_ns: dict[tuple[str, str | None], int] = {}  # of the last diagnosis's findings
        self._confirmed: dict[tuple[str, str | None], Finding] = {}
        self.faulty_cameras: frozenset[str] = frozenset()
        self.lens_settings: dict[str, Any] = {}  # the cures of lenses, which are made while tracking
        self.compensation = Compensation()
        self.failures, self.last_error = 0, ""

    @property
    def findings(self) -> list[Finding]:
        findings, delay_s = distinct([*self._of_cameras, *self._of_imu]), self.compensation.delay_s
        # The delay that is taken out is the mean of many windows, and so sharper than the last one's.
        return [
            delay_finding(self._network, delay_s, findings) if f.code == "cameras_delayed" and delay_s else f
            for f in findings
        ]

    @property
    def past_findings(self) -> list[Finding]:
        """Those that stood for long enough to be more than one window's chance, and have cleared."""
        standing = {finding.key for finding in self.findings}
        return [finding for key, finding in self._confirmed.items() if key not in standing]

    def restart(self) -> None:
        """On another clock. The set-up is the same, so its findings stand."""
        self._schedules.clear()
        self._pending, self.compensation = None, Compensation()

    def delay_sigma_s(self, track: Track) -> float:
        """Of the time that the pose belongs to. An IMU that disagrees may be showing a delay."""
        delay_s, sigma_s = self.compensation.delay_s, self.compensation.delay_sigma_s
        is_unexplained = self._doubts_imu(track) and all(map(is_symptom, self._of_imu))
        return (sigma_s or UNMEASURED_DELAY_S) if delay_s or is_unexplained else 0.0

    def consult(self, track: Track, now_ns: int, has_rays: bool, window: Callable[[], Window]) -> Diagnosis | None:
        """After each epoch. Returns a diagnosis once it is ready."""
        is_due = False
        for symptom in self._symptoms(track, now_ns) if has_rays else ():
            schedule = self._schedules.get(symptom)
            if schedule is None or now_ns - schedule.seen_ns > LONGEST_PAUSE_NS:
                schedule = self._schedules[symptom] = _Schedule(now_ns + symptom.wait_ns, symptom.wait_ns, now_ns)
            elif symptom.is_urgent and now_ns - schedule.seen_ns > 2 * PASSING_NS:
                schedule.due_ns = max(schedule.due_ns, now_ns + symptom.wait_ns)
            schedule.seen_ns, is_due = now_ns, is_due or now_ns >= schedule.due_ns
        if is_due and self._pending is None:
            data = window()
            if self._executor is None:
                return self._heed(_diagnose(self._network, data), data, now_ns)
            self._pending = self._executor.submit(_diagnose, self._network, data), data
        if self._pending is None or not self._pending[0].done():
            return None
        (future, data), self._pending = self._pending, None
        if error := future.exception():  # tracking goes on, and the next try comes after the usual pause
            self.failures, self.last_error = self.failures + 1, f"{type(error).__name__}: {error}"
        return self._heed(Diagnosis() if error else future.result(), data, now_ns)

    def hear(self, compensation: Compensation) -> None:
        """The newest holds, so that neighbours come to take out the same."""
        if compensation.fitted_ns > self.compensation.fitted_ns:
            self.compensation = compensation

    def _symptoms(self, track: Track, now_ns: int) -> Iterator[Symptom]:
        if track.withheld or (track.state is not TrackState.TRACKING and track.search_pause_ns):
            yield NO_POSE
        if self._doubts_imu(track):
            yield IMU_NOISY if track.dynamics.imu_used else IMU_UNUSED
        if track.trust.usual_variance > PRIOR_VARIANCE:
            yield CAMERAS_OFF
        for index, camera in enumerate(track.trust.cameras):
            if camera.suspect:
                yield Symptom(self._sources[index])
        delay_s, delay_sigma_s, scale = self.compensation[:3]
        is_delay_known = 0 < delay_sigma_s <= (MEASURED_DELAY_S if delay_s else ABSENT_DELAY_S)
        if self._has_imu and not is_delay_known and _is_moving(track) and self._leads(track, now_ns):
            yield DELAY_OPEN
        if self._of_cameras or self._of_imu or self.faulty_cameras or delay_s or scale != 1:
            yield STANDING

    def _doubts_imu(self, track: Track) -> bool:
        translation_noise, rotation_noise, imu_used, _ = track.dynamics
        return self._has_imu and (not imu_used or translation_noise > NOISY or rotation_noise > NOISY)

    def _leads(self, track: Track, now_ns: int) -> bool:
        """What all cameras share is measured by the first by name of those that see the target. The rest are told."""
        records = zip(self._sources, track.trust.cameras, strict=True)
        seeing = [name for name, camera in records if camera.vote * camera.freshness(now_ns) > 0.1]
        return bool(seeing) and self._camera in (None, min(seeing))

    def _heed(self, diagnosis: Diagnosis, window: Window, now_ns: int) -> Diagnosis:
        """What the window cannot tell stays as it was."""
        earlier = self._since_ns
        self._since_ns = {finding.key: earlier.get(finding.key, now_ns) for finding in diagnosis.findings}
        self._confirmed |= {f.key: f for f in diagnosis.findings if now_ns - self._since_ns[f.key] > WINDOW_NS // 2}
        of_imu = [f for f in diagnosis.findings if f.part == "imu" or (f.part == "clock" and f.name is None)]
        of_cameras = [finding for finding in diagnosis.findings if finding not in of_imu]
        if of_cameras or diagnosis.cameras_sound is not None:
            self._judge_cameras(diagnosis.faulty_cameras, of_cameras, window)
        if of_imu or diagnosis.imu_sound is not None:
            self._of_imu = of_imu
        old = self.compensation
        new_share = min((now_ns - old.fitted_ns) / WINDOW_NS, 1.0)
        delay = _combined(diagnosis.delay, (old.delay_s, old.delay_sigma_s), 0.0, new_share)
        scale = _combined(diagnosis.scale, (old.scale, old.scale_sigma), 1.0, new_share)
        if (*delay, *scale) != old[:4]:
            self.compensation = Compensation(*delay, *scale, now_ns)

        is_cured = any(finding.settings for finding in diagnosis.findings)
        for symptom, schedule in self._schedules.items():
            if schedule.seen_ns == now_ns or now_ns >= schedule.due_ns:
                is_sound = diagnosis.imu_sound if symptom.of_imu else diagnosis.cameras_sound
                is_open = symptom.is_urgent and not is_sound and not is_cured
                schedule.due_ns = now_ns + min(
                    schedule.pause_ns,
                    OPEN_PAUSE_NS if is_open else WINDOW_NS if symptom == DELAY_OPEN and delay[0] else LONGEST_PAUSE_NS,
                )
                schedule.pause_ns = min(
                    (4 if is_cured and symptom.is_urgent else 2) * schedule.pause_ns, LONGEST_PAUSE_NS
                )
        # The filter copes with a wrong IMU for a while, and with a noisy one for good. So it is given up only for a
        # cause that has a name, and has been found twice.
        if diagnosis.imu_sound is False and not any(f.key in earlier and not is_symptom(f) for f in of_imu):
            return replace(diagnosis, imu_sound=None)
        return diagnosis

    def _judge_cameras(self, faulty: frozenset[str], findings: list[Finding], window: Window) -> None:
        unheard = {name for name in self._sources if len(window.views.get(name, ())) < MIN_VIEWS}
        self._of_cameras = findings + [finding for finding in self._of_cameras if finding.name in unheard]
        cures = {key: value for f in findings if f.part == "lens" for key, value in f.settings.items()}
        self.lens_settings = {k: v for k, v in self.lens_settings.items() if _camera_of(k) in unheard} | cures
        faulty -= {_camera_of(key) for key in self.lens_settings}
        self.faulty_cameras = faulty | (self.faulty_cameras & unheard)
        # One camera is no witness against several: some other mistake may fit as well, and make it the wrong one.
        if len(set(window.views) - self.faulty_cameras) < min(len(faulty), 2):
            self.faulty_cameras |= set(window.views)


def _diagnose(network: Network, window: Window) -> Diagnosis:
    from ..diagnosis.diagnose import diagnose  # only now, to start quickly, and on the executor's thread

    return diagnose(network, window)


def _camera_of(setting: str) -> str:
    return setting.split(".")[1]


def _is_moving(track: Track) -> bool:
    return (
        track.is_published
        and track.belief is not None
        and math.hypot(*track.belief.mean[VELOCITY].tolist()) > MOVING_SPEED
    )


def _combined(
    new: tuple[float, float] | None, old: tuple[float, float], nominal: float, new_share: float
) -> tuple[float, float]:
    """Of two values with sigmas. Windows overlap, so only a share of the newer one's information is new.

    A value that may be chance gives way to the file's `nominal` one, whose sigma then holds the difference.
    """
    if new is None:
        return old
    (value, sigma), (old_value, old_sigma) = new, old
    agrees = old_sigma > 0 and abs(value - old_value) < SIGNIFICANT_SIGMAS * math.hypot(sigma, old_sigma)
    if agrees and old_value != nominal:
        information = max(old_sigma**-2 + new_share * sigma**-2, sigma**-2)
        weight = 1 - old_sigma**-2 / information
        return old_value + weight * (value - old_value), information**-0.5
    if abs(value - nominal) > SIGNIFICANT_SIGMAS * sigma:
        return new
    return nominal, min(math.hypot(value - nominal, sigma), old_sigma if agrees else math.inf)
