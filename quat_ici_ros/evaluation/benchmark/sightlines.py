"""Detections made ready for the peers, which have none of these lens models. Their time for this is not counted."""

from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.tables import Recording
from .figures import NotMeasured


class Sightlines(NamedTuple):
    """One row per detection, in order of time, in the world."""

    stamps_ns: Ints  # on the shared clock
    cameras: Ints
    keypoints: Floats  # (n, 3) on the target
    origins: Floats  # (n, 3)
    directions: Floats  # (n, 3)
    whiteners: Floats  # (n, 2, 3): takes a direction to its offset from the detection, in sigmas of pixel noise


def sightlines_of(recording: Recording) -> Sightlines:
    network, parts = recording.network, []
    for index, (name, table) in enumerate(recording.detections.items()):
        camera = network.cameras[name]
        if camera.robot or camera.pixel_lens is None:
            raise NotMeasured(f"the peers are set up for fixed cameras with lens files, which {name} is not")
        directions, by_pixel, solved = camera.pixel_lens.unproject(table.pixels)
        kept = solved & np.isin(table.keypoints, list(network.target.keypoints))
        to_world, count = rotations.to_matrix(np.array(camera.orientation_xyzw)), int(kept.sum())
        parts.append(
            Sightlines(
                table.stamps_ns[kept] + camera.time_offset_ns,
                np.full(count, index),
                np.array([network.target.keypoints[key] for key in table.keypoints[kept].tolist()]).reshape(-1, 3),
                np.tile(camera.position, (count, 1)),
                directions[kept] @ to_world.T,
                np.linalg.pinv(to_world @ by_pixel[kept]) / camera.pixel_sigma,
            )
        )
    if not parts:
        raise NotMeasured("the recording has no detections")
    order = np.argsort(np.concatenate([part.stamps_ns for part in parts]), kind="stable")
    return Sightlines(*(np.concatenate(columns)[order] for columns in zip(*parts, strict=True)))


def residuals(points: Floats, origins: Floats, whiteners: Floats) -> tuple[Floats, Floats]:
    """How far off its sightline each point is seen (n, 2), and the derivatives by the point (n, 2, 3)."""
    offsets = points - origins
    ranges = np.linalg.norm(offsets, axis=1, keepdims=True)
    units = offsets / ranges
    errors = np.einsum("nij,nj->ni", whiteners, units)
    return errors, (whiteners - errors[:, :, None] * units[:, None, :]) / ranges[:, :, None]
