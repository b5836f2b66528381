from dataclasses import replace

import numpy as np
import pytest
import yaml

from quat_ici_ros import Swarm
from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.files.bags import write_swarm_bag
from quat_ici_ros.simulation.layouts import ring

highlevel = pytest.importorskip("rosbags.highlevel", reason="needs rosbags")

NETWORK = replace(ring(2), world_frame="arena")
QUARTER_TURN = [0.0, 0.0, 0.5**0.5, 0.5**0.5]
TABLE = PoseTable(
    np.array([1_700_000_000_050_000_000, 1_700_000_000_100_000_000]),
    np.array([[1.0, 2, 3], [4, 5, 6]]),
    np.array([QUARTER_TURN] * 2),
    np.arange(72.0).reshape(2, 6, 6),
    np.array([[0.0, 2.0, 0.5]] * 2),
)


def write_estimates_bag(path, network, estimates):
    write_swarm_bag(path, Swarm.of(network), {network.target.name: estimates})


def contents(path):
    """Decoded by nothing but the definitions in the bag, whose hashes the reader checks."""
    topics = {}
    with highlevel.AnyReader([path]) as reader:
        for connection, time_ns, data in reader.messages():
            topics.setdefault(connection.topic, []).append((time_ns, reader.deserialize(data, connection.msgtype)))
    return topics


@pytest.mark.parametrize("folder", ["out", "run #1? 5%25"])
def test_each_row_is_a_pose_and_an_odometry(tmp_path, folder):
    write_estimates_bag(tmp_path / folder / "bag", NETWORK, {"cam0": TABLE, "cam1": PoseTable.of([])})
    assert [path.name for path in tmp_path.glob("*/*")] == ["bag"]
    topics = contents((tmp_path / folder / "bag").rename(tmp_path / "moved"))
    assert set(topics) == {"/cam0/pose", "/cam0/odometry"}
    for messages in topics.values():
        assert [time_ns for time_ns, _ in messages] == TABLE.stamps_ns.tolist()
        message = messages[1][1]
        header, p, q = message.header, message.pose.pose.position, message.pose.pose.orientation
        assert (header.stamp.sec, header.stamp.nanosec, header.frame_id) == (1_700_000_000, 100_000_000, "arena")
        assert [p.x, p.y, p.z, q.x, q.y, q.z, q.w] == [4, 5, 6, *QUARTER_TURN]
        assert message.pose.covariance.tolist() == list(range(36, 72))
    odometry = topics["/cam0/odometry"][0][1]
    linear = odometry.twist.twist.linear
    assert odometry.child_frame_id == "cam0/drone"
    assert (linear.x, linear.y, linear.z) == pytest.approx((2.0, 0.0, 0.5))  # the world's y is the body's x


def test_the_metadata_is_of_the_kind_that_humble_parses(tmp_path):
    write_estimates_bag(tmp_path / "bag", NETWORK, {"cam0": TABLE})
    information = yaml.safe_load((tmp_path / "bag" / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert (information["storage_identifier"], information["version"]) == ("sqlite3", 8)
    assert [each["topic_metadata"]["offered_qos_profiles"] for each in information["topics_with_message_count"]] == [
        "",
        "",
    ]
    assert all((tmp_path / "bag" / name).is_file() for name in information["relative_file_paths"])


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "flight").mkdir()
    with pytest.raises(InputError, match="exists already"):
        write_estimates_bag(tmp_path / "flight", NETWORK, {"cam0": TABLE})


def test_a_failure_leaves_nothing_behind(tmp_path):
    with pytest.raises(InputError, match="cam1's stamps do not fit"):
        write_estimates_bag(tmp_path / "bag", NETWORK, {"cam1": replace(TABLE, stamps_ns=2 * TABLE.stamps_ns)})
    with pytest.raises(IndexError):
        write_estimates_bag(tmp_path / "bag", NETWORK, {"cam0": replace(TABLE, positions=TABLE.positions[:1])})
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        write_estimates_bag(tmp_path / "file" / "bag", NETWORK, {"cam0": TABLE})
