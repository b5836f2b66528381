"""How well each camera is determined, with the path and everything else unknown too."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...estimation.arrays import Floats, Ints
from .adjustment import Adjustment
from .solver import NormalEquations, stack
from .unknowns import CAMERA_SIZE, Unknowns

BLUR_S = 0.12
PARTS = 16
LEVERAGE = 0.8  # a part is not left out entirely, or a camera seen in that part alone would be left with nothing
FAINT = 1e-6  # information that keeps an undetermined direction finite


def camera_sigmas(adjustment: Adjustment, unknowns: Unknowns) -> Floats:
    """Per camera, the sigma of position, orientation and clock (n, 3), along the worst axis of each."""
    blocks = adjustment.residuals(unknowns, noise := adjustment.noise(unknowns))
    # Noise leaves wiggles in the path, and they would pass for motion that tells a clock from a turn of its camera.
    calm = adjustment.residuals(replace(unknowns, path=unknowns.path.smoothed(BLUR_S)), noise)
    blocks = [replace(blurred, values=block.values) for block, blurred in zip(blocks, calm, strict=True)]
    path_size, freedoms = unknowns.path_size, adjustment.gauge.freedoms(unknowns)
    jacobian, values = stack(blocks, path_size + unknowns.shared_size)
    information, response, _ = NormalEquations.of(jacobian, values, path_size).eliminate_path(FAINT)
    times = [np.full(len(block.values), np.nan) if block.times is None else block.times for block in blocks]
    row_times = np.concatenate([np.repeat(t, block.values.shape[1]) for t, block in zip(times, blocks, strict=True)])
    effects = np.r_[-response @ freedoms, freedoms]
    parts = ((jacobian[rows] @ effects, values[rows]) for rows in split_in_time(row_times, times[0]))
    return sigmas_of(freedoms.T @ information @ freedoms, parts, freedoms[: unknowns.rig_size])


def split_in_time(row_times: Floats, image_times: Floats) -> list[Ints]:
    """The rows of each of a few parts of the flight, with equally many images. A time of NaN is in no part."""
    edges = np.quantile(image_times, np.arange(1, PARTS) / PARTS)
    part = np.where(np.isnan(row_times), -1, np.searchsorted(edges, row_times))
    return [np.flatnonzero(part == index) for index in range(PARTS)]


def sigmas_of(information: Floats, parts: Iterable[tuple[Floats, Floats]], to_cameras: Floats) -> Floats:
    """The larger of two estimates, given the Jacobian and the residuals of each part of the flight.

    The inverse of the information holds if residuals are independent. Those of real cameras are not: a lens is a little
    off, a detector follows a highlight. The jackknife allows for that. It leaves out each part in turn, and sees how
    far the solution would move.
    """
    moves = np.array([_inverse(information - LEVERAGE * rows.T @ rows) @ (rows.T @ values) for rows, values in parts])
    moves -= moves.mean(axis=0)
    by_camera = to_cameras.reshape(-1, CAMERA_SIZE, len(information))
    formal, jackknife = (
        worst_axes(by_camera @ covariance @ by_camera.transpose(0, 2, 1))
        for covariance in (_inverse(information), moves.T @ moves)
    )
    return np.asarray(np.maximum(formal, jackknife))


def _inverse(information: Floats) -> Floats:
    strengths, axes = np.linalg.eigh(information)
    return np.asarray(axes / np.maximum(strengths, FAINT) @ axes.T)


def worst_axes(covariances: Floats) -> Floats:
    """From cameras' covariances (n, 7, 7) to their sigmas (n, 3)."""
    blocks = (covariances[:, part, part] for part in (slice(0, 3), slice(3, 6), slice(6, 7)))
    return np.sqrt(np.abs(np.stack([np.linalg.eigvalsh(block)[:, -1] for block in blocks], axis=1)))
