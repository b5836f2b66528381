"""A solved window as poses of the target's frame, with covariances, at the times that its detections bear out."""

import numpy as np

from ..batch.marginals import Marginals
from ..batch.residuals import PIXEL_LOSS_SCALE
from ..batch.sightings import MIN_SHARED_IMAGES, is_near
from ..batch.solver import MIN_DAMPING
from ..batch.spline import LONGEST_GAP_S, MARGIN_S, Timeline
from ..batch.unknowns import CAMERA_SIZE, POSE, SHIFT, TURN
from ..core import rotations
from ..core.arrays import Flags, Floats, Ints
from ..core.state import ATTITUDE_ERROR, POSITION_ERROR
from ..core.tables import PoseTable
from ..core.values import UNKNOWN_ANGLE_VARIANCE
from .fit import Fit
from .mounts import GIVEN

MIN_EXPLAINED_SHARE = 0.25  # of the detections within a gap's length: a twin of the target makes half of them false
FALSE_BEYOND = 4 * PIXEL_LOSS_SCALE  # sigmas: a false detection, which says nothing of the path, seldom falls nearer


def is_borne_out(fit: Fit, times: Floats) -> Flags:
    """Whether the path explains its share of the detections about then, and is in no long gap between those."""
    everything, explained = np.sort(fit.detections.times), np.sort(fit.detections.times[fit.explained])
    timeline = Timeline.covering(explained, fit.unknowns.path.timeline.spacing, np.inf)
    if not timeline.duration:
        return np.zeros(len(times), dtype=bool)

    def count(among: Floats) -> Ints:
        return np.searchsorted(among, times + LONGEST_GAP_S / 2) - np.searchsorted(among, times - LONGEST_GAP_S / 2)

    is_inside = timeline.covers(times) | is_near(times, explained, 2 * MARGIN_S)
    return np.asarray(is_inside & (count(explained) >= MIN_EXPLAINED_SHARE * count(everything)))


def poses_of(fit: Fit, stamps_ns: Ints, times: Floats, lever: Floats, bound: bool = True) -> tuple[PoseTable, Floats]:
    """The poses, and the covariance `S` of the rig. The path is that of the point at `lever` in the target's frame.

    The knots' covariance is `B⁻¹ + R S Rᵀ`, for their information `B` and their response `R` to the shared unknowns.
    `bound` allows for errors that last or are shared, which a comparison of two fits to the same pixels must leave out.
    """
    unknowns, path, count = fit.unknowns, fit.unknowns.path, len(times)
    equations = fit.evidence(fit.mounts.however_correlated() if bound else fit.mounts)
    reduced = equations.without_path(MIN_DAMPING)
    shared, response = np.linalg.inv(reduced.information), reduced.response()
    knots, weights = path.timeline.weights(times)
    positions, velocities = path.position(times), path.position(times, 1)
    covariances, by_knots = np.zeros((count, 6, 6)), np.zeros((count, 6, 4, 6))
    by_knots[:, POSITION_ERROR, :, SHIFT] = np.eye(3)[:, None] * weights[0][:, None, :, None]
    if path.orientations is None:
        orientations, by_knots, part = np.tile(rotations.IDENTITY, (count, 1)), by_knots[..., SHIFT], SHIFT
        covariances += np.diag(np.repeat([lever @ lever / 3, UNKNOWN_ANGLE_VARIANCE], 3))
    else:
        attitude, orientations, part = path.attitude(knots, weights), path.orientation(times), POSE
        arms = attitude.R_world_body @ lever
        positions = positions - arms
        velocities = velocities - rotations.rotate(orientations, np.cross(attitude.body_rates, lever))
        turns = np.concatenate([rotations.skew(arms) @ attitude.turn_by_knots, attitude.turn_by_knots], axis=1)
        by_knots[..., ATTITUDE_ERROR] = turns.reshape(count, 6, 4, 3)
    columns = unknowns.knot_columns(knots, part)
    jacobians = by_knots.reshape(count, 6, columns.shape[1])
    of_knots = Marginals.of(equations.band, MIN_DAMPING).among(columns) * _variance_factors(fit, times)[:, None, None]
    covariances += jacobians @ of_knots @ jacobians.transpose(0, 2, 1)
    effects = np.zeros((count, 6, len(shared)))
    for index in range(columns.shape[1]):
        effects += jacobians[:, :, index, None] * response[columns[:, index], None, :]
    if bound:
        by_mounts = effects[:, :, : unknowns.rig_size].reshape(count, 6, len(unknowns.rig), CAMERA_SIZE)
        covariances += _however_correlated(by_mounts[..., TURN] * fit.lasting_errors[:, None])
    shift, by_rig, frame_covariance = _back_to_the_file(fit, positions)
    positions, size = positions + shift, unknowns.rig_size
    effects[:, POSITION_ERROR, :size] -= by_rig
    covariances[:, POSITION_ERROR, POSITION_ERROR] += frame_covariance
    covariances += effects @ shared @ effects.transpose(0, 2, 1)
    return PoseTable(stamps_ns, positions, orientations, covariances, velocities), shared[:size, :size]


def _variance_factors(fit: Fit, times: Floats) -> Floats:
    """How much more than usual the pixels miss the path at about each time, as when they blur: 1 or more.

    A miss counts up to the loss's scale, from where the loss's weight widens the covariance instead.
    """
    timeline, squares = fit.unknowns.path.timeline, np.sum(fit.errors**2, axis=1) / fit.noise.scatter**2
    near = squares < FALSE_BEYOND**2
    (theirs, shares), (knots, weights) = timeline.weights(fit.detections.times[near]), timeline.weights(times)

    def about_then(values: Floats) -> Floats:
        sums = np.bincount(theirs.ravel(), (shares[0] * values[:, None]).ravel(), len(timeline.knot_times))
        return np.asarray(np.sum(weights[0] * sums[knots], axis=1))

    seen = about_then(np.minimum(squares[near], PIXEL_LOSS_SCALE**2))
    # One sound detection more, so that a sliver of a stray one decides nothing.
    return np.maximum((seen + 2) / (2 * about_then(np.ones(near.sum())) + 2), 1.0)


def _however_correlated(effects: Floats) -> Floats:
    """A bound on the covariance of `Σ Eᵢ xᵢ`, for effects (n, 6, m, 3) of `m` unit errors: `Σ Eᵢ Eᵢᵀ / ωᵢ`.

    Errors that last come from one calibration and one detector, so the cameras may share them, and no residual shows
    what they share. As in covariance intersection the `ωᵢ` add up to 1, and give the position the least trace.
    """
    sizes = np.sqrt(np.sum(effects[:, POSITION_ERROR] ** 2, axis=(1, 3))) + 1e-12
    scaled = effects * np.sqrt(sizes.sum(axis=1, keepdims=True) / sizes)[:, None, :, None]
    return np.asarray(np.einsum("nimk,njmk->nij", scaled, scaled))


def _back_to_the_file(fit: Fit, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """The shift that leaves the path's middle where the given poses see it, its derivative by the rig, and its error.

    Levelling the cameras about their own middle would swing the path away from where tracking puts it. How far the
    given lines of sight miss each other says how well they fix that place, however their errors are correlated, and the
    turn that all cameras took says how well the file's axes are known. A survey or a robot has its own frame.
    """
    mounts, rig = fit.mounts, fit.unknowns.rig
    used = (mounts.causes == GIVEN) & (np.bincount(fit.rows, fit.explained, len(rig)) >= MIN_SHARED_IMAGES)
    if used.sum() < 2 or any(camera.surveyed or camera.robot for camera in mounts.cameras):
        return np.zeros(3), np.zeros((3, fit.unknowns.rig_size)), np.zeros((3, 3))
    middle = fit.unknowns.path.positions.mean(axis=0)
    shifts, holds = rig.sighting_shifts(middle)
    shift_variances, turn_variances, _ = mounts.variances.T
    variances = shift_variances + turn_variances * np.sum((middle - rig.positions) ** 2, axis=1)
    holds = holds * (used / variances)[:, None, None]
    spread, corrections = np.linalg.inv(holds.sum(axis=0)), rig.minus(mounts.given)
    by_rig = -np.concatenate(spread @ holds @ shifts, axis=1)
    shift = by_rig @ corrections.ravel()
    misses = (shifts @ corrections[:, :, None])[:, :, 0] + shift
    variance = np.einsum("ni,nij,nj", misses, holds, misses) / (2 * used.sum() - 3)
    arms, turn = rotations.skew(positions - middle), np.average(corrections[:, TURN], 0, used / variances)
    return shift, by_rig, used.sum() * variance * spread + turn @ turn / 3 * arms @ arms.transpose(0, 2, 1)
