"""The simulator's publishers, and a stretch of flight as their messages."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu

from ... import msg
from ...core import rotations
from ...core.arrays import Ints
from ...core.lens import Lens
from ...core.network import PoseSource
from ...core.swarm import Swarm
from ...core.tables import DetectionTable, ImuTable, PoseTable
from ...core.values import UNKNOWN_VARIANCE
from ...files.messages import POSE_MESSAGES, detections_topic
from ..transport import topics, wire
from ..transport.cdr import STAMP_RANGE_NS, layout, pad, split_stamp, start_message
from ..transport.inputs import message_class
from .flight import Chunk

if TYPE_CHECKING:
    from ...simulation.images.film import Film

Event = tuple[int, Any, Any]  # when on the flight's own clock, the publisher, and the message or its bytes

TRUTH_INTERVAL_NS = 10_000_000  # dense enough to interpolate, and far cheaper than an IMU's rate
CLOCK_TICKS_PER_EPOCH = 5  # each tick wakes every node
IMAGE_DEPTH = 2
_NO_COVARIANCE = np.zeros((6, 6))


class Sensors:
    """Sensors publish best-effort, as drivers do. Images are reliable, as image_transport's are."""

    def __init__(self, node: Node, swarm: Swarm, publish_clock: bool, film: "Film | None" = None) -> None:
        self._film, self._filming = film, swarm.filming if film else []
        self._swarm, qos = swarm, topics.IMU_QOS
        self._count = node.count_subscribers
        self._clock = node.create_publisher(Clock, "/clock", 1) if publish_clock else None
        targets = {name: each.target for name, each in swarm.tracked.items()}
        self._truths = {
            name: node.create_publisher(Odometry, topics.ground_truth(target), topics.RECORD_QOS)
            for name, target in targets.items()
        }
        self._imus = {
            name: node.create_publisher(Imu, target.imu_topic_in_use, qos)
            for name, target in targets.items()
            if target.motion == "imu"
        }
        self._cameras = {
            name: node.create_publisher(Image, detections_topic(camera), IMAGE_DEPTH)
            if name in self._filming
            else node.create_publisher(msg.Detections, topics.detections(name), qos)
            for name, camera in swarm.cameras.items()
        }
        self._robots: dict[str, tuple[str, PoseSource, Any]] = {}  # by topic: several cameras may ride on one
        self._lenses = []
        for name, camera in swarm.cameras.items():
            if (robot := camera.robot) and robot.topic not in self._robots:
                kind = message_class(POSE_MESSAGES[robot.type])
                self._robots[robot.topic] = name, robot, node.create_publisher(kind, robot.topic, qos)
            if camera.camera_info_topic and camera.lens:
                publisher = node.create_publisher(CameraInfo, camera.camera_info_topic, topics.LATCHED_QOS)
                self._lenses.append((publisher, camera_info(camera.lens, topics.optical_frame(name))))

    def is_heard_by(self, camera: str, estimators: int) -> bool:
        """The estimators of several targets that share a process share its subscriptions too."""
        imu_is_heard = all(
            imu.get_subscription_count()
            >= (max(self._count(imu.topic_name), 1) if self._swarm.is_named else estimators)
            for imu in self._imus.values()
        )
        return imu_is_heard and bool(self._cameras[camera].get_subscription_count())

    def streams(self, chunk: Chunk, shift_ns: int) -> list[Iterator[Event]]:
        """Each is in order of time, and encodes a message only when it is next."""
        if not (chunk.start_ns + shift_ns in STAMP_RANGE_NS and chunk.end_ns + shift_ns in STAMP_RANGE_NS):
            return []
        recording = self._film.without_detections(chunk.recording) if self._film else chunk.recording
        streams = [self.clock_ticks(chunk.start_ns, chunk.end_ns, shift_ns)]
        streams.append((chunk.start_ns, publisher, info) for publisher, info in self._lenses)
        for name, robot, publisher in self._robots.values():
            if name in recording.robot_poses:
                streams.append(self._robot_poses(recording.robot_poses[name], robot, publisher, shift_ns))
        streams += [self._images(name, table, shift_ns) for name, table in recording.detections.items()]
        streams += [self._filmed(name, chunk, shift_ns) for name in self._filming]
        streams += [self._imu_samples(name, table, shift_ns) for name, table in recording.imus.items()]
        return streams + [self._true_poses(name, truth, shift_ns) for name, truth in chunk.truths.items()]

    def clock_ticks(self, start_ns: int, end_ns: int, shift_ns: int) -> Iterator[Event]:
        step_ns = self._swarm.fusion.period_ns // CLOCK_TICKS_PER_EPOCH
        for due_ns in range(start_ns + -start_ns % step_ns, end_ns, step_ns):
            if self._clock and due_ns + shift_ns in range(STAMP_RANGE_NS.stop):
                seconds, nanoseconds = split_stamp(due_ns + shift_ns)
                yield due_ns, self._clock, Clock(clock=Time(sec=seconds, nanosec=nanoseconds))

    def _imu_samples(self, name: str, table: ImuTable, shift_ns: int) -> Iterator[Event]:
        publisher, offset_ns = self._imus[name], self._swarm.networks[name].target.imu_offset_ns
        columns = table.stamps_ns.tolist(), table.angular_rates.tolist(), table.specific_forces.tolist()
        for stamp_ns, rate, force in zip(*columns, strict=True):
            if stamp_ns + shift_ns in STAMP_RANGE_NS:
                yield stamp_ns + offset_ns, publisher, wire.encode_imu(stamp_ns + shift_ns, name, rate, force)

    def _images(self, camera: str, table: DetectionTable, shift_ns: int) -> Iterator[Event]:
        offset_ns = self._swarm.cameras[camera].time_offset_ns
        for stamp_ns, keypoints, pixels in table.images():
            if stamp_ns + shift_ns in STAMP_RANGE_NS:
                message = wire.encode_detections(stamp_ns + shift_ns, topics.optical_frame(camera), keypoints, pixels)
                yield stamp_ns + offset_ns, self._cameras[camera], message

    def _filmed(self, camera: str, chunk: Chunk, shift_ns: int) -> Iterator[Event]:
        assert self._film is not None
        offset_ns = self._swarm.cameras[camera].time_offset_ns
        for stamp_ns, image in self._film.images(camera, chunk.start_ns, chunk.end_ns):
            if stamp_ns + shift_ns in STAMP_RANGE_NS:
                message = encode_image(stamp_ns + shift_ns, topics.optical_frame(camera), image)
                yield stamp_ns + offset_ns, self._cameras[camera], message

    def _robot_poses(self, table: PoseTable, robot: PoseSource, publisher: Any, shift_ns: int) -> Iterator[Event]:
        frame = robot.odom_frame or self._swarm.world_frame
        poses = np.c_[table.positions, table.orientations_xyzw]
        for row, stamp_ns in enumerate(table.stamps_ns.tolist()):
            covariance = _NO_COVARIANCE if table.covariances is None else table.covariances[row]
            if robot.type == "odometry":
                unknown = np.zeros(6), UNKNOWN_VARIANCE * np.eye(6)
                odometry = wire.Odometry(stamp_ns + shift_ns, poses[row], covariance, *unknown)
                yield stamp_ns, publisher, wire.encode_odometry(odometry, frame, "")
            else:
                given = None if robot.type == "pose" else covariance
                yield stamp_ns, publisher, wire.encode_pose(stamp_ns + shift_ns, frame, poses[row], given)

    def _true_poses(self, name: str, table: PoseTable, shift_ns: int) -> Iterator[Event]:
        """At up to 100 Hz. The twist is by differences, so that a recording's truth has one too."""
        if not len(table.stamps_ns) or not self._truths[name].get_subscription_count():
            return
        rows = np.unique(table.stamps_ns // TRUTH_INTERVAL_NS, return_index=True)[1]
        before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(table.stamps_ns) - 1)
        seconds = np.maximum(table.stamps_ns[after] - table.stamps_ns[before], 1)[:, None] / 1e9
        positions, orientations = table.positions, table.orientations_xyzw
        velocities = (
            (positions[after] - positions[before]) / seconds if table.velocities is None else table.velocities[rows]
        )
        rates = rotations.difference(orientations[after], orientations[before]) / seconds
        to_body = rotations.inverse(orientations[rows])
        twists = np.c_[rotations.rotate(to_body, velocities), rotations.rotate(to_body, rates)]
        frames = self._swarm.world_frame, name
        for stamp_ns, pose, twist in zip(
            table.stamps_ns[rows].tolist(), np.c_[positions, orientations][rows], twists, strict=True
        ):
            odometry = wire.Odometry(stamp_ns + shift_ns, pose, _NO_COVARIANCE, twist, _NO_COVARIANCE)
            yield stamp_ns, self._truths[name], wire.encode_odometry(odometry, *frames)


def encode_image(stamp_ns: int, frame: str, grey: Ints) -> bytes:
    """A serialised Image of `mono8`, little-endian and with no padding."""
    message, (height, width) = start_message(stamp_ns, frame), grey.shape
    pad(message, 4)
    return bytes(message) + layout("<III6sBxII").pack(height, width, 6, b"mono8", 0, width, grey.size) + grey.tobytes()


def camera_info(lens: Lens, frame: str) -> CameraInfo:
    info = CameraInfo(width=lens.width, height=lens.height, distortion_model=lens.model)
    info.header.frame_id = frame
    info.d = list(map(float, lens.distortion))
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]], dtype=float)
    info.k = matrix.ravel()
    info.r = np.array(lens.rectification or np.eye(3), dtype=float).ravel()
    info.p = np.array(lens.projection or np.c_[matrix, np.zeros(3)], dtype=float).ravel()
    return info
