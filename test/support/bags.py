"""Messages built without ROS, and bags of them: a recording's twin, as `ros2 bag record` would have caught it."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml

pytest.importorskip("rosbags", reason="needs rosbags")

from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from quat_ici_ros import Swarm
from quat_ici_ros.files.bags import layouts, read_swarm_bag
from quat_ici_ros.files.messages import CAMERA_INFO_MESSAGE, DETECTION_MESSAGES, POSE_MESSAGES


def message(kind, **fields):
    """A message of the type `kind`. Nested ones are given as dicts, and what is left out is zero."""
    store = layouts.known_types()
    values = {name: _value(shape, fields.pop(name, None)) for name, shape in store.fielddefs[kind][1]}
    assert not fields, f"{kind} has no {list(fields)}"
    return store.types[kind](**values)


def _value(shape, given):
    node, detail = shape
    if node == Nodetype.NAME:
        return message(detail, **(given or {}))
    if node == Nodetype.BASE:
        return given if given is not None else "" if detail[0] == "string" else 0
    item, length = detail
    items = [_value(item, each) for each in (given if given is not None else [None] * length)]
    return items if item[0] == Nodetype.NAME else np.array(items, dtype=item[1][0])


def header(stamp_ns, frame=""):
    return {"stamp": {"sec": int(stamp_ns) // 10**9, "nanosec": int(stamp_ns) % 10**9}, "frame_id": frame}


def xyzw(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def detections(stamp_ns, keypoints, pixels):
    u, v = np.reshape(pixels, (-1, 2)).T
    return message(DETECTION_MESSAGES["detections"], header=header(stamp_ns), keypoints=keypoints, u=u, v=v)


def tag(tag_id, corners, **fields):
    return {"id": tag_id, "family": "tag36h11", "corners": [xyzw(corner) for corner in corners], **fields}


def tags(stamp_ns, *found):
    return message(DETECTION_MESSAGES["apriltag"], header=header(stamp_ns), detections=found)


def box(centre, **scores):
    results = [{"hypothesis": {"class_id": name, "score": score}} for name, score in scores.items()]
    return {"bbox": {"center": {"position": xyzw(centre)}, "size_x": 30.0, "size_y": 20.0}, "results": results}


def boxes(stamp_ns, *found):
    return message(DETECTION_MESSAGES["detection2d"], header=header(stamp_ns), detections=found)


def point(stamp_ns, pixel):
    return message(DETECTION_MESSAGES["point"], header=header(stamp_ns), point=xyzw(pixel))


def imu(stamp_ns, rate, force):
    fields = {"angular_velocity": xyzw(rate), "linear_acceleration": xyzw(force)}
    return message("sensor_msgs/msg/Imu", header=header(stamp_ns), **fields)


def pose(kind, stamp_ns, position, orientation, covariance=None, frame="map"):
    body = {"position": xyzw(position), "orientation": xyzw(orientation)}
    if kind != "pose":
        body = {"pose": body, "covariance": None if covariance is None else np.ravel(covariance)}
    return message(POSE_MESSAGES[kind], header=header(stamp_ns, frame), pose=body)


def camera_info(lens, stamp_ns=0, **changes):
    fields = {
        "header": header(stamp_ns),
        "width": lens.width,
        "height": lens.height,
        "distortion_model": lens.model,
        "d": lens.distortion,
        "k": [lens.fx, 0, lens.cx, 0, lens.fy, lens.cy, 0, 0, 1],
        "r": lens.rectification,
        "p": lens.projection,
    }
    return message(CAMERA_INFO_MESSAGE, **{**fields, **changes})


def serialised(content):
    return bytes(layouts.known_types().serialize_cdr(content, content.__msgtype__))


def topics_of(recording, truth=None, namespace=""):
    """`{topic: messages}` for a recording whose detections are of the package's own type."""
    network, topics = recording.network, {}
    if table := recording.imu:
        rows = zip(table.stamps_ns, table.angular_rates, table.specific_forces, strict=True)
        topics[f"{network.target.name}/imu"] = [imu(*row) for row in rows]
    for name, table in recording.detections.items():
        topics[f"{name}/detections"] = [detections(*image) for image in table.images()]
    for name, table in recording.robot_poses.items():
        robot = network.cameras[name].robot
        topics[robot.topic] = poses(robot.type, table)
    if truth:
        topics[f"{network.target.name}/ground_truth"] = poses("odometry", truth)
    return {f"{namespace}/{topic}": contents for topic, contents in topics.items()}


def poses(kind, table):
    covariances = [None] * len(table.stamps_ns) if table.covariances is None else table.covariances
    rows = zip(table.stamps_ns, table.positions, table.orientations_xyzw, covariances, strict=True)
    return [pose(kind, *row) for row in rows]


def write_bag(path, topics, storage="mcap", compression="none"):
    """Messages are received in the order given, at times that have nothing to do with their stamps.

    One given as `bytes` is written as it is. The storage `humble` is SQLite with no message definitions.
    """
    plugin = StoragePlugin.MCAP if storage == "mcap" else StoragePlugin.SQLITE3
    writer = Writer(path, version=9 if storage == "mcap" else 8, storage_plugin=plugin)
    writer.set_compression(CompressionMode[compression.upper()], CompressionFormat.ZSTD)
    with writer:
        for topic, contents in topics.items():
            connection = writer.add_connection(topic, contents[0].__msgtype__, typestore=layouts.known_types())
            for index, content in enumerate(contents):
                writer.write(connection, 10**15 + index, content if isinstance(content, bytes) else serialised(content))
    if storage == "humble":
        _as_humble_writes_it(path)
    return path


def _as_humble_writes_it(path):
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as database:
        database.executescript(
            "DROP TABLE message_definitions; DELETE FROM metadata; "
            "ALTER TABLE topics DROP COLUMN type_description_hash; "
            "UPDATE schema SET schema_version = 3, ros_distro = 'humble';"
        )
    document = yaml.safe_load((path / "metadata.yaml").read_text())
    information = document["rosbag2_bagfile_information"]
    information["version"] = 5
    del information["custom_data"], information["ros_distro"]
    for topic in information["topics_with_message_count"]:
        del topic["topic_metadata"]["type_description_hash"]
    (path / "metadata.yaml").write_text(yaml.safe_dump(document))


def read_bag(path, network):
    return read_swarm_bag(path, Swarm.of(network)).pooled
