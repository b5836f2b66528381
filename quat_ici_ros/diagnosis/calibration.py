"""Calibrates without bending the cameras to a mistake: what is wrong is named, and mended in memory first.

Poses that are nearly right show a mistake before the solve. With rough ones, or none, it shows in the solution.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..batch.unknowns import Similarity
from ..calibration import doubts
from ..calibration.doubts import NOISE_WARNING_RATIO
from ..calibration.frame import rough_scale
from ..calibration.outcome import Calibration, CameraFit
from ..calibration.procedure import calibrate
from ..calibration.stages import Stage, rig_of
from ..core import rotations
from ..core.arrays import Floats
from ..core.errors import InputError
from ..core.findings import Finding
from ..core.network import Camera
from ..core.tables import Recording
from .cures import Swap, with_settings
from .fits import camera_findings as told
from .fits.agreement import is_curved
from .fits.evidence import either, is_undecided
from .recording import diagnose_recording

ITS_JOB = {"camera_pose", "camera_axes", "camera_clock", "cameras_delayed", "robot_pose"}
TOLD_AS_DOUBTS = {"cameras_disagree", "pixel_noise", "shape_or_lens"}
MISTAKEN = doubts.Doubt("a mistake would bend its pose", "Mend that first: see the findings.")
FIRST_WINDOWS = 2  # before the solve: rough poses make each dear, and seldom useful
MOST_ROUNDS = 3  # of solving and diagnosing: one mistake can hide the next
SYSTEMATIC = 1.05  # errors over the differences between neighbours in time, which is 1 for noise
BETTER = 0.9  # to which another lens must bring the errors
CLOSER = 3.0  # times, that exchanging two cameras must bring the given poses to the solved
WORST_STRETCH, STRETCH_SIGMAS = 0.1, 6.0  # of the solved network against the given positions


def calibrate_checked(recording: Recording, progress: Callable[[Stage], None] = lambda stage: None) -> Calibration:
    """As `calibrate`, with findings. The cameras are solved as if each finding's settings were in the file."""
    progress(Stage.CHECKING)
    posed = [name for name in recording.detections if rig_of([recording.network.cameras[name]]).placed[0]]
    new = _mistakes(diagnose_recording(replace(_only(recording, posed), imu=None), FIRST_WINDOWS))
    new = [finding for finding in new if not is_undecided(finding)]
    findings: list[Finding] = []
    for _ in range(MOST_ROUNDS):
        findings += new
        recording, refused = mended(recording, new), _refused(recording, findings)
        result = calibrate(_only(recording, [name for name in recording.detections if name not in refused]), progress)
        progress(Stage.CHECKING)
        known = {finding.key for finding in findings}
        new = [finding for finding in _shown_by(result, recording, progress) if finding.key not in known]
        if not any(finding.settings or isinstance(finding, Swap) or _refused(recording, [finding]) for finding in new):
            break
    undetermined = {**result.undetermined, **dict.fromkeys(refused, MISTAKEN)}
    return replace(result, undetermined=undetermined, findings=[*findings, *new])


def _mistakes(findings: Sequence[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.code not in ITS_JOB | TOLD_AS_DOUBTS]


def _only(recording: Recording, names: Sequence[str]) -> Recording:
    return replace(recording, detections={name: recording.detections[name] for name in names})


def mended(recording: Recording, findings: Sequence[Finding]) -> Recording:
    """As if each finding's cure had been made."""
    for finding in findings:
        detections = recording.detections
        if isinstance(finding, Swap):
            others = dict(zip(finding.cameras, finding.cameras[::-1], strict=True))
            detections = {name: detections[others.get(name, name)] for name in detections}
        recording = replace(
            recording, network=with_settings(recording.network, finding.settings), detections=detections
        )
    return recording


def _refused(recording: Recording, findings: Sequence[Finding]) -> list[str]:
    """The cameras that would be bent by a sure mistake which no setting cures."""
    uncured = [each for each in findings if not each.settings and not is_undecided(each)]
    names = {
        each.name if each.part != "target" else None for each in uncured if each.part in ("lens", "detector", "target")
    }
    return [name for name in recording.detections if name in names or None in names]


def _shown_by(result: Calibration, recording: Recording, progress: Callable[[Stage], None]) -> list[Finding]:
    if found := _other_lenses(result, recording, progress) or _swapped(result):
        return found
    if not result.fits:
        return []
    found = _mistakes(diagnose_recording(replace(_only(recording, list(result.fits)), network=result.network)))
    # Solving again is under way, so the advice to do so goes.
    size = recording.network.target.scale
    return [
        told.size_finding(recording.network.target, each.settings["target.scale"] / size, 0.0)
        if each.code == "world_scale" and each.settings
        else each
        for each in found
    ] or _stretched(result)


def _other_lenses(result: Calibration, recording: Recording, progress: Callable[[Stage], None]) -> list[Finding]:
    """A pose takes up most of a wrong lens, so each likely cure is put to the test of a solve of its own."""
    failed = [name for name, doubt in result.undetermined.items() if doubt == doubts.MISFIT]
    # A small image bends its camera until others seem loose too, but only its own detections keep to one corner.
    loose = [name for name, doubt in result.undetermined.items() if doubt == doubts.UNOBSERVABLE]
    reaches = {name: _reach(recording.network.cameras[name], recording.detections[name].pixels) for name in loose}
    failed += [name for name, reach in reaches.items() if reach < 0.5]
    poor = [name for name, fit in result.fits.items() if _is_systematic(fit) and _error(fit) > NOISE_WARNING_RATIO]
    if not failed and not any(map(_is_systematic, result.fits.values())):
        return []
    if failed or poor:  # the gain will be plain, and pixels alone are quicker
        recording = replace(recording, imu=None)
    for finding in _lens_cures(recording, failed + poor):
        try:
            trial = calibrate(mended(recording, [finding]), lambda _: progress(Stage.CHECKING))
        except InputError:
            continue
        if trial.fits.keys() >= {*result.fits, *failed} and max(map(_error, trial.fits.values())) < NOISE_WARNING_RATIO:
            gains = [trial.fits[name].error_after / fit.error_after for name, fit in result.fits.items()]
            if failed or np.mean(gains) < BETTER:
                return [finding]
    return []


def _lens_cures(recording: Recording, suspects: Sequence[str]) -> Iterator[Finding]:
    cameras = {name: camera for name in recording.detections if (camera := recording.network.cameras[name]).lens}
    for names in dict.fromkeys([tuple(sorted(suspects)), tuple(sorted(cameras))] if suspects else []):
        # The likeliest sizes of image are the smallest that hold the detections.
        reach = max(_reach(cameras[name], recording.detections[name].pixels) for name in names)
        for scale in [scale for scale in told.USUAL_IMAGE_SCALES if scale >= reach][:3]:
            if scale != 1:
                yield told.image_scale_finding([cameras[name] for name in names], scale, 0.0)
    if curved := [camera for camera in cameras.values() if is_curved(camera)]:
        yield told.rectification_finding(curved)


def _reach(camera: Camera, pixels: Floats) -> float:
    """How far nearly all detections reach across the image, as a share of its size."""
    assert camera.pixel_lens is not None
    shares = np.max(pixels / (camera.pixel_lens.width, camera.pixel_lens.height), axis=1)
    return float(np.nanquantile(shares, 0.99)) if len(shares) else 0.0


def _error(fit: CameraFit) -> float:
    return fit.error_after / fit.given.pixel_sigma


def _is_systematic(fit: CameraFit) -> bool:
    steps = np.linalg.norm(np.diff(fit.reprojections.errors, axis=0), axis=1)
    return bool(fit.error_after > SYSTEMATIC * np.median(steps) / np.sqrt(2))


def _placed(result: Calibration) -> list[CameraFit]:
    return [fit for fit in result.fits.values() if not fit.given.robot and rig_of([fit.given]).placed[0]]


def _swapped(result: Calibration) -> list[Finding]:
    """Two cameras that were each solved to where the other was said to be."""
    if len(fits := _placed(result)) < 3:
        return []

    def marks(cameras: list[Camera]) -> Floats:
        """A point along each axis of each camera, so that orientations count too."""
        rig = rig_of(cameras)
        return rig.positions[:, None] + rig.radius * rotations.to_matrix(rig.orientations).swapaxes(1, 2)

    solved, given = marks([fit.solved for fit in fits]), marks([fit.given for fit in fits])

    def miss(pair: tuple[int, ...]) -> float:
        goal = given.copy()
        goal[list(pair)] = goal[list(pair[::-1])]
        source, goal = solved.reshape(-1, 3), goal.reshape(-1, 3)
        return float(np.linalg.norm(Similarity.fit(source, goal, scaled=True)(source) - goal))

    pair = min(combinations(range(len(fits)), 2), key=miss)
    return [told.swap_finding([fits[index].given.name for index in pair])] if CLOSER * miss(pair) < miss(()) else []


def _stretched(result: Calibration) -> list[Finding]:
    """With no IMU and no survey, only the given positions can speak against the target's size."""
    if len(fits := _placed(result)) < 3 or "IMU" in result.sources["scale"]:
        return []
    scale, sigma = rough_scale(rig_of([fit.solved for fit in fits]), rig_of([fit.given for fit in fits]))
    if not abs(np.log(max(scale, 1e-9))) > max(WORST_STRETCH, STRETCH_SIGMAS * sigma):
        return []
    message = f"The cameras' given positions are {scale:.3g} times as far apart as they should be."
    return [either([told.size_finding(result.given.target, scale, sigma), Finding("camera", None, "", message, "")])]
