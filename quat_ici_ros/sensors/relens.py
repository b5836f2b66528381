"""Makes a fixed camera's rays again through another lens, for when a diagnosis has found the file's to be wrong."""

from collections.abc import Mapping

import numpy as np

from ..core import rotations
from ..core.network import Camera
from ..core.values import RAY_DIRECTION, RAY_KEYPOINT, View
from .rays import make_rays

LensCures = Mapping[int, tuple[Camera, Camera]]  # by source: the camera as the file has it, and with the right lens


def relensed(view: View, filed: Camera, cured: Camera) -> View | None:
    """None if the right lens can have made none of the pixels."""
    assert filed.pixel_lens is not None
    assert cured.pixel_lens is not None
    R_world_camera = rotations.to_matrix(rotations.normalised(np.array(filed.orientation_xyzw)))
    pixels = filed.pixel_lens.project(view.rays[:, RAY_DIRECTION] @ R_world_camera)
    detections = np.c_[view.rays[:, RAY_KEYPOINT], pixels].tolist()
    rays = make_rays(cured.pixel_lens, R_world_camera, cured.pixel_sigma, detections)
    return view._replace(rays=rays) if len(rays) else None
