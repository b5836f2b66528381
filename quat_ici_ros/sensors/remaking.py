"""Makes a fixed camera's rays again from their pixels, once its lens or its name is known to be wrong."""

from collections.abc import Mapping

import numpy as np

from ..core import rotations
from ..core.network import Camera
from ..core.values import RAY_DIRECTION, RAY_KEYPOINT, View
from .rays import make_rays

Cures = Mapping[int, tuple[Camera, Camera]]  # by source: the camera as the file has it, and as it truly is


def remade(view: View, filed: Camera, cured: Camera) -> View | None:
    """None if the right lens can have made none of the pixels."""
    assert filed.pixel_lens is not None
    assert cured.pixel_lens is not None
    R_filed, R_cured = rotations.to_matrix(
        rotations.normalised(np.array([filed.orientation_xyzw, cured.orientation_xyzw]))
    )
    pixels = filed.pixel_lens.project(view.rays[:, RAY_DIRECTION] @ R_filed)
    detections = np.column_stack([view.rays[:, RAY_KEYPOINT], pixels])
    rays = make_rays(cured.pixel_lens, R_cured, cured.pixel_sigma, detections)
    return view._replace(origin=np.array(cured.position, dtype=float), rays=rays) if len(rays) else None
