"""From rough poses or none to a solved network, in stages that each start the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, partial

import numpy as np

from ..batch.adjustment import Adjustment, Gauge, Places
from ..batch.first_path import orient
from ..batch.residuals import ImuSamples
from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, largest_group
from ..batch.solver import Result, Termination
from ..batch.uncertainty import CLOCK_SIGMA, POSE_SIGMAS, POSITION_SIGMA, camera_sigmas, deformation
from ..batch.unknowns import Rig, Unknowns
from ..core.arrays import Flags, Floats
from ..core.network import Camera, Target
from . import doubts
from .clocks import without_loose_clocks
from .first_poses import PoseInitialiser, shared_timeline
from .frame import Frame, choose_frame
from .given_track import GivenTrack
from .imu_stage import fit_imu
from .places import weighed_places
from .survey import check_survey, hold_survey

SPACING_S = 0.1  # of the knots: follows a drone, and leaves each knot a few images
BLURS_S = (0.02, 0.3)  # of the path: one that keeps its noise, and one that keeps only the flight
MAX_DETECTIONS = 100_000  # bounds time and memory: more add little, since their errors are not independent
MAX_FRAME_SIGMA_RATIO = 3.0  # times the flight's own sigmas: beyond it, the frame is what limits the accuracy
NOT_CONVERGED = {
    Termination.OUT_OF_STEPS: (
        "The adjustment did not converge: it ran out of steps, so the cameras may be further off than their σ says. "
        "Calibrate again, with the written file as --network."
    ),
    Termination.STALLED: (
        "The adjustment did not converge: it stalled short of a minimum, so the cameras may be further off than their "
        "σ says. Check the rough poses, the lenses and the keypoints, or calibrate another flight."
    ),
}
LOOSE_CLOCKS = "The flight cannot determine the clocks of {}, so they were not solved. Record more images a second."


class Stage(Enum):
    PLACING = "Placing the cameras"
    PIXELS = "Adjusting to the pixels"
    IMU = "Adjusting to the IMU"
    FRAME = "Fixing the frame"
    MOUNTS = "Solving the robots' mounts"
    CHECKING = "Checking for mistakes"


@dataclass(frozen=True)
class Solution:
    cameras: Sequence[Camera]
    sightings: Sightings  # those that were used
    unknowns: Unknowns
    frame: Frame
    # Each (n, 3): position, orientation in radians, clock. The estimator takes cameras' errors to be independent, so it
    # is given those against the other cameras: an error of the frame, which they all share, would only blunt it.
    sigmas: Floats
    sigmas_in_frame: Floats
    weak: Flags
    warnings: list[str]
    places: Places | None


def rig_of(cameras: Sequence[Camera]) -> Rig:
    positions = np.array([camera.position for camera in cameras], dtype=float)
    orientations = np.array([camera.orientation_xyzw for camera in cameras], dtype=float)
    return Rig(positions, orientations, np.array([camera.time_offset for camera in cameras], dtype=float))


def angular_noise(camera: Camera) -> float:
    assert camera.pixel_lens is not None
    return camera.pixel_sigma / camera.pixel_lens.fx


@dataclass(frozen=True)
class Stages:
    """One attempt with these cameras. It raises `doubts.Undetermined` if some of them have to be left out."""

    target: Target
    cameras: Sequence[Camera]
    sightings: Sightings
    samples: ImuSamples | None
    progress: Callable[[Stage], None]

    @cached_property
    def given(self) -> Rig:
        return rig_of(self.cameras)

    @cached_property
    def pixel_sigmas(self) -> Floats:
        return np.array([camera.pixel_sigma for camera in self.cameras])

    @cached_property
    def keypoints(self) -> Floats:
        """Those that were seen."""
        return np.asarray(np.unique(self.sightings.points, axis=0))

    @cached_property
    def centres(self) -> Sightings:
        return self.sightings.centres()

    def solve(self) -> Solution:
        """The pixels alone must determine each camera against the others. The IMU and the survey then add the frame."""
        adjustment, result, own, distances = self._by_pixels()
        by_pixels = result.unknowns

        adjustment = replace(adjustment, on_step=partial(self.progress, Stage.IMU))
        adjustment, (unknowns, termination), warnings = fit_imu(adjustment, result, self.samples, self.keypoints)

        adjustment = replace(adjustment, on_step=partial(self.progress, Stage.FRAME))
        if not unknowns.imu:
            unknowns, loose = without_loose_clocks(unknowns, self.given, own)
            adjustment = replace(adjustment, gauge=Gauge(clocks=loose))
        if len(loose := adjustment.gauge.clocks):
            warnings.append(LOOSE_CLOCKS.format(", ".join(self.cameras[index].name for index in loose)))
        of_solved = own.copy()
        of_solved[loose, CLOCK_SIGMA] = 0.0  # those have a warning of their own, with another cure
        weak = doubts.sigma_ratios(of_solved, distances, doubts.WEAK_SIGMAS) > 1
        # Now that the cameras and the IMU are known to be worth more steps.
        if len(loose) or termination is Termination.OUT_OF_STEPS:
            unknowns, termination = adjustment.solve(unknowns)

        self.progress(Stage.FRAME)
        track = GivenTrack.of(unknowns, adjustment.sightings, self.given)
        frame = choose_frame(unknowns, self.given, self.cameras, len(self.keypoints) > 1, track)
        free = unknowns.moved(frame.move)
        own[:, POSITION_SIGMA] *= free.rig.radius / by_pixels.rig.radius
        if len(frame.gauge.surveyed):
            warnings += check_survey(free, own, self.cameras, frame.move.scale)
            adjustment = replace(adjustment, gauge=replace(frame.gauge, clocks=loose))
            places = weighed_places(free, own[:, POSITION_SIGMA], self.cameras, frame)
            frame = frame.helped() if len(places.cameras) > len(frame.gauge.surveyed) else frame
            (solved, termination), in_frame = hold_survey(adjustment, free, places, self.cameras)
        else:
            places = None
            solved, in_frame = free, camera_sigmas(adjustment, unknowns) if unknowns.imu else own.copy()
            arms = np.linalg.norm(free.rig.positions - free.rig.positions.mean(axis=0), axis=1)
            in_frame[:, POSITION_SIGMA] = np.hypot(in_frame[:, POSITION_SIGMA], frame.scale_sigma * arms)
        in_frame[loose, CLOCK_SIGMA] = own[loose, CLOCK_SIGMA]
        if termination is not Termination.CONVERGED:  # only of the last adjustment: the others were just its start
            warnings.insert(0, NOT_CONVERGED[termination])
        warnings += _frame_warnings(frame, in_frame, own, solved.imu is not None)
        pose_sigmas = np.maximum(own[:, POSE_SIGMAS], deformation(by_pixels.rig, solved.rig))
        sigmas = np.c_[pose_sigmas, in_frame[:, CLOCK_SIGMA]]
        in_frame = np.maximum(in_frame, sigmas)
        return Solution(self.cameras, adjustment.sightings, solved, frame, sigmas, in_frame, weak, warnings, places)

    def _by_pixels(self) -> tuple[Adjustment, Result, Floats, Floats]:
        """Also gives the cameras' sigmas against each other, and their distances to the target."""
        noise = np.array([angular_noise(camera) for camera in self.cameras])
        tracked = np.bincount(self.centres.cameras, minlength=len(self.cameras))
        doubts.refuse(tracked < MIN_SHARED_IMAGES, doubts.NO_TRACK)
        doubts.refuse(~largest_group(self.centres, self.given.offsets), doubts.NOT_COVISIBLE)
        doubts.check_image_spread(self.centres, noise)
        adjustment, result = self._fit_pixels(self._place())
        by_pixels = result.unknowns
        doubts.check_path_spread(by_pixels, adjustment.sightings.centres(), noise)
        doubts.check_fit(adjustment.noise(by_pixels), self.pixel_sigmas)
        sharp, sigmas = (camera_sigmas(adjustment, by_pixels, blur_s) for blur_s in BLURS_S)
        distances = doubts.distances(by_pixels, adjustment.sightings)
        doubts.check_sigmas(sigmas, sharp, distances)
        return adjustment, result, sigmas, distances

    def _place(self) -> Unknowns:
        on_step = partial(self.progress, Stage.PLACING)
        fit = PoseInitialiser(self.target, self.sightings, self.pixel_sigmas, on_step).place(self.given)
        if fit is None:
            raise doubts.Undetermined(dict.fromkeys(range(len(self.cameras)), doubts.UNPLACED))
        doubts.refuse(~fit.rig.placed, doubts.UNPLACED)
        return fit.unknowns

    def _fit_pixels(self, rough: Unknowns) -> tuple[Adjustment, Result]:
        timeline = shared_timeline(self.centres, rough.rig.offsets, SPACING_S)
        doubts.refuse(np.full(len(self.cameras), not timeline.duration), doubts.MISFIT)
        sightings = self.sightings.take(timeline.covers(self.sightings.shared_times(rough.rig.offsets)))
        if len(sightings) > MAX_DETECTIONS:
            per_image = len(sightings) / len(sightings.images()[0])
            sightings = sightings.thinned(timeline.duration * len(self.cameras) * per_image / MAX_DETECTIONS)
        images = np.bincount(sightings.centres().cameras, minlength=len(self.cameras))
        doubts.refuse(images < MIN_SHARED_IMAGES, doubts.NOT_COVISIBLE)
        path = rough.path.resampled(timeline)
        if len(self.keypoints) > 1:
            path = orient(path, sightings, rough.rig, self.keypoints)
        adjustment = Adjustment(self.target, sightings, self.pixel_sigmas, partial(self.progress, Stage.PIXELS))
        return adjustment, adjustment.solve(Unknowns(rough.rig, path))


def _frame_warnings(frame: Frame, sigmas: Floats, own_sigmas: Floats, has_imu: bool) -> list[str]:
    """For uncertainty that all cameras share, which more of the same flying would not mend."""
    warnings = []
    is_loose = np.max(sigmas[:, POSITION_SIGMA] / own_sigmas[:, POSITION_SIGMA]) > MAX_FRAME_SIGMA_RATIO
    if frame.scale_sigma:
        warnings.append("Nothing measures length but the given positions. Survey two cameras or more.")
    elif is_loose and len(frame.gauge.surveyed):
        warnings.append("The survey limits the accuracy. Survey three cameras or more that span a wide triangle.")
    elif is_loose:
        warnings.append("The IMU's sense of scale limits the accuracy. Survey two cameras or more.")
    if has_imu and sigmas[:, CLOCK_SIGMA].min() > doubts.WEAK_SIGMAS[CLOCK_SIGMA]:
        warnings.append("The clocks are only loosely tied to the IMU. Fly with sharper turns and changes of speed.")
    return warnings
