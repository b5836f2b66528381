"""The findings that stand, from one diagnosis to the next. What a window cannot tell stays as it was."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...core.errors import listed
from ...core.findings import Finding, distinct
from ...core.lens import Lens
from ...core.network import Network
from ...diagnosis.cures import Swap, cured_cameras
from ...diagnosis.ranking import is_symptom
from ...diagnosis.window import WINDOW_NS, Diagnosis, Window
from ...sensors.remaking import Cures

MIN_VIEWS = 20  # of a camera in a window, for the diagnosis to clear it

CALIBRATABLE = frozenset({"camera_pose", "robot_pose", "camera_clock", "cameras_disagree", "pixel_noise"})
IMU_CALIBRATABLE = frozenset({"cameras_delayed", "imu_position"})

Key = tuple[str, str | None]


class Verdicts:
    def __init__(self, network: Network, sources: Sequence[str]) -> None:
        self._network, self._sources = network, sources
        self._of_cameras: list[Finding] = []
        self._of_imu: list[Finding] = []
        self._curable: list[Finding] = []  # of lenses and names, which are mended while tracking
        self._since_ns: dict[Key, int] = {}  # of the last diagnosis's findings
        self._repeated: set[Key] = set()  # found twice in a row: one window can mislead
        self._lasting: dict[Key, Finding] = {}  # found in windows that hardly overlap
        self._changed_ns: dict[str, int | None] = {}  # of cameras that were sound: when they were first found not to be
        self._accused: frozenset[str] = frozenset()  # whose rays are wrong, and cannot be mended
        self.faulty_cameras: frozenset[str] = frozenset()  # those, and the others too while they lack a witness
        self.findings: list[Finding] = []
        self.is_unconfirmed = False  # the last diagnosis found something for the first time
        self.uncalibratable: frozenset[str] = frozenset()  # cameras with a fault that no pose or clock mends
        self.imu_is_uncalibratable = False
        self.suspects_other_cause = False  # the last diagnosis found such a fault for the first time

    @property
    def past_findings(self) -> list[Finding]:
        standing = {finding.key for finding in self.findings}
        return [finding for key, finding in self._lasting.items() if key not in standing]

    @property
    def names_imu_fault(self) -> bool:
        return any(finding in self.findings and not is_symptom(finding) for finding in self._of_imu)

    def add(self, diagnosis: Diagnosis, window: Window, now_ns: int) -> None:
        found, faulty, earlier = list(diagnosis.findings), diagnosis.faulty_cameras, self._since_ns
        if len(window.views) == 2 and any(each.part == "camera" and each.name for each in found):
            # Whatever one camera of two has moved by, the other may have moved by the opposite.
            found = [_of_either(each, window) if each.part == "camera" and each.name else each for each in found]
            faulty = frozenset()
        if diagnosis.cameras_sound:
            self._changed_ns |= {name: None for name, views in window.views.items() if len(views) >= MIN_VIEWS}
        found = [self._of_change(each, now_ns) for each in found]
        self._since_ns = {finding.key: earlier.get(finding.key, now_ns) for finding in found}
        self._repeated |= earlier.keys() & self._since_ns.keys()
        self._lasting |= {each.key: each for each in found if now_ns - self._since_ns[each.key] > WINDOW_NS // 2}
        self.is_unconfirmed = not self._repeated.issuperset(self._since_ns)
        of_imu = [each for each in found if each.part == "imu" or (each.part == "clock" and each.name is None)]
        of_cameras = [each for each in found if each not in of_imu]
        if of_cameras or diagnosis.cameras_sound is not None:
            self._judge_cameras(faulty, of_cameras, window)
        if of_imu or diagnosis.imu_sound is not None:
            self._of_imu = of_imu
        self.findings = [each for each in distinct([*self._of_cameras, *self._of_imu]) if each.key in self._repeated]
        self._judge_calibration()

    def _judge_calibration(self) -> None:
        """Which sensors have a fault that no pose or clock mends."""
        others = [each for each in self._of_cameras if each.code not in CALIBRATABLE]
        of_imu = [each for each in self._of_imu if each.code not in IMU_CALIBRATABLE and not is_symptom(each)]
        self.suspects_other_cause = any(each not in self.findings for each in [*others, *of_imu])
        self.imu_is_uncalibratable = any(each in self.findings for each in of_imu)
        named = [_cameras_of(each) & {*self._sources} or {*self._sources} for each in others if each in self.findings]
        self.uncalibratable = frozenset(name for names in named for name in names if name)

    def acquit_unconfirmed(self) -> None:
        if not self.findings:
            self.faulty_cameras = self._accused = frozenset()

    def cures(self, lenses: Mapping[str, Lens]) -> Cures:
        """`lenses` are those known from CameraInfo."""
        if not self._curable:
            return {}
        cameras = self._network.cameras
        filed = {name: replace(camera, lens=lenses.get(name, camera.lens)) for name, camera in cameras.items()}
        cured = cured_cameras(replace(self._network, cameras=filed), self._curable)
        pairs = {index: (filed[name], cured[name]) for index, name in enumerate(self._sources)}
        return {index: (old, new) for index, (old, new) in pairs.items() if old != new and old.lens and new.lens}

    def _of_change(self, finding: Finding, now_ns: int) -> Finding:
        """While the window holds a camera's rays from both before and after a knock, a wrong lens may fit them best."""
        if finding.name is None or finding.name not in self._changed_ns or finding.part not in ("camera", "lens"):
            return finding
        changed_ns = self._changed_ns[finding.name] = self._changed_ns[finding.name] or now_ns
        if finding.part == "camera" or not finding.settings or now_ns - changed_ns >= WINDOW_NS:
            return finding
        message = f"{finding.name} agreed with the others, and no longer does: it was moved, or its zoom changed."
        return Finding("camera", finding.name, "camera_pose", message, "Fasten it, and run `quat-ici calibrate`.")

    def _judge_cameras(self, faulty: frozenset[str], findings: list[Finding], window: Window) -> None:
        unheard = {name for name in self._sources if len(window.views.get(name, ())) < MIN_VIEWS}
        earlier, swaps = self._of_cameras, [each for each in findings if isinstance(each, Swap)]
        self._of_cameras = distinct([*findings, *(old for old in self._of_cameras if unheard & _cameras_of(old))])
        # One camera is no witness against several: some other mistake may fit as well, and make it the wrong one.
        is_witnessed = len(set(window.views) - faulty) >= min(len(faulty), 2)
        is_witnessed &= all(swap in earlier for swap in swaps)  # in a symmetric room another pair fits nearly as well
        self.is_unconfirmed |= any(swap not in earlier for swap in swaps)
        mended = [*swaps * is_witnessed, *self._curable]
        self._curable = [each for each in self._of_cameras if each in mended or (each.part == "lens" and each.settings)]
        cured = {name for finding in self._curable for name in _cameras_of(finding)}
        self.faulty_cameras = self._accused = (faulty | (self._accused & unheard)) - cured
        if faulty - cured and not is_witnessed:
            self.faulty_cameras |= set(window.views)


def _of_either(finding: Finding, window: Window) -> Finding:
    message = f"{finding.message} Or else the other is off: of {listed(window.views)}, no third camera can say which."
    return Finding("camera", None, finding.code, message, "Check both, or calibrate them.")


def _cameras_of(finding: Finding) -> set[str | None]:
    by_settings = {key.split(".")[1] for key in finding.settings if key.startswith("cameras.")}
    return {finding.name, *by_settings, *(finding.cameras if isinstance(finding, Swap) else ())}
