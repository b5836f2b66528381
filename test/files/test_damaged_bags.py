"""Bags as killed recorders, cut copies, restarted simulators and ROS 1 leave them."""

import bz2
import shutil
import sqlite3
from contextlib import closing
from dataclasses import astuple, replace

import numpy as np
import pytest

from quat_ici_ros import InputError, read_recording, simulate
from quat_ici_ros.core.network import DetectionSource
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.simulation.layouts import DRONE, PLAIN_LENS, ring
from support import bags
from support.bags import read_bag

NETWORK = ring(2)
FLIGHT = simulate(NETWORK, 3, seed=1, start_ns=17 * 10**17, false_rate=0.0)[0]
TOPICS = dict(reversed(bags.topics_of(FLIGHT).items()))  # the IMU's are last, where a cut falls


def samples_in(path):
    """They must be the flight's first."""
    imu = read_bag(path, NETWORK).imu
    np.testing.assert_equal(astuple(imu), tuple(column[: len(imu.stamps_ns)] for column in astuple(FLIGHT.imu)))
    return len(imu.stamps_ns) / len(FLIGHT.imu.stamps_ns)


def test_the_metadatas_qos_does_not_matter(tmp_path):
    path = bags.write_bag(tmp_path / "bag", TOPICS, "sqlite")
    qos = "[{history: 3, depth: 0, reliability: 1, durability: 2, deadline: {sec: 1, nsec: 0}, liveliness: 1, "
    qos += "lifespan: {sec: 1, nsec: 0}, liveliness_lease_duration: {sec: 1, nsec: 0}, "
    qos += "avoid_ros_namespace_conventions: false}]"
    with closing(sqlite3.connect(path / "bag.db3")) as database, database:
        database.execute("UPDATE topics SET offered_qos_profiles = ?", [qos])
    assert samples_in(path) == 1


@pytest.mark.parametrize(("storage", "compression"), [("sqlite", "file"), ("sqlite", "message"), ("mcap", "file")])
def test_a_compressed_bag_needs_no_metadata(tmp_path, storage, compression):
    path = bags.write_bag(tmp_path / "bag", TOPICS, storage, compression)
    (path / "metadata.yaml").unlink()
    assert samples_in(path) == samples_in(next(path.iterdir())) == 1


@pytest.mark.parametrize("storage", ["mcap", "sqlite"])
def test_a_cut_file_is_named_and_read_up_to_the_cut(tmp_path, caplog, storage):
    path = bags.write_bag(tmp_path / "bag", TOPICS, storage)
    file = next(path.glob("bag.*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    assert 0.4 < samples_in(path) < 0.9
    assert f"{file}: this file of the bag is damaged or unfinished" in caplog.text


def test_compressed_chunks_are_read_without_their_index(tmp_path):
    file = bags.write_bag(tmp_path / "bag", TOPICS, "mcap", "storage") / "bag.mcap"
    file.write_bytes(file.read_bytes()[:-100])
    assert samples_in(file) == 1


def test_a_split_bag_names_the_file_that_is_spoilt_and_the_one_that_is_gone(tmp_path, caplog):
    path = bags.write_bag(tmp_path / "bag", TOPICS)
    (path / "bag_1.mcap").write_bytes(b"\x89MCAP")
    text = (path / "metadata.yaml").read_text()
    (path / "metadata.yaml").write_text(text.replace("- bag.mcap\n", "- bag.mcap\n  - bag_1.mcap\n  - bag_2.mcap\n"))
    assert samples_in(path) == 1
    assert "bag_1.mcap: this file of the bag is damaged" in caplog.text
    assert "lists bag_2.mcap, which is not there" in caplog.text


def test_what_is_still_in_sqlites_journal_is_read_and_left_there(tmp_path):
    source, killed = bags.write_bag(tmp_path / "bag", TOPICS, "sqlite"), tmp_path / "killed"
    with closing(sqlite3.connect(source / "bag.db3", isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 400").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 400; PRAGMA journal_mode = WAL; BEGIN")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        database.execute("COMMIT")
        shutil.copytree(source, killed)
    before = {file: file.read_bytes() for file in killed.iterdir()}
    assert samples_in(killed) == 1
    assert {file: file.read_bytes() for file in killed.iterdir()} == before
    (killed / "bag.db3-wal").unlink()
    assert samples_in(killed) < 0.8


def test_time_that_starts_again_is_named_but_a_loop_of_the_same_flight_is_none(tmp_path):
    other = bags.topics_of(simulate(NETWORK, 2, seed=2, start_ns=17 * 10**17, false_rate=0.0)[0])
    with pytest.raises(InputError, match=r"time starts again within the bag: .* back from 1700000002\.9"):
        read_bag(bags.write_bag(tmp_path / "two", {key: TOPICS[key] + other[key] for key in TOPICS}), NETWORK)
    assert samples_in(bags.write_bag(tmp_path / "loop", {key: 2 * each for key, each in TOPICS.items()})) == 1


@pytest.mark.parametrize("name", ["flight.bag", "flight.bag.bz2"])
def test_a_ros_1_bag_is_read(tmp_path, name):
    from rosbags.rosbag1 import Writer
    from rosbags.typesys import Stores, get_typestore

    store, ours = get_typestore(Stores.ROS1_NOETIC), bags.layouts.known_types()
    topics = {"/drone/imu": TOPICS["/drone/imu"], "/cam0/info": [bags.camera_info(PLAIN_LENS, 10**9)]}
    topics["/cam0/detections"] = [bags.point(17 * 10**17, (3.5, 4.5))]
    with Writer(tmp_path / "plain.bag") as writer:
        for topic, contents in topics.items():
            connection = writer.add_connection(topic, kind := contents[0].__msgtype__, typestore=store)
            for index, content in enumerate(contents):
                writer.write(connection, 10**15 + index, ours.cdr_to_ros1(bags.serialised(content), kind))
    plain = (tmp_path / "plain.bag").read_bytes()
    (tmp_path / name).write_bytes(bz2.compress(plain) if name.endswith("bz2") else plain)
    network = ring(1, target=DRONE, lens=None, camera_info_topic="cam0/info", detections=DetectionSource("point"))
    write_network(tmp_path, network)
    recording = read_recording(tmp_path / name, tmp_path / "network.yaml")
    np.testing.assert_equal(astuple(recording.imu), astuple(FLIGHT.imu))
    assert recording.detections["cam0"].pixels.tolist() == [[3.5, 4.5]]
    assert recording.network.cameras["cam0"].lens == replace(PLAIN_LENS, distortion=())
