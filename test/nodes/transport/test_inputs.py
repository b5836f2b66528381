"""Each kind of input over real DDS, into a sink that only writes down what it is given."""

import importlib.util
import sys
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from support.ros import Ros, require_ros

require_ros()

from rclpy.node import Node  # noqa: E402
from rclpy.parameter import Parameter  # noqa: E402
from rclpy.qos import qos_profile_sensor_data  # noqa: E402
from rclpy.serialization import deserialize_message, serialize_message  # noqa: E402

from quat_ici_ros.core.errors import InputError  # noqa: E402
from quat_ici_ros.core.lens import Lens  # noqa: E402
from quat_ici_ros.core.network import Camera, DetectionSource, Network, PoseSource, Tag, Target  # noqa: E402
from quat_ici_ros.core.swarm import Swarm  # noqa: E402
from quat_ici_ros.core.values import Rejection  # noqa: E402
from quat_ici_ros.files.messages import DETECTION_MESSAGES  # noqa: E402
from quat_ici_ros.nodes.estimator.inbox import Inbox  # noqa: E402
from quat_ici_ros.nodes.transport.inputs import (  # noqa: E402
    message_class,
    subscribe_camera_geometry,
    subscribe_detections,
)
from quat_ici_ros.nodes.transport.topics import LATCHED_QOS  # noqa: E402
from support import bags  # noqa: E402

STAMP_NS = 1_700_000_000_123_456_789
LENS = Lens("plumb_bob", 640, 480, 500.0, 504.0, 322.0, 242.0, (-0.2, 0.05, 0.001, -0.002, 0.01))
CAMERA = Camera("cam0", LENS, (0, 0, 0), (0, 0, 0, 1))
TARGET = Target("drone", "constant_velocity", dict.fromkeys(range(5), (0, 0, 0)), tags={7: Tag(0.1, (1, 2, 3, 4))})
SQUARE = np.array([(10.0, 40.0), (40.0, 40.0), (40.0, 10.0), (10.0, 10.0)])
EXAMPLES = {
    "detections": (bags.detections(STAMP_NS, [3, 0], SQUARE[:2]), [3, 0], SQUARE[:2]),
    "point": (bags.point(STAMP_NS, SQUARE[0]), [0], SQUARE[:1]),
    "apriltag": (bags.tags(STAMP_NS, bags.tag(2, SQUARE + 50), bags.tag(7, SQUARE)), [1, 2, 3, 4], SQUARE - 0.5),
    "isaac_apriltag": (
        bags.message(
            DETECTION_MESSAGES["isaac_apriltag"],
            header=bags.header(STAMP_NS),
            detections=[{"id": 7, "corners": list(map(bags.xyzw, SQUARE[::-1]))}],
        ),
        [1, 2, 3, 4],
        SQUARE - 0.5,
    ),
    "detection2d": (bags.boxes(STAMP_NS, bags.box((1, 1), a=0.2), bags.box(SQUARE[0], b=0.9)), [0], SQUARE[:1]),
}


class Sink:
    def __init__(self):
        self.calls = defaultdict(list)

    def __getattr__(self, method):
        return lambda *arguments: self.calls[method].append(arguments)


def subscribe_camera_inputs(node, camera, target, sink, world_frame=None):
    """As a node does, but each image is passed on at once."""
    scheduler = SimpleNamespace(estimator=sink, note_image=lambda *_: None)
    inbox = Inbox(Swarm.of(Network(target, {camera.name: camera})), camera.name, scheduler)
    detections = subscribe_detections(node, camera, lambda message: (inbox.on_detections(message), inbox.flush()))
    return [detections, *subscribe_camera_geometry(node, camera, sink, world_frame).values()]


@pytest.fixture(scope="module")
def ros():
    with Ros() as ros:
        yield ros


@pytest.fixture
def connect(ros, request):
    """Subscribes a camera with a name, and so with topics, of this test's own."""
    name = f"cam{abs(hash(request.node.name))}"

    def connect(**fields):
        sink = Sink()
        subscriptions = subscribe_camera_inputs(ros.node, replace(CAMERA, name=name, **fields), TARGET, sink, "map")
        return sink.calls, [subscription.topic_name for subscription in subscriptions]

    connect.name = name
    return connect


def real_class(kind):
    package = kind.split("/")[0]
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs the ROS package {package}, which is not on PyPI")
    return message_class(kind)


def sender(ros, topic, kind, qos=10):
    """Sends through the real message class, so that its own layout is what travels."""
    real = real_class(kind)
    publisher = ros.node.create_publisher(real, topic, qos)
    ros.wait_for(publisher.get_subscription_count, f"a subscriber to {topic}")
    return lambda message: publisher.publish(deserialize_message(bags.serialised(message), real))


@pytest.mark.parametrize("kind", EXAMPLES)
def test_detections_of_each_type(ros, connect, kind):
    message, keypoints, pixels = EXAMPLES[kind]
    real_class(message.__msgtype__)
    calls, (topic,) = connect(detections=DetectionSource(kind))
    assert topic == f"/{connect.name}/detections"
    sender(ros, topic, message.__msgtype__, qos_profile_sensor_data)(message)
    ((stamp_ns, found, found_pixels),) = ros.wait_for(lambda: calls["add_detections"])
    assert (stamp_ns, list(found), found_pixels.tolist()) == (STAMP_NS, keypoints, pixels.tolist())


@pytest.mark.parametrize("kind", EXAMPLES)
def test_bags_are_decoded_with_the_real_layouts(kind):
    name = DETECTION_MESSAGES[kind]
    real = real_class(name)
    for message in (EXAMPLES[kind][0], bags.message(name)):
        ours = bags.serialised(message)
        theirs = serialize_message(deserialize_message(ours, real))
        assert bags.serialised(bags.layouts.decoder(name)(theirs)) == ours
    assert [field for field, _ in bags.layouts.known_types().fielddefs[name][1]] == list(
        real.get_fields_and_field_types()
    )


def test_a_malformed_message_is_rejected_and_the_next_is_used(ros, connect):
    calls, (topic,) = connect()
    send = sender(ros, topic, DETECTION_MESSAGES["detections"])
    send(bags.message(DETECTION_MESSAGES["detections"], keypoints=[0, 1], u=[1.0], v=[1.0, 2.0]))
    send(bags.detections(STAMP_NS, [0] * 1000, np.zeros((1000, 2))))
    send(bags.detections(STAMP_NS, [], []))
    ((_, keypoints, pixels),) = ros.wait_for(lambda: calls["add_detections"])
    assert (len(keypoints), pixels.shape) == (0, (0, 2))
    assert [reason for reason, _ in calls["reject"]] == [Rejection.MALFORMED, Rejection.OVERSIZED]


def test_reliability_can_be_asked_for_by_parameter(ros):
    asked = Parameter("qos_overrides./rover/odom.subscription.reliability", value="reliable")
    node = Node("overridden", context=ros.node.context, parameter_overrides=[asked])
    try:
        subscriptions = subscribe_camera_inputs(node, replace(CAMERA, robot=PoseSource("rover/odom")), TARGET, Sink())
        assert [each.qos_profile.reliability.name for each in subscriptions] == ["BEST_EFFORT", "RELIABLE"]
    finally:
        node.destroy_node()


def test_a_lens_is_passed_on_once_per_change(ros, connect):
    calls, (_, topic) = connect(lens=None, camera_info_topic=f"{connect.name}/camera_info")
    send = sender(ros, topic, "sensor_msgs/msg/CameraInfo")
    zoomed = replace(LENS, fx=900.0)
    for index, lens in enumerate([LENS, LENS, zoomed]):
        send(bags.camera_info(lens, header=bags.header(STAMP_NS + index, f"frame{index}")))
    send(bags.camera_info(LENS, k=None))
    ((reason, detail),) = ros.wait_for(lambda: calls["reject"])
    assert (reason, "uncalibrated" in detail) == (Rejection.MALFORMED, True)
    assert calls["set_lens"] == [(LENS,), (zoomed,)]


def test_a_lens_latched_before_the_start_is_found(ros, connect):
    topic, kind = f"{connect.name}/camera_info", message_class("sensor_msgs/msg/CameraInfo")
    ros.node.create_publisher(kind, topic, LATCHED_QOS).publish(bags.serialised(bags.camera_info(LENS)))
    calls, _ = connect(lens=None, camera_info_topic=topic)
    assert ros.wait_for(lambda: calls["set_lens"]) == [(LENS,)]


@pytest.mark.parametrize("kind", ["pose", "pose_with_covariance", "odometry"])
def test_a_robots_pose_of_each_type(ros, connect, kind, capfd):
    calls, (_, topic) = connect(robot=PoseSource(f"{connect.name}/robot", kind))
    given = np.diag([1.0, 2, 3, 4, 5, 6])
    cases = [(None, "map"), (given, "odom"), (given, "odom")]
    poses = [bags.pose(kind, STAMP_NS, (1, 2, 3), (0.1, 0.5, 0.7, 0.5), *case) for case in cases]
    send = sender(ros, topic, poses[0].__msgtype__)
    for pose in poses:
        send(pose)
    ros.wait_for(lambda: len(calls["add_robot_pose"]) == 3)
    bare, full, _ = calls["add_robot_pose"]
    assert bare == (STAMP_NS, (1, 2, 3), (0.1, 0.5, 0.7, 0.5), None)
    assert full[3] is None if kind == "pose" else np.array_equal(full[3], given)
    assert capfd.readouterr().err.count("is in the frame") == 1


@pytest.mark.parametrize(("kind", "package"), [("apriltag", "apriltag_msgs"), ("detection2d", "vision_msgs")])
def test_a_missing_message_package_is_named(connect, monkeypatch, kind, package):
    monkeypatch.setitem(sys.modules, f"{package}.msg", None)
    with pytest.raises(InputError, match=f"{package} cannot be imported.*{package.replace('_', '-')}"):
        connect(detections=DetectionSource(kind))
