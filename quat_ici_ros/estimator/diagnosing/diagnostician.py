"""Watches a track for symptoms, has them diagnosed, and says what the track is to do about them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future

from ...core.findings import Finding
from ...core.network import Network
from ...core.state import VELOCITY
from ...core.values import Compensation, TrackState
from ...diagnosis.ranking import is_symptom
from ...diagnosis.timing import delay_finding
from ...diagnosis.window import WINDOW_NS, Diagnosis, Window
from ...tracking.camera_record import PRIOR_VARIANCE
from ...tracking.track import LONG_AGO_NS, Track
from ...tracking.tracker import Verdict
from ..jobs import AtOnce
from .compensation import is_delay_known, updated
from .schedule import NEW_DATA_NS, SECOND_NS, Schedule, Symptom
from .verdicts import Verdicts

NOISY = 30.0  # an IMU's learnt variance over its declared one, beyond what a data sheet's optimism explains
UNMEASURED_DELAY_S = 0.05  # a camera's usual latency
DELAY_TAILS = 1.5  # on a measured delay's sigma: its error lasts, so the worse runs count as much as the usual ones
MOVING_SPEED = 0.2  # m/s, at which that latency costs a centimetre
FOLLOWED_NS = 2 * SECOND_NS  # for which an image that fitted a robot's correction speaks for its later ones
SEEING = 0.1  # of a vote: a camera that was heard within the last second

NO_POSE, CAMERAS_OFF, UNCONFIRMED = Symptom("no pose"), Symptom("all cameras are off"), Symptom("found once")
IMU_NOISY, IMU_UNUSED = Symptom("noisy", of_imu=True), Symptom("unused", of_imu=True)
# Robots' drift raises the learnt noise too, but in bouts.
IMU_NOISY_WITH_DRIFT = IMU_NOISY._replace(name="noisy, with drift", wait_ns=WINDOW_NS // 2)
STANDING = Symptom("a finding stands", is_urgent=False, wait_ns=2 * WINDOW_NS)
EXCLUDED = STANDING._replace(name="a camera is left out", wait_ns=WINDOW_NS, longest_pause_ns=WINDOW_NS)
# A delay of all cameras hardly shows in the residuals, so it is measured without a symptom, once the target moves.
DELAY_UNKNOWN = Symptom("delay unknown", is_urgent=False, measures=True, wait_ns=SECOND_NS)
DELAY_ROUGH = DELAY_UNKNOWN._replace(name="delay roughly known", longest_pause_ns=WINDOW_NS)


class Diagnostician:
    def __init__(self, network: Network, camera: str | None, sources: Sequence[str], executor: Executor | None) -> None:
        self._network, self._camera, self._sources, self._executor = network, camera, sources, executor or AtOnce()
        self._has_imu = network.target.motion == "imu"
        self._schedule = Schedule()
        self._pending: tuple[Future[Diagnosis], Window] | None = None
        self.verdicts, self.compensation = Verdicts(network, sources), Compensation()
        self.failures, self.last_error = 0, ""
        self._corrected: frozenset[str] = frozenset()  # cameras whose pose or clock self-calibration mends
        self._followed_ns: Mapping[int, int] = {}  # of those on robots, by source: when an image last fitted
        self._is_verdict_stale = self._on_copy = False
        self._wanted_ns: int | None = None  # when a diagnosis is to be made, whatever the symptoms
        self._begun_ns = self._heeded_ns = LONG_AGO_NS  # of the last diagnosis that was begun, and that was finished

    @property
    def findings(self) -> list[Finding]:
        """The delay that is taken out is the mean of many windows, and so sharper than the last one's."""
        findings, delay_s = self.verdicts.findings, self.compensation.delay_s
        sharper = {"cameras_delayed": delay_finding(self._network, delay_s, findings)} if delay_s else {}
        return [sharper.get(finding.code, finding) for finding in findings]

    def restart(self) -> None:
        """On another clock. The set-up is the same, so its findings stand."""
        self._schedule, self._pending, self.compensation = Schedule(), None, Compensation()
        self._corrected, self._followed_ns, self._wanted_ns = frozenset(), {}, None
        self._begun_ns = self._heeded_ns = LONG_AGO_NS

    def note_corrected(self, cameras: frozenset[str], followed_ns: Mapping[int, int]) -> None:
        self._is_verdict_stale |= bool((cameras ^ self._corrected) & self.verdicts.faulty_cameras)
        self._corrected, self._followed_ns = cameras, followed_ns

    def vouches_since(self, stamp_ns: int) -> bool:
        """Whether a diagnosis since then has left nothing but poses and clocks to mend. If not, it makes another."""
        if self._heeded_ns >= stamp_ns and not self.verdicts.suspects_other_cause:
            return True
        self._wanted_ns = max(stamp_ns, self._begun_ns + NEW_DATA_NS)
        return False

    def delay_sigma_s(self, track: Track) -> float:
        """Of the time that the pose belongs to. An IMU that disagrees for no known reason may be showing a delay."""
        if self.compensation.delay_s or (self._doubts_imu(track) and not self.verdicts.names_imu_fault):
            return DELAY_TAILS * self.compensation.delay_sigma_s or UNMEASURED_DELAY_S
        return 0.0

    def note_mislabelled(self) -> None:
        """The rays so far may have had wrong labels, which one diagnosis alone would blame on the cameras."""
        self._is_verdict_stale |= bool(self.verdicts.faulty_cameras)
        self.verdicts.acquit_unconfirmed()

    def hear(self, compensation: Compensation) -> None:
        """The newest holds, so that neighbours come to take out the same."""
        if compensation.fitted_ns > self.compensation.fitted_ns:
            self.compensation = compensation

    def consult(self, track: Track, now_ns: int, has_rays: bool, window: Callable[[], Window]) -> Verdict | None:
        """After each epoch. Returns a verdict whenever a diagnosis is ready."""
        is_wanted = self._wanted_ns is not None and now_ns >= self._wanted_ns
        is_due = has_rays and (self._schedule.is_due(self._symptoms(track, now_ns), now_ns) or is_wanted)
        if is_due and self._pending is None:
            data, self._begun_ns, self._wanted_ns = window(), now_ns, None
            self._pending = self._executor.submit(_diagnose, self._network, data), data
        if self._pending is None or not self._pending[0].done():
            return self._verdict(now_ns) if self._is_verdict_stale else None
        (future, data), self._pending, self._heeded_ns = self._pending, None, self._begun_ns
        if error := future.exception():  # tracking goes on, and the next try comes after the usual pause
            self.failures, self.last_error = self.failures + 1, f"{type(error).__name__}: {error}"
        diagnosis = Diagnosis() if error else future.result()
        is_void = self._accuses_majority(diagnosis, track) or self._excuses_outvoted(diagnosis, data, track)
        return self._heed(Diagnosis() if is_void else diagnosis, data, now_ns)

    def _accuses_majority(self, diagnosis: Diagnosis, track: Track) -> bool:
        """A window holds only the neighbours. Those that agree there may be the few that the network has outvoted."""
        records = dict(zip(self._sources, track.trust.cameras, strict=True))
        accused = [records[name] for name in diagnosis.faulty_cameras if name in records]
        rest = [camera for name, camera in records.items() if name not in diagnosis.faulty_cameras]
        # Nor does a fault of all, with no cure to show for it, outweigh a majority that agrees against one camera.
        if len(accused) > 2 and not any(finding.settings for finding in diagnosis.findings) and track.is_published:
            rest = accused if sum(camera.vote > 0.5 for camera in accused) > len(accused) / 2 else rest
        return any(camera.vote > 0.5 for camera in accused) and any(camera.outvoted for camera in rest)

    def _excuses_outvoted(self, diagnosis: Diagnosis, window: Window, track: Track) -> bool:
        """Among few witnesses, all lenses can take the blame for a camera that earlier windows have convicted."""
        if not (track.is_published and any(each.part == "lens" and not each.name for each in diagnosis.findings)):
            return False
        excused = {each.name for each in self.verdicts.findings} - {each.name for each in diagnosis.findings}
        records = zip(self._sources, track.trust.cameras, strict=True)
        return any(camera.outvoted for name, camera in records if name in excused and name in window.views)

    def _symptoms(self, track: Track, now_ns: int) -> Iterator[Symptom]:
        compensation, verdicts = self.compensation, self.verdicts
        if track.withheld or (track.search_pause_ns and track.state is not TrackState.TRACKING):
            yield NO_POSE
        if track.trust.usual_variance > PRIOR_VARIANCE:
            yield CAMERAS_OFF
        for index, camera in enumerate(track.trust.cameras):
            if not camera.suspect or index in track.excluded:
                continue
            # A robot's rays that fit the calibration filter show drift alone, which its correction is catching up with.
            if camera.image_ns - self._followed_ns.get(index, LONG_AGO_NS) > FOLLOWED_NS:
                yield Symptom(self._sources[index])
        if self._has_imu and not track.dynamics.imu_used:
            yield IMU_UNUSED
        elif track.on_copy or (track.resting is not None and self._doubts_imu(track)):
            yield IMU_NOISY
        elif self._doubts_imu(track) and self._leads(track, now_ns):
            yield IMU_NOISY_WITH_DRIFT if self._followed_ns else IMU_NOISY
        if self._has_imu and not is_delay_known(compensation) and _is_moving(track) and self._leads(track, now_ns):
            yield DELAY_ROUGH if compensation.delay_s else DELAY_UNKNOWN
        if verdicts.is_unconfirmed:
            yield UNCONFIRMED
        if verdicts.faulty_cameras - self._corrected:
            yield EXCLUDED
        # A correction may hide a fault from the track. A robot's would hide it from a diagnosis too, which reads it.
        may_hide = len(self._corrected) > len(self._followed_ns)
        if verdicts.findings or may_hide or compensation.delay_s or compensation.scale != 1:
            yield STANDING

    def _doubts_imu(self, track: Track) -> bool:
        translation_noise, rotation_noise, imu_used, _ = track.dynamics
        return self._has_imu and (not imu_used or translation_noise > NOISY or rotation_noise > NOISY)

    def _leads(self, track: Track, now_ns: int) -> bool:
        """What all cameras share is measured by the first by name of those that see the target. The rest are told."""
        records = zip(self._sources, track.trust.cameras, strict=True)
        seeing = [name for name, camera in records if camera.vote * camera.freshness(now_ns) > SEEING]
        return bool(seeing) and self._camera in (None, min(seeing))

    def _heed(self, diagnosis: Diagnosis, window: Window, now_ns: int) -> Verdict:
        verdicts = self.verdicts
        verdicts.add(diagnosis, window, now_ns)
        codes = {finding.code for finding in verdicts.findings}
        self.compensation = updated(self.compensation, diagnosis, window, codes, now_ns)
        is_named = any(not is_symptom(finding) for finding in diagnosis.findings)
        self._schedule.pause(diagnosis, is_named and not verdicts.is_unconfirmed, self._is_clear(diagnosis), now_ns)
        # The filter copes with a wrong IMU for a while, and with a noisy one for good: only a named fault ends its use.
        imu_sound = diagnosis.imu_sound if diagnosis.imu_sound or verdicts.names_imu_fault else None
        self._on_copy = "still_copy" in codes or diagnosis.still_copy
        return self._verdict(now_ns, imu_sound)

    def _is_clear(self, diagnosis: Diagnosis) -> bool:
        """Whether it tested every part, and found all sound."""
        is_timed = diagnosis.delay is not None or is_delay_known(self.compensation)
        imu_is_clear = not self._has_imu or (diagnosis.imu_sound and is_timed)
        return bool(diagnosis.cameras_sound and imu_is_clear and not diagnosis.findings)

    def _verdict(self, now_ns: int, imu_sound: bool | None = None) -> Verdict:
        faulty, self._is_verdict_stale = self.verdicts.faulty_cameras - self._corrected, False
        sources = frozenset(index for index, name in enumerate(self._sources) if name in faulty)
        return Verdict(now_ns, sources, imu_sound, self._on_copy)


def _diagnose(network: Network, window: Window) -> Diagnosis:
    from ...diagnosis.diagnose import diagnose  # only now, to start quickly, and on the executor's thread

    return diagnose(network, window)


def _is_moving(track: Track) -> bool:
    belief = track.belief if track.is_published else None
    return belief is not None and math.hypot(*belief.mean[VELOCITY].tolist()) > MOVING_SPEED
