"""How well each camera is determined, with the path and everything else unknown too."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core import rotations
from ..core.arrays import Floats, Ints
from .adjustment import Adjustment
from .equations import NormalEquations
from .residuals import Residuals
from .unknowns import CAMERA_SIZE, CLOCK, POSE, SHIFT, SIMILARITY_SIZE, TURN, Rig, Similarity, Unknowns

BLUR_S = 0.12  # of the path: about a knot's spacing, which takes out its noise and keeps the flight
JACKKNIFE_PARTS = 16  # of the flight: enough to show a spread, and each long against a detector's errors
JACKKNIFE_RUNS = (1, 3)  # parts that are left out together
LEFT_OUT_SHARE = 0.8  # of a part's information: without all of it, a camera seen in that part alone would have none
LOSS_CURVATURE = 0.9  # of the Cauchy loss under Gaussian noise, over what its weights suggest
REGULARISATION = 1e-6  # per m², rad² or s²: keeps an undetermined direction finite, at a sigma of 1000
# Columns of a table of sigmas, in metres, radians and seconds. It has a row for each camera.
POSITION_SIGMA, ORIENTATION_SIGMA, CLOCK_SIGMA = range(3)
POSE_SIGMAS = slice(POSITION_SIGMA, CLOCK_SIGMA)


def camera_sigmas(adjustment: Adjustment, unknowns: Unknowns, blur_s: float = BLUR_S) -> Floats:
    """Per camera, the sigma of position, orientation and clock (n, 3), along the worst axis of each."""
    blocks = adjustment.residuals(unknowns, noise := adjustment.noise(unknowns))
    # Noise leaves wiggles in the path, and they would pass for motion that tells a clock from a turn of its camera.
    smoothed = adjustment.residuals(replace(unknowns, path=unknowns.path.smoothed(blur_s)), noise)
    blocks = [replace(blurred, values=block.values) for block, blurred in zip(blocks, smoothed, strict=True)]
    path_size, basis = unknowns.path_size, adjustment.gauge.free_directions(unknowns)
    jacobian, values = stack(blocks, path_size + unknowns.shared_size)
    reduced = NormalEquations.of(blocks, path_size, unknowns.shared_size).without_path(REGULARISATION)
    information, response = reduced.information, reduced.response()
    times = [np.full(len(block.values), np.nan) if block.times is None else block.times for block in blocks]
    row_times = np.concatenate([np.repeat(t, block.values.shape[1]) for t, block in zip(times, blocks, strict=True)])
    effects = np.r_[-response @ basis, basis]
    parts = ((jacobian[rows] @ effects, values[rows]) for rows in split_in_time(row_times, times[0]))
    covariances, to_cameras = covariance_estimates(basis.T @ information @ basis, parts), basis[: unknowns.rig_size]
    sigmas = sigmas_of(covariances, to_cameras)
    if len(adjustment.gauge.surveyed):
        return sigmas
    # Against the mean of all cameras, one loose camera makes the others look loose. So it counts for less in that mean.
    rig = unknowns.rig
    motions = rig.motions(rig.positions.mean(axis=0)).reshape(-1, SIMILARITY_SIZE)[:, : unknowns.gauge_size]
    for _ in range(3):
        trust = np.minimum(2 * np.quantile(sigmas[:, ORIENTATION_SIGMA], 0.25) / sigmas[:, ORIENTATION_SIGMA], 1)
        weights = np.outer(trust, np.repeat([1, rig.radius / np.sqrt(3), 0], [3, 3, 1])).reshape(-1, 1)
        together = np.linalg.lstsq(weights * motions, weights * to_cameras, rcond=None)[0]
        sigmas = sigmas_of(covariances, to_cameras - motions @ together)
    return sigmas


def stack(blocks: Sequence[Residuals], size: int) -> tuple[sparse.csr_matrix, Floats]:
    """The Jacobian and the residual vector, with the loss's weights."""
    values, entries, columns, lengths = [], [], [], []
    for block in blocks:
        weights = block.weights[:, None] ** 0.5
        values.append((weights * block.values).ravel())
        entries.append((weights[:, :, None] * block.jacobians).ravel())
        columns.append(np.broadcast_to(block.columns[:, None, :].astype(np.int32), block.jacobians.shape).ravel())
        lengths.append(np.full(block.values.size, block.columns.shape[1]))
    ends = np.cumsum(np.concatenate([[0], *lengths]))
    jacobian = sparse.csr_matrix((np.concatenate(entries), np.concatenate(columns), ends), (len(ends) - 1, size))
    return jacobian, np.concatenate(values)


def deformation(before: Rig, after: Rig) -> Floats:
    """Per camera and axis, the shift and turn (n, 2) between two solutions, beyond a change of frame.

    Whatever the IMU or a survey bent against the evidence of the pixels is an error that residuals hardly show.
    """

    def landmarks(rig: Rig) -> Floats:
        ahead = rotations.rotate(rig.orientations, np.array([0.0, 0.0, rig.radius]))
        return np.asarray(np.r_[rig.positions, rig.positions + ahead])

    change = after.minus(before.moved(Similarity.fit(landmarks(before), landmarks(after), scaled=True)))
    return np.asarray(np.sqrt(np.mean(change[:, POSE].reshape(-1, 2, 3) ** 2, axis=2)))


def split_in_time(row_times: Floats, image_times: Floats) -> list[Ints]:
    """The rows of each of a few parts of the flight, with equally many images. A time of NaN is in no part."""
    edges = np.quantile(image_times, np.arange(1, JACKKNIFE_PARTS) / JACKKNIFE_PARTS)
    part = np.where(np.isnan(row_times), -1, np.searchsorted(edges, row_times))
    return [np.flatnonzero(part == index) for index in range(JACKKNIFE_PARTS)]


def covariance_estimates(information: Floats, parts: Iterable[tuple[Floats, Floats]]) -> list[Floats]:
    """A few estimates of the covariance, given the Jacobian and the residuals of each part of the flight.

    The inverse of the information holds if residuals are independent. Those of real cameras are not: a lens is a little
    off, a detector follows a highlight. The jackknife allows for that. It leaves out each part in turn, and sees how
    far the solution would move. For errors that last longer than a part, it does the same with runs of parts.
    """
    informations, gradients = map(
        np.array, zip(*((rows.T @ rows, rows.T @ values) for rows, values in parts), strict=True)
    )
    covariances = [_inverse(information)]
    for run in JACKKNIFE_RUNS:
        starts = np.arange(0, JACKKNIFE_PARTS, run)
        runs = zip(np.add.reduceat(informations, starts), np.add.reduceat(gradients, starts), strict=True)
        moves = np.array([_inverse(information - LEFT_OUT_SHARE * own) @ gradient for own, gradient in runs])
        moves -= moves.mean(axis=0)
        student = (len(starts) - 1) / (len(starts) - 3)  # a spread seen in so few parts is itself uncertain
        covariances.append(student * moves.T @ moves / LOSS_CURVATURE**2)
    return covariances


def sigmas_of(covariances: list[Floats], to_cameras: Floats) -> Floats:
    """The largest that any of the estimates gives."""
    by_camera = to_cameras.reshape(-1, CAMERA_SIZE, len(covariances[0]))
    return np.asarray(np.max([worst_axes(by_camera @ each @ by_camera.transpose(0, 2, 1)) for each in covariances], 0))


def _inverse(information: Floats) -> Floats:
    strengths, axes = np.linalg.eigh(information)
    return np.asarray(axes / np.maximum(strengths, REGULARISATION) @ axes.T)


def worst_axes(covariances: Floats) -> Floats:
    """From cameras' covariances (n, 7, 7) to their sigmas (n, 3)."""
    blocks = (covariances[:, part, part] for part in (SHIFT, TURN, slice(CLOCK, None)))
    return np.sqrt(np.abs(np.stack([np.linalg.eigvalsh(block)[:, -1] for block in blocks], axis=1)))
