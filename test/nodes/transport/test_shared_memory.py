"""A node that is restarted after a kill, on real DDS."""

import fcntl
import mmap
import sys
from pathlib import Path

import pytest

from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from std_msgs.msg import Empty

from quat_ici_ros.nodes.transport import shared_memory, topics

LISTENER = """
from quat_ici_ros.nodes.running import run

def make_nodes():
    import rclpy
    from std_msgs.msg import Empty
    node = rclpy.create_node("listener")
    node.create_subscription(Empty, "ping", lambda _: print("heard"), rclpy.qos.qos_profile_sensor_data)
    return [node]

run(make_nodes)
"""
pytestmark = pytest.mark.light


def leave_between_two_messages(port):
    """A kill hits that moment only on a busy computer, so the dead reader's status is set to it: in use, and idle."""
    with port.open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        status = memory.find(b"fastdds\0") - 1024 * 20  # the table of readers ends at the name
        assert memory[status] & 1
        memory[status] = 1


def test_a_restarted_node_hears_those_who_wrote_to_the_killed_one():
    with Ros() as ros:
        publisher = ros.node.create_publisher(Empty, "ping", topics.PRIOR_QOS)

        def start_listener():
            child = ros.start([sys.executable, "-c", LISTENER])
            ros.wait_for(lambda: publisher.publish(Empty()) or "heard" in child.output, "a message to be heard")
            return child

        killed = start_listener()
        threads = {path.read_text().strip() for path in Path(f"/proc/{killed.pid}/task").glob("*/comm")}
        names = {thread.replace("dds.shm.", "fastdds_port") for thread in threads}  # each port has a reading thread
        ports = [port for port in shared_memory.port_files(ros.domain) if port.name in names]
        if not ports:
            pytest.skip("needs the shared memory of Fast DDS 3")
        killed.kill()
        for port in ports:
            leave_between_two_messages(port)
        assert set(start_listener().output.split()) == {"heard"}


@pytest.mark.parametrize(
    ("name", "written_to", "held"),
    [
        ("fastdds_port7663", True, True),
        ("fastrtps_port7663", True, True),
        ("fastdds_port7663", False, False),
        ("fastdds_port7413", True, False),
    ],
)
def test_a_port_is_held_only_in_its_domain_and_while_it_has_writers(tmp_path, monkeypatch, name, written_to, held):
    def is_locked():
        with lock.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    monkeypatch.setattr(shared_memory, "FOLDER", tmp_path)
    port, lock = tmp_path / name, tmp_path / f"{name}_el"
    port.touch()
    lock.touch()
    with port.open("r+b" if written_to else "rb"), shared_memory.abandoned_ports_held(domain=1):
        assert is_locked() == held
    assert not is_locked()
