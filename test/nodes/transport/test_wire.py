"""The direct encoders and decoders, against rclpy's serialisation and against rosbags' for big-endian senders."""

import struct
from pathlib import Path

import numpy as np
import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu
from std_msgs.msg import Header

from quat_ici_ros import msg
from quat_ici_ros.core.values import (
    MAX_RAYS_PER_VIEW,
    MAX_VIEWS_PER_PRIOR,
    Belief,
    Compensation,
    Dynamics,
    Prior,
    Rejection,
    View,
)
from quat_ici_ros.nodes.transport import wire

STAMP_NS = 1_700_000_000_123_456_789
FRAMES = ["", "m", "ma", "map", "odom", "world", "wörld", "lab/map", "lab/map2"]  # every alignment
UDP_PAYLOAD, RTPS_OVERHEAD = 1472, 140


def time_of(stamp_ns):
    return Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)


def header(frame, stamp_ns=STAMP_NS):
    return Header(stamp=time_of(stamp_ns), frame_id=frame)


def assert_serialises(data, message):
    """rclpy leaves padding unset, and spare bytes after empty arrays, so bytes are compared by their meaning."""
    assert len(data) <= len(serialize_message(message))
    assert deserialize_message(data, type(message)) == message


def covariance(random, size):
    root = random.normal(size=(size, size)) * 10.0 ** random.uniform(-4, 0, (size, 1))
    return root @ root.T


def make_prior(size=15, rays=(4, 4), posed=False, camera="cam0"):
    random = np.random.default_rng(size)
    belief = Belief(random.normal(size=max(size + 1, 10)), covariance(random, size)) if size else None
    views = tuple(
        View(
            STAMP_NS + index,
            random.normal(size=3) * 1e6,
            np.c_[np.arange(count) * 2**20 - 1, random.normal(size=(count, 9))],
            covariance(random, 6) if posed else None,
            0.25,
        )
        for index, count in enumerate(rays)
    )
    return Prior(camera, 2**64 - 3, STAMP_NS, belief, views, False, 2.5, STAMP_NS - 5, -7, 0.125)


def message_of(prior, frame="map"):
    def triangle(matrix):
        return [matrix[row, column] for row in range(len(matrix)) for column in range(row + 1)]

    def view_of(view):
        return msg.View(
            stamp=time_of(view.stamp_ns),
            origin=view.origin,
            clock_variance=view.clock_variance,
            pose_covariance=[] if view.pose_covariance is None else triangle(view.pose_covariance),
            rays=[
                msg.Ray(keypoint=int(ray[0]), direction=np.float32(ray[1:4]), covariance=np.float32(ray[4:]))
                for ray in view.rays
            ],
        )

    return msg.Prior(
        header=header(frame, prior.stamp_ns),
        camera=prior.camera,
        fingerprint=prior.fingerprint,
        mean=prior.belief.mean.tolist() if prior.belief else [],
        covariance_factor=triangle(np.linalg.cholesky(prior.belief.covariance)) if prior.belief else [],
        heading_known=prior.heading_known,
        support=prior.support,
        support_counted=time_of(prior.support_ns),
        last_seen=time_of(prior.last_seen_ns),
        calibration_variance=prior.calibration_variance,
        views=[view_of(view) for view in prior.views],
    )


def assert_same_prior(got, sent):
    assert got._replace(belief=None, views=()) == sent._replace(belief=None, views=())
    assert (got.belief is None) == (sent.belief is None)
    if sent.belief:
        sigmas = np.sqrt(np.diag(sent.belief.covariance))
        assert np.array_equal(got.belief.mean, sent.belief.mean)
        assert np.abs((got.belief.covariance - sent.belief.covariance) / np.outer(sigmas, sigmas)).max() < 1e-6
    for ours, theirs in zip(got.views, sent.views, strict=True):
        assert (ours.stamp_ns, ours.clock_variance) == (theirs.stamp_ns, theirs.clock_variance)
        assert np.array_equal(ours.origin, theirs.origin)
        assert np.array_equal(ours.rays, np.c_[theirs.rays[:, 0], np.float32(theirs.rays[:, 1:])])
        if theirs.pose_covariance is None:
            assert ours.pose_covariance is None
        else:
            assert np.array_equal(ours.pose_covariance, np.float32(theirs.pose_covariance))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    "shape", [(15, (4, 4), False), (9, (1, 0, 3), True), (12, (), False), (6, (1,), True), (0, (1, 2), False)]
)
def test_a_prior_is_what_rclpy_sends_and_reads(frame, shape):
    prior = make_prior(*shape, camera="c" + frame[:3])
    message = message_of(prior, frame)
    assert_serialises(wire.encode_prior(prior, frame), message)
    assert_same_prior(wire.decode_prior(serialize_message(message)), prior)


@pytest.mark.parametrize("change", [{"support": 1e39}, {"calibration_variance": 1e39}, {"last_seen_ns": 2**63}])
def test_a_prior_with_a_number_that_does_not_fit_is_not_sent(change):
    with pytest.raises(wire.WireError) as caught:
        wire.encode_prior(make_prior()._replace(**change), "map")
    assert caught.value.reason is Rejection.OUT_OF_RANGE


def test_every_field_of_a_prior_that_can_travel_is_tested():
    defaults = {name for name, value in Prior._field_defaults.items() if getattr(make_prior(), name) is value}
    assert defaults - set(wire.Adaptation._fields) == {"observations"}


def test_a_usual_prior_fits_one_ethernet_frame():
    assert (
        len(wire.encode_prior(make_prior(posed=True, camera="north_east_camera"), "map")) <= UDP_PAYLOAD - RTPS_OVERHEAD
    )


def test_rounding_keeps_an_ill_conditioned_covariance_definite():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(15, 15)))[0]
    thin = axes * np.logspace(0, -12, 15) @ axes.T
    assert np.linalg.eigvalsh(np.float32(thin).astype(float)).min() < 0
    sent = make_prior()._replace(belief=Belief(np.zeros(16), thin))
    assert np.linalg.eigvalsh(wire.decode_prior(wire.encode_prior(sent, "map")).belief.covariance).min() > 0


@pytest.mark.parametrize("frame", FRAMES)
def test_an_imu_sample(frame):
    message = Imu(header=header(frame))
    message.orientation_covariance[0] = -1.0
    rate, force = message.angular_velocity, message.linear_acceleration
    rate.x, rate.y, rate.z, force.x, force.y, force.z = 1.0, 2.0, 3.0, 4.0, 5.0, 6.0
    assert_serialises(wire.encode_imu(STAMP_NS, frame, (1, 2, 3), (4, 5, 6)), message)
    message.angular_velocity_covariance[:] = message.linear_acceleration_covariance[:] = 9.0
    assert wire.decode_imu(serialize_message(message)) == (STAMP_NS, (1, 2, 3), (4, 5, 6))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_detections(frame, count):
    keypoints, pixels = np.arange(count) - 1, np.arange(2.0 * count).reshape(-1, 2) + 0.5
    u, v = pixels.T.tolist()
    message = msg.Detections(header=header(frame, -5), keypoints=keypoints.tolist(), u=u, v=v)
    assert_serialises(wire.encode_detections(-5, frame, keypoints, pixels), message)
    stamp_ns, ids, decoded = wire.decode_detections(serialize_message(message))
    assert (stamp_ns, list(ids)) == (-5, keypoints.tolist())
    assert np.array_equal(decoded, pixels)


@pytest.mark.parametrize("frame", FRAMES)
def test_poses_and_odometry(frame):
    values = np.arange(85.0)
    # The transposes are not contiguous.
    sent = wire.Odometry(STAMP_NS, values[:7], values[7:43].reshape(6, 6).T, values[43:49], values[49:].reshape(6, 6).T)
    message = Odometry(header=header(frame), child_frame_id="drone")
    p, q = message.pose.pose.position, message.pose.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = sent.pose.tolist()
    v, w = message.twist.twist.linear, message.twist.twist.angular
    v.x, v.y, v.z, w.x, w.y, w.z = sent.twist.tolist()
    message.pose.covariance, message.twist.covariance = sent.pose_covariance.ravel(), sent.twist_covariance.ravel()
    assert_serialises(wire.encode_odometry(sent, frame, "drone"), message)
    assert all(map(np.array_equal, wire.decode_odometry(serialize_message(message)), sent))
    with_covariance = PoseWithCovarianceStamped(header=header(frame), pose=message.pose)
    assert_serialises(wire.encode_pose(STAMP_NS, frame, sent.pose, sent.pose_covariance), with_covariance)
    assert_serialises(
        wire.encode_pose(STAMP_NS, frame, sent.pose), PoseStamped(header=header(frame), pose=message.pose.pose)
    )


def samples():
    odometry = wire.Odometry(STAMP_NS, np.ones(7), np.eye(6), np.ones(6), np.eye(6))
    return [
        (wire.decode_prior, wire.encode_prior(make_prior(posed=True), "map")),
        (wire.decode_imu, wire.encode_imu(STAMP_NS, "imu", (1, 2, 3), (4, 5, 6))),
        (wire.decode_detections, wire.encode_detections(STAMP_NS, "c", np.arange(3), np.arange(6.0).reshape(3, 2))),
        (wire.decode_odometry, wire.encode_odometry(odometry, "map", "drone")),
    ]


def test_a_big_endian_sender_is_understood():
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    for path in (Path(__file__).parents[3] / "msg").glob("*.msg"):
        store.register(typesys.get_types_from_msg(path.read_text(), f"quat_ici_ros/msg/{path.stem}"))

    def swapped(data, name):
        return bytes(store.serialize_cdr(store.deserialize_cdr(data, name), name, little_endian=False))

    prior, imu, detections, _ = (data for _, data in samples())
    assert swapped(imu, "sensor_msgs/msg/Imu")[:2] == b"\0\0"
    assert wire.decode_imu(swapped(imu, "sensor_msgs/msg/Imu")) == wire.decode_imu(imu)
    ours = wire.decode_detections(swapped(detections, "quat_ici_ros/msg/Detections"))
    assert all(map(np.array_equal, ours, wire.decode_detections(detections)))
    assert_same_prior(wire.decode_prior(swapped(prior, "quat_ici_ros/msg/Prior")), make_prior(posed=True))


@pytest.mark.parametrize(("decode", "data"), samples(), ids=["prior", "imu", "detections", "odometry"])
@pytest.mark.filterwarnings("error")
def test_a_damaged_message_is_read_or_refused_but_never_breaks_the_reader(decode, data):
    for length in range(len(data)):
        with pytest.raises(wire.WireError):
            decode(data[:length])
    random, refused = np.random.default_rng(0), 0
    for offset in range(0, len(data), 4):
        for word in (b"\xff" * 4, bytes(4), struct.pack("<I", 0x7F800001), random.bytes(4)):
            try:
                decode(data[:offset] + word + data[offset + 4 :])
            except wire.WireError:
                refused += 1
    assert refused


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"covariance_factor": [1.0] * 119}, Rejection.MALFORMED),
        ({"covariance_factor": []}, Rejection.MALFORMED),
        ({"covariance_factor": [1.0] * 119 + [0.0]}, Rejection.BAD_COVARIANCE),
        ({"covariance_factor": [-1.0] + [1.0] * 119}, Rejection.BAD_COVARIANCE),
        ({"covariance_factor": [1.0, np.inf] + [1.0] * 118}, Rejection.NOT_FINITE),
        ({"mean": [0.0] * 10_000}, Rejection.OVERSIZED),
        ({"camera": "c" * 5000}, Rejection.OVERSIZED),
        ({"views": [msg.View()] * (MAX_VIEWS_PER_PRIOR + 1)}, Rejection.OVERSIZED),
        ({"views": [msg.View(rays=[msg.Ray()] * (MAX_RAYS_PER_VIEW + 1))]}, Rejection.OVERSIZED),
        ({"views": [msg.View(pose_covariance=[1.0] * 36)]}, Rejection.MALFORMED),
    ],
)
def test_a_bad_prior_is_refused_for_its_reason(change, reason):
    message = message_of(make_prior())
    for name, value in change.items():
        setattr(message, name, value)
    with pytest.raises(wire.WireError) as caught:
        wire.decode_prior(serialize_message(message))
    assert caught.value.reason is reason


def test_detections_of_unequal_lengths_are_refused():
    with pytest.raises(wire.WireError, match="2 keypoints, 2 u and 1 v"):
        wire.decode_detections(serialize_message(msg.Detections(keypoints=[0, 1], u=[1.0, 2.0], v=[1.0])))


def test_what_cannot_be_sent_is_refused():
    with pytest.raises(wire.WireError, match="does not fit"):
        wire.encode_pose(2**31 * 10**9, "map", np.zeros(7))
    with pytest.raises(wire.WireError, match="not definite"):
        wire.encode_prior(make_prior()._replace(belief=Belief(np.zeros(16), -np.eye(15))), "map")


@pytest.mark.parametrize("frame", FRAMES)
def test_an_adaptation_is_written_and_read_as_rclpy_does(frame):
    dynamics, compensation = Dynamics(2.5, 31.0, False, STAMP_NS - 3), Compensation(-0.04, 0.002, 1.1, 0.01, STAMP_NS)
    prior = make_prior()._replace(dynamics=dynamics, compensation=compensation)
    sender = {"header": header(frame), "camera": prior.camera, "fingerprint": prior.fingerprint}
    message = msg.Adaptation(
        **sender,
        translation_noise=2.5,
        rotation_noise=31.0,
        delay=-0.04,
        delay_sigma=0.002,
        scale=1.1,
        scale_sigma=0.01,
        fitted=time_of(STAMP_NS),
        imu_decided=time_of(STAMP_NS - 3),
        imu_used=False,
    )
    assert_serialises(wire.encode_adaptation(prior, frame), message)
    assert wire.decode_adaptation(serialize_message(message)) == (*prior[:3], dynamics, compensation)
    assert wire.decode_adaptation(serialize_message(msg.Adaptation(**sender)))[3:] == (Dynamics(), Compensation())
