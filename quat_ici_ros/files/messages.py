"""What ROS messages mean to the estimator. Only fields are read, so rclpy's messages and a bag's are treated alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Quaternion, Vector3
from ..core.lens import COEFFICIENT_COUNTS, Lens
from ..core.network import UNLABELLED, Camera, Network
from ..core.values import MAX_RAYS_PER_VIEW, Rejection
from ..detection.families import APRILTAG_PIXEL_OFFSET
from .lenses import is_rotation

# The network file's name for each kind of topic, and the message that it carries.
DETECTION_MESSAGES = {
    "detections": "quat_ici_ros/msg/Detections",
    "apriltag": "apriltag_msgs/msg/AprilTagDetectionArray",
    "detection2d": "vision_msgs/msg/Detection2DArray",
    "point": "geometry_msgs/msg/PointStamped",
    "isaac_apriltag": "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray",
}
IMAGE_MESSAGE, COMPRESSED_IMAGE_MESSAGE = IMAGE_MESSAGES = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
POSE_MESSAGES = {
    "pose": "geometry_msgs/msg/PoseStamped",
    "pose_with_covariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "odometry": "nav_msgs/msg/Odometry",
}
CAMERA_INFO_MESSAGE, IMU_MESSAGE = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/Imu"

MAX_OBJECTS = 4096  # tags or boxes in one message, the target's or not
ROTATION_TOLERANCE = 1e-3  # of a matrix that was written with four decimals

Sighting = tuple[Sequence[int], Floats]  # keypoint ids, and their pixels (n, 2)
Image = tuple[int, Sequence[int], Floats]  # the same after their stamp


class UnusableMessage(ValueError):
    """A message that says nothing the estimator can use."""

    def __init__(self, reason: Rejection, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Pose(NamedTuple):
    position: Vector3
    orientation_xyzw: Quaternion
    covariance: Floats | None  # (6, 6); None if the message gives none


def detections_topic(camera: Camera) -> str:
    source = camera.detections
    return source.topic or f"{camera.name}/{'image_raw' if source.type == 'image' else 'detections'}"


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return int(stamp.sec * 1_000_000_000 + stamp.nanosec)


def pose_of(message: Any) -> Pose:
    """The pose in any of `POSE_MESSAGES`. A covariance of zeros is ROS's way of giving none."""
    pose, covariance = message.pose, None
    if hasattr(pose, "covariance"):
        pose, values = pose.pose, np.array(pose.covariance, dtype=float)
        covariance = values.reshape(6, 6) if values.any() else None
    p, q = pose.position, pose.orientation
    return Pose((p.x, p.y, p.z), (q.x, q.y, q.z, q.w), covariance)


def lens_of(info: Any) -> Lens:
    """The lens of a CameraInfo's raw images as they are delivered: cropped, then binned.

    A binned pixel's centre is the middle of those that it joins, which image_geometry leaves out.
    """
    k, r, p, d = (np.array(values, dtype=float) for values in (info.k, info.r, info.p, info.d))
    if not np.isfinite(np.concatenate([k, r, p, d])).all():
        raise UnusableMessage(Rejection.NOT_FINITE, "CameraInfo holds NaN or infinity")
    if k[0] == 0:
        # Not NO_LENS: the detections that follow are counted as that, and would hide this cause in the log.
        raise UnusableMessage(Rejection.MALFORMED, "CameraInfo says that the camera is uncalibrated (K[0] is 0)")
    if min(k[0], k[4]) <= 0 or (p.any() and min(p[0], p[5]) <= 0):
        raise UnusableMessage(Rejection.OUT_OF_RANGE, "CameraInfo's K or P has a focal length that is not positive")
    if r.any() and not is_rotation(r.reshape(3, 3), ROTATION_TOLERANCE):
        raise UnusableMessage(Rejection.MALFORMED, "CameraInfo's R is not a rotation")
    model, distortion = _distortion(info.distortion_model, d)
    roi, bin_x, bin_y = info.roi, info.binning_x or 1, info.binning_y or 1
    width, height = (roi.width or info.width) // bin_x, (roi.height or info.height) // bin_y
    if not (width and height):
        raise UnusableMessage(Rejection.OUT_OF_RANGE, f"CameraInfo gives an image of {width} by {height} pixels")
    k, p = k.reshape(3, 3), p.reshape(3, 4)
    for matrix in (k, p) if p.any() else (k,):
        matrix[:2, 2] -= (roi.x_offset + (bin_x - 1) / 2, roi.y_offset + (bin_y - 1) / 2)
        matrix[:2] /= [[bin_x], [bin_y]]
    fx, _, cx, _, fy, cy = k[:2].ravel().tolist()
    rectification, projection = (tuple(matrix.ravel().tolist()) if matrix.any() else None for matrix in (r, p))
    return Lens(model, width, height, fx, fy, cx, cy, distortion, rectification, projection)


class DetectionReader:
    """Turns one camera's messages, of whichever type its detector sends, into keypoints and pixels."""

    def __init__(self, network: Network, camera: str) -> None:
        source = network.cameras[camera].detections
        self._tags = network.target.tags
        self._class_id = source.class_id
        self._keypoint = network.keypoint_of(source)
        self._has_matched = False
        readers = {"detections": _keypoints, "apriltag": self._corners, "detection2d": self._box, "point": self._point}
        self._is_isaac = source.type == "isaac_apriltag"
        self._read = self._corners if self._is_isaac else readers[source.type]

    def read(self, message: Any) -> Image:
        return stamp_of(message), *self._read(message)

    def _point(self, message: Any) -> Sighting:
        return [self._keypoint], np.array([[message.point.x, message.point.y]])

    def _corners(self, message: Any) -> Sighting:
        """Each tag's four corners. Of two sightings of one id, the more cleanly decoded one counts."""
        tags = _bounded(message.detections)
        ours = [tag for tag in tags if tag.id in self._tags]
        if self._is_isaac:  # it does not say how cleanly, so the estimator chooses. Its corners run the other way
            kept = [(tag.id, tag.corners[::-1]) for tag in ours]
        else:
            ranked = sorted(ours, key=lambda tag: (-tag.hamming, tag.decision_margin))
            kept = list({tag.id: tag.corners for tag in ranked}.items())
        if not self._matches(ours, tags):
            seen = sorted({tag.id for tag in tags})[:10]
            detail = f"the detector sees tags {seen}, but the target's are {sorted(self._tags)}: check target.tags"
            raise UnusableMessage(Rejection.UNKNOWN_KEYPOINT, detail)
        keypoints = [keypoint for tag_id, _ in kept for keypoint in self._tags[tag_id].keypoints]
        corners = [(corner.x, corner.y) for _, quad in kept for corner in quad]
        return keypoints, np.array(corners).reshape(-1, 2) - APRILTAG_PIXEL_OFFSET

    def _box(self, message: Any) -> Sighting:
        """The centre of the best-scoring box of the wanted class or, if they are unlabelled, of each."""
        boxes = _bounded(message.detections)
        scored = [(score, box) for box in boxes if (score := self._score(box)) is not None]
        if not self._matches(scored, boxes):
            seen = sorted({result.hypothesis.class_id[:40] for box in boxes for result in box.results})[:10]
            detail = f"the detector sees classes {seen}, but never {self._class_id!r}: check detections.class_id"
            raise UnusableMessage(Rejection.UNKNOWN_KEYPOINT, detail)
        if not scored:
            return [], np.empty((0, 2))
        kept = scored if self._keypoint == UNLABELLED else [max(scored, key=lambda entry: entry[0])]
        centres = [box.bbox.center.position for _, box in kept]
        return [self._keypoint] * len(kept), np.array([[centre.x, centre.y] for centre in centres])

    def _score(self, box: Any) -> float | None:
        """None if the box is of another class."""
        hypotheses = [result.hypothesis for result in box.results]
        scores = [
            h.score if math.isfinite(h.score) else 0.0 for h in hypotheses if self._class_id in (None, h.class_id)
        ]
        return max(scores, default=0.0 if self._class_id is None else None)

    def _matches(self, ours: Sequence[Any], everything: Sequence[Any]) -> bool:
        """Other objects in view are normal. They hint at a wrong id only until the target has once been seen."""
        self._has_matched = self._has_matched or bool(ours)
        return self._has_matched or not everything


def _keypoints(message: Any) -> Sighting:
    keypoints, u, v = message.keypoints, message.u, message.v
    count = len(keypoints)
    if len(u) != count or len(v) != count:
        detail = f"keypoints, u and v have {count}, {len(u)} and {len(v)} entries; they must have one per detection"
        raise UnusableMessage(Rejection.MALFORMED, detail)
    if count > MAX_RAYS_PER_VIEW:
        raise UnusableMessage(Rejection.OVERSIZED, f"{count} detections in one image; the limit is {MAX_RAYS_PER_VIEW}")
    pixels = np.empty((count, 2))
    pixels[:, 0], pixels[:, 1] = u, v
    return keypoints.tolist(), pixels


def _bounded(detections: Sequence[Any]) -> Sequence[Any]:
    if len(detections) > MAX_OBJECTS:
        raise UnusableMessage(
            Rejection.OVERSIZED, f"{len(detections)} objects in one image; the limit is {MAX_OBJECTS}"
        )
    return detections


def _distortion(model: str, coefficients: Floats) -> tuple[str, tuple[float, ...]]:
    """Drivers of ideal cameras name no model, and some pad the coefficients with zeros or leave the last ones out."""
    if not model and not coefficients.any():
        return "plumb_bob", ()
    if model not in COEFFICIENT_COUNTS:
        detail = f"CameraInfo has the distortion model {model[:40]!r}; supported are {', '.join(COEFFICIENT_COUNTS)}"
        raise UnusableMessage(Rejection.MALFORMED, detail)
    if model == "plumb_bob" and coefficients[5:8].any():
        model = "rational_polynomial"  # image_geometry tells these two apart by the count alone
    count = COEFFICIENT_COUNTS[model]
    if coefficients[count:].any():
        detail = f"CameraInfo has {len(coefficients)} distortion coefficients, but {model} has {count}"
        raise UnusableMessage(Rejection.MALFORMED, detail)
    return model, tuple(coefficients[:count].tolist())
