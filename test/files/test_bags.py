import random
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.network import DetectionSource, PoseSource
from quat_ici_ros.files.bags import is_bag, read_bag_truth
from quat_ici_ros.simulation.layouts import PLAIN_LENS, ring
from quat_ici_ros.simulation.scene import simulate
from support import bags
from support.bags import read_bag

START_NS = 1_700_000_000_000_000_001
NETWORK = ring(2)
FLIGHT, TRUTH = simulate(NETWORK, 0.3, seed=1, start_ns=START_NS, false_rate=0.0)


def changed(network, name, **fields):
    return replace(network, cameras={**network.cameras, name: replace(network.cameras[name], **fields)})


def without(topics, *names):
    return {topic: contents for topic, contents in topics.items() if topic not in names}


def assert_same(recording, expected=FLIGHT):
    np.testing.assert_equal(astuple(recording.imu), astuple(expected.imu))
    assert recording.detections.keys() == expected.detections.keys()
    for name, table in expected.detections.items():
        np.testing.assert_equal(astuple(recording.detections[name]), astuple(table))


@pytest.fixture
def topics():
    return bags.topics_of(FLIGHT, TRUTH)


@pytest.fixture
def read(tmp_path):
    return lambda topics, network=NETWORK: read_bag(bags.write_bag(tmp_path / "bag", topics), network)


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        ("mcap", "none"),
        ("mcap", "storage"),
        ("sqlite", "none"),
        ("sqlite", "message"),
        ("sqlite", "file"),
        ("humble", "none"),
    ],
)
def test_every_storage_gives_the_flight(tmp_path, topics, storage, compression):
    path = bags.write_bag(tmp_path / "bag", topics, storage, compression)
    assert_same(read_bag(path, NETWORK))
    truth = read_bag_truth(path, NETWORK)
    assert np.array_equal(truth.stamps_ns, TRUTH.stamps_ns)
    assert np.c_[truth.positions, truth.orientations_xyzw] == pytest.approx(
        np.c_[TRUTH.positions, TRUTH.orientations_xyzw]
    )


@pytest.mark.parametrize("storage", ["mcap", "humble"])
@pytest.mark.parametrize("name", ["bag", "flight #3? 100%25 é"])
def test_a_bag_may_be_named_by_any_of_its_parts(tmp_path, topics, storage, name):
    folder = bags.write_bag(tmp_path / "written", topics, storage).rename(tmp_path / name)
    for path in (folder, *folder.iterdir()):
        assert is_bag(path)
        assert_same(read_bag(path, NETWORK))
    (folder / "metadata.yaml").unlink()
    assert is_bag(folder)
    assert_same(read_bag(folder, NETWORK))


def test_the_files_of_a_split_bag_are_joined(tmp_path, topics):
    (tmp_path / "bag").mkdir()
    for part in (0, 1):
        folder = bags.write_bag(tmp_path / f"part_{part}", {name: each[part::2] for name, each in topics.items()})
        (folder / f"part_{part}.mcap").rename(tmp_path / "bag" / f"part_{part}.mcap")
    assert_same(read_bag(tmp_path / "bag", NETWORK))


def test_a_folder_of_csv_files_is_no_bag(tmp_path):
    assert not is_bag(tmp_path)
    for name in ("detections.csv", "source.mcap"):
        (tmp_path / name).touch()
    assert not is_bag(tmp_path)


def test_arrival_order_and_repeats_change_nothing(topics, read):
    shuffler = random.Random(0)
    assert_same(read({name: shuffler.sample(each * 2, 2 * len(each)) for name, each in topics.items()}))


def test_a_namespace_is_found(tmp_path):
    path = bags.write_bag(tmp_path / "bag", bags.topics_of(FLIGHT, TRUTH, "/lab/east"))
    assert_same(read_bag(path, NETWORK))
    assert len(read_bag_truth(path, NETWORK).stamps_ns) == len(TRUTH.stamps_ns)


def test_of_two_namespaces_the_network_must_choose(tmp_path):
    other, _ = simulate(NETWORK, 0.3, seed=2)
    path = bags.write_bag(tmp_path / "bag", bags.topics_of(other, None, "/a") | bags.topics_of(FLIGHT, None, "/b"))
    with pytest.raises(InputError, match=r"several namespaces \(/a, /b\)"):
        read_bag(path, NETWORK)
    network = replace(NETWORK, target=replace(NETWORK.target, imu_topic="/b/drone/imu"))
    for name in NETWORK.cameras:
        network = changed(network, name, detections=DetectionSource(topic=f"/b/{name}/detections"))
    assert_same(read_bag(path, network))


def test_the_root_namespace_comes_first(topics, read):
    assert_same(read(topics | bags.topics_of(simulate(NETWORK, 0.3, seed=2)[0], None, "/other")))


def test_truth_is_optional(tmp_path):
    assert read_bag_truth(bags.write_bag(tmp_path / "bag", bags.topics_of(FLIGHT)), NETWORK) is None


@pytest.mark.parametrize("storage", ["mcap", "humble"])
def test_boxes_and_points(tmp_path, topics, storage):
    network = changed(NETWORK, "cam0", detections=DetectionSource("detection2d", "yolo", keypoint=2, class_id="drone"))
    network = changed(network, "cam1", detections=DetectionSource("point", "/blob"))
    topics["/yolo"] = [bags.boxes(5, bags.box((1, 2), drone=0.5), bags.box((8, 8), bird=0.9)), bags.boxes(6)]
    topics["/blob"] = [bags.point(7, (3, 4))]
    detections = read_bag(bags.write_bag(tmp_path / "bag", topics, storage), network).detections
    np.testing.assert_equal(astuple(detections["cam0"]), ([5], [2], [[1, 2]]))
    np.testing.assert_equal(astuple(detections["cam1"]), ([7], [0], [[3, 4]]))


@pytest.mark.parametrize("kind", ["pose", "pose_with_covariance", "odometry"])
def test_cameras_on_one_robot_share_its_poses(read, kind):
    network = ring(2, robot=PoseSource("rover/pose", kind))
    flight, _ = simulate(network, 0.3, start_ns=START_NS)
    flight = replace(flight, detections=FLIGHT.detections)
    expected, found = flight.robot_poses["cam0"], read(bags.topics_of(flight), network).robot_poses
    for name in network.cameras:
        assert np.array_equal(found[name].stamps_ns, expected.stamps_ns)
        assert np.array_equal(found[name].positions, expected.positions)
        assert found[name].orientations_xyzw == pytest.approx(expected.orientations_xyzw)
        np.testing.assert_equal(found[name].covariances, None if kind == "pose" else expected.covariances)


def test_a_lens_comes_from_camera_info(topics, read):
    lens = replace(PLAIN_LENS, fx=700.0, distortion=(0.1, 0.0, 0.0, 0.0, 0.0))
    topics["/info"] = [bags.camera_info(lens, k=None), bags.camera_info(lens, 1), bags.camera_info(lens, 2)]
    network = changed(changed(NETWORK, "cam0", lens=None, camera_info_topic="info"), "cam1", camera_info_topic="absent")
    cameras = read(topics, network).network.cameras
    assert (cameras["cam0"].lens, cameras["cam1"].lens) == (lens, PLAIN_LENS)


@pytest.mark.parametrize(
    ("infos", "words"),
    [
        ([], "no messages on /info, cam0's lens"),
        ([bags.camera_info(PLAIN_LENS, k=None)], "/info: no message can be used.*uncalibrated"),
        ([bags.camera_info(PLAIN_LENS), bags.camera_info(PLAIN_LENS, binning_x=2)], "cam0's CameraInfo changes"),
    ],
)
def test_a_camera_needs_one_lens(topics, read, infos, words):
    with pytest.raises(InputError, match=words):
        read(
            topics | ({"/info": infos} if infos else {}), changed(NETWORK, "cam0", lens=None, camera_info_topic="info")
        )


def test_bad_messages_are_left_out_and_counted(topics, read, caplog):
    good = topics["/cam0/detections"]
    topics["/cam0/detections"] = [
        *good,
        bags.detections(1, [0], [(np.nan, 1)]),
        bags.detections(2, [99], [(2, 2)]),
        bags.message(good[0].__msgtype__, keypoints=[1], u=[1.0]),
        bags.serialised(good[0])[:-20],
    ]
    topics["/drone/imu"].append(bags.imu(3, (0, 0, np.inf), (0, 0, 9.8)))
    assert_same(read(topics))
    assert (
        f"/cam0/detections: leaving out data of 4 of {len(good) + 4} messages. The first: it holds NaN" in caplog.text
    )
    assert "/drone/imu: leaving out data of 1 of" in caplog.text


def test_one_bad_pixel_does_not_spoil_its_image(topics, read):
    topics["/cam0/detections"] = [bags.detections(5, [0, 1], [(np.nan, 1), (3, 4)])]
    np.testing.assert_equal(astuple(read(topics).detections["cam0"]), ([5], [1], [[3, 4]]))


def test_a_network_may_pick_some_of_the_keypoints(topics, read):
    target = replace(NETWORK.target, keypoints={1: NETWORK.target.keypoints[1]})
    table = FLIGHT.detections["cam0"]
    found = read(topics, replace(NETWORK, target=target)).detections["cam0"]
    assert np.array_equal(found.pixels, table.pixels[table.keypoints == 1])


def test_poses_that_are_none_are_left_out(tmp_path, topics, caplog):
    topics["/drone/ground_truth"] = [
        bags.pose("odometry", 1, (0, 0, 0), (0, 0, 0, 0)),
        bags.pose("odometry", 2, (0, 0, 0), (0, 0, 0, 1), -np.eye(6)),
        bags.pose("odometry", 3, (0, 0, 0), (0, 0, 0, 1), np.full(36, np.nan)),
        bags.pose("odometry", 4, (np.inf, 0, 0), (0, 0, 0, 1)),
    ]
    assert read_bag_truth(bags.write_bag(tmp_path / "bag", topics), NETWORK) is None
    assert "4 of 4 messages. The first: its orientation is not a unit quaternion" in caplog.text


def test_a_camera_that_was_off_is_only_noted(topics, read, caplog):
    assert list(read(without(topics, "/cam1/detections")).detections) == ["cam0"]
    assert "no messages on /cam1/detections, so cam1 sees nothing" in caplog.text


@pytest.mark.parametrize(
    ("removed", "network", "words"),
    [
        (["/drone/imu"], NETWORK, "no messages on /drone/imu.*imu_topic"),
        (["/cam0/detections", "/cam1/detections"], NETWORK, "no camera has detections"),
        ([], changed(NETWORK, "cam1", detections=DetectionSource(topic="cam1/typo")), "no messages on /cam1/typo"),
        (
            [],
            changed(NETWORK, "cam1", detections=DetectionSource("apriltag")),
            "Set detections.type: detections for cam1",
        ),
        ([], changed(NETWORK, "cam1", robot=PoseSource("rover")), "no messages on /rover.*robot.topic"),
        ([], changed(NETWORK, "cam1", robot=PoseSource("drone/ground_truth", "pose")), "Set robot.type: odometry"),
        ([], changed(NETWORK, "cam1", camera_info_topic="drone/imu"), "carries sensor_msgs/msg/Imu.*another topic"),
    ],
)
def test_a_missing_or_mistyped_topic_is_named_beside_those_there_are(topics, read, removed, network, words):
    with pytest.raises(InputError, match=words) as caught:
        read(without(topics, *removed), network)
    assert f"/drone/ground_truth (nav_msgs/msg/Odometry, {len(TRUTH.stamps_ns)} messages)" in str(caught.value)


@pytest.mark.parametrize(
    ("images", "words"),
    [
        ([bags.detections(0, [0], [(1, 2)]), bags.detections(0, [1], [(3, 4)])], "every header.stamp is zero"),
        ([bags.detections(5, [], [])], "no camera ever detects the target"),
        ([bags.detections(5, [42], [(1, 2)])], "keypoint 42 is not in target.keypoints"),
    ],
)
def test_detections_that_are_of_no_use_say_why(topics, read, images, words):
    with pytest.raises(InputError, match=words):
        read({**without(topics, "/cam1/detections"), "/cam0/detections": images})


def test_a_definition_in_the_bag_comes_before_ours(tmp_path, topics):
    path = bags.write_bag(tmp_path / "bag", topics, "sqlite")
    with closing(sqlite3.connect(path / "bag.db3")) as database, database:
        column = "encoded_message_definition"
        database.execute(f"UPDATE message_definitions SET {column} = replace({column}, '[] keypoints', '[] ids')")
    with pytest.raises(InputError, match="this version of the type has no field 'keypoints'"):
        read_bag(path, NETWORK)


@pytest.mark.parametrize("storage", ["mcap", "sqlite"])
def test_a_bag_with_nothing_to_read_is_reported(tmp_path, topics, storage):
    path = bags.write_bag(tmp_path / "bag", topics, storage)
    file = next(path.glob("bag.*"))
    whole = file.read_bytes()
    for length in (0, 5, 100):
        file.write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{file.name}: .*damaged or unfinished"):
            read_bag(path, NETWORK)
    file.unlink()
    with pytest.raises(InputError, match=file.name):
        read_bag(path, NETWORK)


@pytest.mark.parametrize("storage", ["mcap", "sqlite"])
def test_scrambled_bytes_never_give_another_kind_of_error(tmp_path, topics, storage):
    file = next(bags.write_bag(tmp_path / "bag", topics, storage).glob("bag.*"))
    whole, scrambler, refused = file.read_bytes(), random.Random(0), 0
    for _ in range(30):
        start = scrambler.randrange(len(whole) - 600)
        file.write_bytes(whole[:start] + scrambler.randbytes(600) + whole[start + 600 :])
        try:
            read_bag(file, NETWORK)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("text", ["", "[", "rosbag2_bagfile_information: {version: 99}", "- 1"])
def test_broken_metadata_is_reported_and_done_without(tmp_path, topics, caplog, text):
    path = bags.write_bag(tmp_path / "bag", topics)
    (path / "metadata.yaml").write_text(text)
    assert_same(read_bag(path, NETWORK))
    assert "metadata.yaml: it cannot be read" in caplog.text


def test_only_opening_a_bag_needs_rosbags(tmp_path):
    (tmp_path / "a.mcap").touch()
    script = (
        "import sys; sys.modules['rosbags'] = None\n"
        "from quat_ici_ros.files import bags\n"
        "assert bags.is_bag(sys.argv[1])\n"
        "bags.read_swarm_bag(sys.argv[1], None)"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=False)
    assert "InputError" in run.stderr
    assert "pip install rosbags" in run.stderr


def test_the_layout_of_detections_is_the_message_files():
    lines = (Path(__file__).parents[2] / "msg" / "Detections.msg").read_text().splitlines()
    fields = [field for line in lines if (field := line.partition("#")[0].strip())]
    assert ", ".join(fields) == bags.layouts.LAYOUTS["quat_ici_ros/msg/Detections"]
