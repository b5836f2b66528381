"""From rough poses or none to a solved network, in stages that each start the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...estimation.arrays import Floats
from ...estimation.network import Camera, Target
from ...files.errors import InputError
from . import doubts, first_imu
from .adjustment import Adjustment
from .first_path import orient
from .first_poses import Placer, shared_timeline
from .frame import Frame, choose_frame
from .residuals import ImuSamples
from .sightings import MIN_SHARED_IMAGES, Sightings, is_near, largest_group
from .uncertainty import camera_sigmas
from .unknowns import Rig, Unknowns

STAGES = (
    "Placing the cameras",
    "Adjusting to the pixels",
    "Adjusting to the IMU",
    "Estimating the uncertainty",
    "Fixing the frame",
)
SPACING_S = 0.1
LEAST_NOISE = 0.5  # of `pixel_sigma`: a path can bend to one camera's noise, which must not earn it ever more weight
MOST_DETECTIONS = 200_000
IMU_COVERAGE = 0.5
IMU_DISTRUST = (1.0, 4.0, 16.0)  # factors on the IMU's noise, tried in turn
IMU_STRAIN = 1.3  # by which the IMU may raise the pixel residuals, since it leaves the path less freedom
IMU_WORST_GAIN = 0.1
SURVEY_WARNING, SURVEY_REFUSAL = 0.004, 0.05  # a surveyed position's misfit over the network's radius
SCALE_WARNING, SCALE_REFUSAL = 0.02, 0.15
TILT_WARNING_DEG = 1.0


@dataclass(frozen=True)
class Solution:
    adjustment: Adjustment
    unknowns: Unknowns
    sigmas: Floats  # (n, 3): position, orientation in radians, clock
    frame: Frame
    warnings: list[str]


def rig_of(cameras: Sequence[Camera]) -> Rig:
    positions = np.array([camera.position for camera in cameras], dtype=float)
    orientations = np.array([camera.orientation_xyzw for camera in cameras], dtype=float)
    return Rig(positions, orientations, np.array([camera.time_offset for camera in cameras], dtype=float))


def focal_length(camera: Camera) -> float:
    assert camera.pixel_lens is not None
    return camera.pixel_lens.fx


@dataclass(frozen=True)
class Stages:
    """One attempt with these cameras. It raises `doubts.Undetermined` if some of them have to be left out."""

    target: Target
    cameras: Sequence[Camera]
    sightings: Sightings
    samples: ImuSamples | None
    progress: Callable[[str], None]
    warnings: list[str] = field(default_factory=list)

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
        angular_noise = self.pixel_sigmas / [focal_length(camera) for camera in self.cameras]
        doubts.refuse(~largest_group(self.centres, self.given.offsets), doubts.ALONE)
        doubts.check_image_spread(self.centres, angular_noise)
        adjustment, unknowns = self._fit_pixels(self._place())
        doubts.check_fit(adjustment.noise(unknowns), self.pixel_sigmas)
        doubts.check_path_spread(unknowns, adjustment.sightings.centres(), angular_noise)
        adjustment, unknowns = self._fit_imu(adjustment, unknowns)
        self.progress(STAGES[3])
        sigmas = camera_sigmas(adjustment, unknowns)
        doubts.check_sigmas(sigmas, doubts.distances(unknowns, adjustment.sightings))
        return self._fix_frame(replace(adjustment, on_step=partial(self.progress, STAGES[4])), unknowns, sigmas)

    def _place(self) -> Unknowns:
        on_step = partial(self.progress, STAGES[0])
        fit = Placer(self.target, self.sightings, LEAST_NOISE * self.pixel_sigmas, on_step).place(self.given)
        if fit is None:
            raise doubts.Undetermined(dict.fromkeys(range(len(self.cameras)), doubts.UNPLACED))
        doubts.refuse(~fit.rig.placed, doubts.UNPLACED)
        return fit.unknowns

    def _fit_pixels(self, rough: Unknowns) -> tuple[Adjustment, Unknowns]:
        timeline = shared_timeline(self.centres, rough.rig.offsets, SPACING_S)
        doubts.refuse(np.full(len(self.cameras), not timeline.duration), doubts.MISFIT)
        sightings = self.sightings.take(timeline.covers(self.sightings.shared_times(rough.rig.offsets)))
        if len(sightings) > MOST_DETECTIONS:
            per_image = len(sightings) / len(sightings.images()[0])
            sightings = sightings.thinned(timeline.duration * len(self.cameras) * per_image / MOST_DETECTIONS)
        images = np.bincount(sightings.centres().cameras, minlength=len(self.cameras))
        doubts.refuse(images < MIN_SHARED_IMAGES, doubts.ALONE)
        path = rough.path.resampled(timeline)
        if len(self.keypoints) > 1:
            path = orient(path, sightings, rough.rig, self.keypoints)
        adjustment = Adjustment(
            self.target, sightings, LEAST_NOISE * self.pixel_sigmas, partial(self.progress, STAGES[1])
        )
        return adjustment, adjustment.solve(Unknowns(rough.rig, path))

    def _fit_imu(self, pixels_only: Adjustment, unknowns: Unknowns) -> tuple[Adjustment, Unknowns]:
        """With the IMU too, unless it contradicts the pixels: it would bend the cameras to suit itself."""
        stated = self.target.imu
        if self.target.motion != "imu" or stated is None:
            return pixels_only, unknowns
        consequence = "so the clocks are not tied to it, and the target will not track well until it is mended"
        if not self.samples or is_near(unknowns.path.timeline.knot_times, self.samples.times).mean() < IMU_COVERAGE:
            self.warnings.append(f"The IMU is silent for most of the flight, or on another clock, {consequence}.")
            return pixels_only, unknowns
        self.progress(STAGES[2])
        start = first_imu.add_imu(unknowns, self.samples, self.keypoints, self.target.gravity)
        samples, noise = first_imu.samples_within(self.samples, start.path.timeline), pixels_only.noise(unknowns)
        for factor in IMU_DISTRUST:
            imu = replace(
                stated,
                gyroscope_noise_density=factor * stated.gyroscope_noise_density,
                accelerometer_noise_density=factor * stated.accelerometer_noise_density,
                gyroscope_random_walk=factor * stated.gyroscope_random_walk,
                accelerometer_random_walk=factor * stated.accelerometer_random_walk,
            )
            on_step = partial(self.progress, STAGES[2])
            adjustment = replace(pixels_only, target=replace(self.target, imu=imu), samples=samples, on_step=on_step)
            solved = adjustment.solve(start, rounds=4)
            assert solved.imu is not None
            strain = np.mean(adjustment.noise(solved) / noise)
            if strain < IMU_STRAIN and np.abs(solved.imu.gains).max() < IMU_WORST_GAIN:
                if factor > 1:
                    self.warnings.append(
                        f"The IMU fits the flight only with {factor:g} times the noise that the network file states. "
                        "Raise its noise densities, and check that the keypoints are given in its frame."
                    )
                return adjustment, solved
        self.warnings.append(f"The IMU contradicts the pixels (check its units, axes and stamps), {consequence}.")
        return pixels_only, unknowns

    def _fix_frame(self, adjustment: Adjustment, unknowns: Unknowns, sigmas: Floats) -> Solution:
        surveyed = np.array([camera.surveyed for camera in self.cameras])
        names, has_shape = [camera.name for camera in self.cameras], len(self.keypoints) > 1
        frame = choose_frame(unknowns, self.given, surveyed, names, has_shape)
        free, sigmas = unknowns.moved(frame.move), sigmas * [frame.move.scale, 1, 1]
        if not frame.has_scale:
            self.warnings.append(
                "Nothing measures length, so all distances are only as good as the given positions, and the sigmas "
                "leave that out. Survey two cameras or more."
            )
        if not len(frame.gauge.surveyed):
            return Solution(adjustment, free, sigmas, frame, self.warnings)

        held = frame.gauge.surveyed
        radius = float(np.sqrt(3 * np.var(free.rig.positions, axis=0).mean()))
        self._check_survey(free, sigmas, frame, radius, unknowns.path.orientations is not None)
        adjustment, noise = replace(adjustment, gauge=frame.gauge), adjustment.noise(unknowns)
        pinned = free.rig.with_rows(held, replace(free.rig.take(held), positions=self.given.positions[held]))
        solved = adjustment.solve(replace(free, rig=pinned), noise=noise)
        # What the survey bent, against the flight's own evidence, is an error that no residual shows.
        strain = solved.rig.minus(free.rig)
        strain = np.c_[np.linalg.norm(strain[:, :3], axis=1), np.linalg.norm(strain[:, 3:6], axis=1), strain[:, 6]]
        stated = np.array([camera.position_sigma * camera.surveyed for camera in self.cameras])
        inherited = np.where(surveyed, stated, stated.max()), np.full(len(names), stated.max() / radius)
        sigmas = np.maximum(camera_sigmas(adjustment, solved), np.abs(strain))
        sigmas[:, :2] = np.maximum(sigmas[:, :2], np.transpose(inherited))
        return Solution(adjustment, solved, sigmas, frame, self.warnings)

    def _check_survey(self, free: Unknowns, sigmas: Floats, frame: Frame, radius: float, has_length: bool) -> None:
        """Holding a mistyped position would bend the whole network around it."""
        held = frame.gauge.surveyed
        misses = np.linalg.norm(free.rig.positions[held] - self.given.positions[held], axis=1)
        excess = float(np.max(misses - 4 * sigmas[held, 0].max())) / radius
        stretch = abs(np.log(frame.move.scale)) if has_length else 0.0
        findings = []
        if excess > SURVEY_WARNING:
            listed = ", ".join(f"{self.cameras[i].name} by {miss:.3f} m" for i, miss in zip(held, misses, strict=True))
            findings.append(f"The flight misses the surveyed positions: {listed}.")
        if stretch > SCALE_WARNING:
            findings.append(
                f"The surveyed cameras are {frame.move.scale:.3f} times as far apart as the target's keypoints or its "
                "IMU make them."
            )
        cure = "Measure them again, or remove `surveyed` from a doubtful one."
        if excess > SURVEY_REFUSAL or stretch > SCALE_REFUSAL:
            raise InputError(" ".join([*findings, cure]))
        if findings:
            self.warnings.append(" ".join([*findings, cure]))
        if free.imu:
            tilt = np.degrees(np.arctan2(np.hypot(*free.imu.gravity[:2]), -free.imu.gravity[2]))
            if tilt > TILT_WARNING_DEG:
                self.warnings.append(
                    f"The survey's z axis is {tilt:.1f}° from the IMU's vertical, and tracking takes it to be vertical. "
                    "Check the surveyed heights."
                )
