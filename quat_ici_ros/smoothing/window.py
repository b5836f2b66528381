"""Smooths one window of a flight: by the pixels alone, and then with the IMU if it agrees with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..batch.first_imu import SPACING_S, samples_within
from ..batch.residuals import ImuSamples
from ..batch.spline import Timeline
from ..batch.uncertainty import POSITION_SIGMA
from ..batch.unknowns import ImuTerms, Unknowns
from ..calibration.imu_stage import covers_enough, is_plausible, noises_to_try
from ..core import rotations
from ..core.arrays import Floats
from ..core.network import Target
from ..core.state import ATTITUDE_ERROR, POSITION_ERROR
from ..core.tables import PoseTable
from ..filtering.motion import motion_of, spans_a_plane
from ..sensors.imu_mount import keypoints_from_imu
from ..tracking.hypotheses.tilts import plane_of
from .detections import Detections
from .fit import Fit
from .knocks import with_knocks
from .mounts import ROUGH_SIGMAS, Mounts
from .poses import poses_of
from .start import cameras_seeing, first_path, knows_attitude, with_gyroscope

ROUNDS = 8  # about twice what a sound flight takes
MOST_DISAGREEMENT = 4.0  # the median NEES of a change: two of the witness's sigmas, where under one is expected
COMPARED_EVERY = 3  # knots: closer ones share their errors


@dataclass(frozen=True)
class Smoother:
    """What all windows of a flight share."""

    target: Target
    track: PoseTable  # the filter's
    track_times: Floats
    samples: ImuSamples | None
    spacing: float
    on_step: Callable[[], None]

    @property
    def keypoints(self) -> Floats:
        return np.array(list(keypoints_from_imu(self.target).values()), dtype=float)

    def lever(self, fit: Fit) -> Floats:
        """Whose path it is, in the target's frame: the IMU's, or the middle of keypoints that give no orientation."""
        return self._lever(fit.unknowns.path.orientations is not None)

    def fit(self, detections: Detections) -> Fit | None:
        timeline = Timeline.covering(detections.times, self.spacing, np.inf)
        if not timeline.duration:
            return None
        detections = detections.take(timeline.covers(detections.times))
        fit = self._by_pixels(detections, timeline)
        fit = self._with_imu(fit, detections) or fit
        return fit if self._is_near_track(fit) else replace(fit, converged=False)

    def _is_near_track(self, fit: Fit) -> bool:
        """Cameras that are free to move could follow a wrong path. The filter's stay where the file puts them."""
        path, track = fit.unknowns.path, self.track
        assert track.covariances is not None
        rows, lever = path.timeline.covers(self.track_times), self._from_track(self.lever(fit))
        points = track.positions[rows] + rotations.rotate(track.orientations_xyzw[rows], lever)
        changes = path.position(self.track_times[rows]) - points
        slack = ROUGH_SIGMAS[POSITION_SIGMA] ** 2 * np.eye(3)
        spreads = track.covariances[rows, POSITION_ERROR, POSITION_ERROR] + slack
        return not rows.any() or _is_within(changes, spreads)

    def with_rivals(self, fit: Fit, poses: PoseTable, times: Floats) -> PoseTable:
        """An adjustment follows one hypothesis. Where there may be others, the filter's spread of attitude is added.

        That is so for the two tilts of a flat target in one camera, and for a heading that the filter never learnt.
        """
        path = fit.unknowns.path
        if path.orientations is None:
            return poses
        if spans_a_plane(self.keypoints):
            is_flat = plane_of(self.keypoints) is not None
            ambiguous = is_flat & (cameras_seeing(fit.detections.sightings.take(fit.explained), times) < 2)
            ambiguous &= fit.samples is None
        else:
            known = path.timeline.knot_stretches[knows_attitude(path.timeline, self.track, self.track_times)]
            ambiguous = ~np.isin(path.timeline.stretch_of(times), known)
        assert poses.covariances is not None
        assert self.track.covariances is not None
        rows = np.minimum(np.searchsorted(self.track.stamps_ns, poses.stamps_ns), len(self.track_times) - 1)
        turns = rotations.difference(self.track.orientations_xyzw[rows], poses.orientations_xyzw)
        spreads = self.track.covariances[rows, ATTITUDE_ERROR, ATTITUDE_ERROR] + turns[:, :, None] * turns[:, None, :]
        arms = rotations.skew(rotations.rotate(poses.orientations_xyzw, self._lever(oriented=False)))
        by_turn = np.concatenate([arms, np.broadcast_to(np.eye(3), arms.shape)], axis=1) * ambiguous[:, None, None]
        return replace(poses, covariances=poses.covariances + by_turn @ spreads @ by_turn.transpose(0, 2, 1))

    def _lever(self, oriented: bool) -> Floats:
        imu = np.array(self.target.imu.position if self.target.imu else np.zeros(3), dtype=float)
        return imu if oriented else imu + self.keypoints.mean(axis=0)

    def _from_track(self, lever: Floats) -> Floats:
        """A filter with no orientation tracks the keypoints' middle already."""
        return lever if motion_of(self.target).oriented else np.zeros(3)

    def _by_pixels(self, detections: Detections, timeline: Timeline) -> Fit:
        oriented, radius = spans_a_plane(self.keypoints), 0.0
        path = first_path(timeline, self.track, self.track_times, self._from_track(self._lever(oriented)), oriented)
        if not oriented:
            sightings, radius = detections.sightings, float(np.sqrt(np.var(self.keypoints, axis=0).sum()))
            detections = replace(detections, sightings=replace(sightings, points=0 * sightings.points))
        mounts = Mounts.of(detections.cameras, detections.sightings)
        fit = Fit(self.target, detections, mounts, Unknowns(mounts.given, path), radius).solved(ROUNDS, self.on_step)
        return with_knocks(fit, lambda split: replace(split, target=self.target).solved(ROUNDS, self.on_step))

    def _with_imu(self, by_pixels: Fit, detections: Detections) -> Fit | None:
        target, path = self.target, by_pixels.unknowns.path
        if not (self.samples and target.imu):
            return None
        timeline = replace(path.timeline, spacing=SPACING_S)
        if not covers_enough(self.samples, timeline):
            return None
        samples, path = samples_within(self.samples, timeline), path.resampled(timeline)
        if path.orientations is None:
            guess = first_path(timeline, self.track, self.track_times, np.zeros(3), oriented=True)
            turns = with_gyroscope(guess, knows_attitude(timeline, self.track, self.track_times), samples).orientations
            assert turns is not None
            path = path.of_body(turns, self.keypoints.mean(axis=0))
        gravity = np.array([0.0, 0.0, -target.sensed_gravity])
        terms = ImuTerms(np.zeros((len(path.positions), 6)), gravity, np.zeros((2, 3, 3)), target.sensed_gravity > 0)
        unknowns = Unknowns(by_pixels.unknowns.rig, path, terms)
        times = timeline.knot_times[timeline.covers(timeline.knot_times)][::COMPARED_EVERY]
        witness = self._poses(by_pixels, times)
        for imu in noises_to_try(target.imu):
            start = Fit(replace(target, imu=imu), detections, by_pixels.mounts, unknowns, samples=samples)
            fit = start.solved(ROUNDS, self.on_step)
            if is_plausible(fit.unknowns.imu, imu) and _agrees(witness, self._poses(fit, times)):
                return fit
        return None

    def _poses(self, fit: Fit, times: Floats) -> PoseTable:
        return poses_of(fit, np.round(times * 1e9).astype(np.int64), times, self.lever(fit), bound=False)[0]


def _agrees(witness: PoseTable, poses: PoseTable) -> bool:
    """Hausman's test: an estimate that is better than the witness differs from it by less than the witness's error."""
    assert witness.covariances is not None
    turns = rotations.difference(poses.orientations_xyzw, witness.orientations_xyzw)
    changes = (poses.positions - witness.positions, POSITION_ERROR), (turns, ATTITUDE_ERROR)
    return all(_is_within(change, witness.covariances[:, axes, axes]) for change, axes in changes)


def _is_within(changes: Floats, covariances: Floats) -> bool:
    squares = changes * np.linalg.solve(covariances, changes[:, :, None])[:, :, 0]
    return bool(np.median(squares.mean(axis=1)) < MOST_DISAGREEMENT)
