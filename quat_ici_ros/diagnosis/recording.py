"""Diagnoses a whole recording, from a few of its windows."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..core.findings import Finding
from ..core.tables import Recording
from ..core.values import View
from ..sensors.camera_model import CameraModel, RobotPose
from ..sensors.imu_mount import converted_imu
from .window import Window


def window_of(recording: Recording, start_ns: int, end_ns: int) -> Window:
    """What a node that hears every camera would hold, between two stamps on the shared clock."""
    views = {name: _views(recording, name, start_ns, end_ns) for name in recording.detections}
    if (imu := converted_imu(recording)) is None:
        return Window(views)
    rows = slice(*np.searchsorted(imu.stamps_ns, [start_ns, end_ns]))
    readings = np.c_[imu.angular_rates[rows], imu.specific_forces[rows]].tolist()
    return Window(views, [(stamp, *row) for stamp, row in zip(imu.stamps_ns[rows].tolist(), readings, strict=True)])


def _views(recording: Recording, name: str, start_ns: int, end_ns: int) -> list[View]:
    model, table = CameraModel(recording.network.cameras[name]), recording.detections[name]
    if model.lens is None:
        return []
    if (robot := recording.robot_poses.get(name)) is not None:
        first, last = np.searchsorted(robot.stamps_ns, [start_ns, end_ns])
        for row in range(max(first - 1, 0), min(last + 1, len(robot.stamps_ns))):
            covariance = np.zeros((6, 6)) if robot.covariances is None else robot.covariances[row]
            pose = RobotPose(robot.positions[row], robot.orientations_xyzw[row], covariance)
            model.add_pose(int(robot.stamps_ns[row]), pose, start_ns)
    rows = slice(*np.searchsorted(table.stamps_ns, [start_ns - model.offset_ns, end_ns - model.offset_ns]))
    images = type(table)(table.stamps_ns[rows], table.keypoints[rows], table.pixels[rows]).images()
    views = (model.view((stamp + model.offset_ns, np.c_[ids, pixels].tolist())) for stamp, ids, pixels in images)
    return [view for view in views if view is not None]
