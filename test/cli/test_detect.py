"""`quat-ici detect` on folders, videos and bags, and what follows from it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core.network import DetectionSource, PoseSource
from quat_ici_ros.detection import batch
from quat_ici_ros.files.messages import COMPRESSED_IMAGE_MESSAGE, IMAGE_MESSAGE
from quat_ici_ros.files.network.writer import write_network
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import read_ground_truth, read_recording
from quat_ici_ros.simulation.layouts import ring
from support.pictures import FLAT, cv2, encoded, pasted, swarm_of

STAMPS = [1_700_000_000_000_000_001 + 40_000_000 * frame for frame in range(12)]
IMAGES, CORNERS = zip(*(pasted(left=20 + 9 * frame) for frame in range(12)), strict=True)
SWARM = swarm_of(tags={0: "36h11"})


@pytest.fixture
def flight(tmp_path):
    (tmp_path / "flight/images/cam0").mkdir(parents=True)
    write_network(tmp_path / "flight", SWARM)
    for stamp_ns, image in zip(STAMPS, IMAGES, strict=True):
        (tmp_path / f"flight/images/cam0/{stamp_ns}.png").write_bytes(encoded(image))
    return tmp_path / "flight"


def detect(flight, *options):
    return main(["detect", str(flight), "--out", str(flight.parent / "found"), *map(str, options)])


def assert_found(flight, frames=range(12), stamps=STAMPS, tolerance=0.02):
    table = read_recording(flight.parent / "found").detections["cam0"]
    assert table.stamps_ns[::4].tolist() == [stamps[frame] for frame in frames]
    assert table.pixels == pytest.approx(np.concatenate([CORNERS[frame] for frame in frames]), abs=tolerance)
    return json.loads((flight.parent / "found/findings.json").read_text())


def test_a_folder_on_one_core_and_on_two(flight, monkeypatch):
    monkeypatch.setattr(batch, "RUN_IMAGES", 2)
    texts = []
    for jobs in (1, 2):
        assert detect(flight, "--jobs", jobs) == 0
        assert assert_found(flight) == []
        texts.append((flight.parent / "found/detections.csv").read_text())
    assert texts[0] == texts[1]


def test_bad_images_are_counted_and_skipped(flight, capsys):
    (flight / f"images/cam0/{STAMPS[0]}.png").write_bytes(encoded(IMAGES[0])[:300])
    (flight / f"images/cam0/{STAMPS[1]}.png").write_bytes(encoded(cv2.resize(IMAGES[1], (640, 480))))
    assert detect(flight) == 0
    assert [finding["code"] for finding in assert_found(flight, range(2, 12))] == ["image_size", "images_skipped"]
    output = capsys.readouterr()
    assert output.out.splitlines()[1].split() == ["cam0", "12", "10", "2"]
    assert f"{STAMPS[0]}.png: a PNG image is cut short" in output.err


def rename(flight, name):
    for frame, stamp_ns in enumerate(STAMPS):
        (flight / f"images/cam0/{stamp_ns}.png").rename(flight / "images/cam0" / name.format(frame))


def rewrite(flight, **changes):
    write_network(flight, SWARM.changed(cameras={"cam0": replace(SWARM.cameras["cam0"], **changes)}))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda flight: rename(flight, "{:04}.png"), "frame numbers"),
        (lambda flight: rename(flight, "left_{}.png"), "'left_0' is no stamp"),
        (lambda flight: (flight / "images/cam0").rename(flight / "images/left"), "it holds left, but"),
        (lambda flight: shutil.rmtree(flight / "images"), "no recording of images"),
        (lambda flight: (flight / "images/cam0.mp4").touch(), "Keep one"),
        (lambda flight: write_network(flight, swarm_of(tags={3: "25h9"})), "shows a tag of the file (25h9 3)"),
        (lambda flight: write_network(flight, swarm_of(tags={40: "25h9"})), "ids of 25h9 end at 34"),
        (lambda flight: rewrite(flight, image_scale=0.5), "Set cameras.cam0.image_scale: 1.0"),
        (lambda flight: rewrite(flight, detections=DetectionSource()), "no camera reads images"),
    ],
)
def test_what_cannot_be_searched_exits_2_with_its_cause(flight, capsys, spoil, words):
    spoil(flight)
    assert detect(flight) == 2
    assert words in capsys.readouterr().err
    assert not (flight.parent / "found").exists()


def test_a_robots_poses_come_along_with_its_own_cameras_images_whatever_their_letter_case(flight):
    riding = replace(SWARM.cameras["cam0"], robot=PoseSource("odom"))
    write_network(flight, SWARM.changed(cameras={"cam0": riding, "cam": replace(riding, name="cam")}))
    (flight / "robots").mkdir()
    (flight / "robots/cam0.tum").write_text("1700000000.0 1 2 3 0 0 0 1\n")
    for folder in ("cam0", "Cam0"):
        next((flight / "images").iterdir()).rename(flight / "images" / folder)
        assert detect(flight) == 0
        assert read_recording(flight.parent / "found").robot_poses["cam0"].positions.tolist() == [[1, 2, 3]]


def test_the_users_network_file_is_not_written_over(flight, capsys):
    assert main(["detect", str(flight), "--out", str(flight)]) == 2
    assert "a folder of its own" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["replay", "calibrate", "smooth"])
def test_other_commands_say_to_detect_first(flight, capsys, command):
    assert main([command, str(flight), "--out", str(flight.parent / "out")]) == 2
    assert "Run `quat-ici detect`" in capsys.readouterr().err


def test_a_video_with_its_own_times_or_with_a_list_of_stamps(flight, capsys, caplog):
    shutil.rmtree(flight / "images/cam0")
    video = cv2.VideoWriter(str(flight / "images/cam0.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 25, (320, 240))
    for image in IMAGES:
        video.write(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
    video.release()
    assert detect(flight) == 0
    assert_found(flight, stamps=range(0, 10**9, 40_000_000), tolerance=0.1)
    assert "its stamps count from its first frame" in caplog.text
    for stamps, status in ((STAMPS, 0), (STAMPS[1:], 2)):
        (flight / "images/cam0.csv").write_text("stamp_ns;note\n" + "".join(f"{each};ok\n" for each in stamps))
        assert detect(flight) == status
        assert_found(flight, tolerance=0.1)
    assert "11 stamps, but cam0.avi has 12 frames" in capsys.readouterr().err


@pytest.mark.parametrize("topic", ["/cam0/image_raw", "/lab/cam0/image_raw/compressed"])
def test_a_bag_with_its_lens_and_another_cameras_detections(tmp_path, capsys, topic):
    from support import bags

    def message(stamp_ns, image):
        if topic.endswith("compressed"):
            return bags.message(COMPRESSED_IMAGE_MESSAGE, header=bags.header(stamp_ns), data=list(encoded(image)))
        size = {"height": 240, "width": 320, "step": 320}
        return replace(
            bags.message(IMAGE_MESSAGE, header=bags.header(stamp_ns), encoding="mono8", **size), data=image.ravel()
        )

    own, prefix = SWARM.cameras["cam0"], topic.partition("/cam0")[0]
    cameras = {"cam0": replace(own, lens=None, camera_info_topic="cam0/camera_info")}
    write_network(tmp_path, SWARM.changed(cameras=cameras))
    topics = {
        topic: [*map(message, STAMPS, IMAGES), b"\0\1\0\0"],
        f"{prefix}/cam0/camera_info": [bags.camera_info(FLAT)],
    }
    topics[f"{prefix}/cam1/detections"] = [bags.detections(STAMPS[0], [2], [(1.0, 2.0)])]
    flight = bags.write_bag(tmp_path / "flight", topics)
    assert main(["replay", str(flight), "--network", str(tmp_path / "network.yaml"), "--out", str(tmp_path / "r")]) == 2
    assert "Run `quat-ici detect`" in capsys.readouterr().err

    write_network(
        tmp_path, SWARM.changed(cameras=cameras | {"cam1": replace(own, name="cam1", detections=DetectionSource())})
    )
    assert detect(flight, "--network", tmp_path / "network.yaml") == 0
    assert [finding["code"] for finding in assert_found(flight)] == ["images_skipped"]
    found = read_recording(tmp_path / "found")
    assert (found.network.cameras["cam0"].lens.fx, found.detections["cam1"].keypoints.tolist()) == (FLAT.fx, [2])


def test_a_bag_of_what_the_nodes_found_needs_no_images(flight):
    from support import bags

    topics = {"/lab/cam0/detections": [bags.detections(STAMPS[0], [0, 1, 2, 3], CORNERS[0])]}
    recording = read_recording(bags.write_bag(flight.parent / "bag", topics), flight / "network.yaml")
    assert np.array_equal(recording.detections["cam0"].pixels, CORNERS[0])
    assert recording.network.cameras["cam0"].detections.type == "image"


def test_simulated_lights_are_found_and_tracked_without_labels(tmp_path):
    write_network(tmp_path, ring(3, radius=2.5, lens=FLAT, pixel_sigma=0.2, detections=DetectionSource("image")))
    flight = tmp_path / "flight"
    assert (
        main(
            [
                "sim",
                "--images",
                "--network",
                str(tmp_path / "network.yaml"),
                "--duration",
                "2.5",
                "--record",
                str(flight),
            ]
        )
        == 0
    )
    assert detect(flight) == 0
    assert set(read_recording(tmp_path / "found").detections["cam0"].keypoints) == {-1}
    assert main(["replay", str(tmp_path / "found"), "--out", str(tmp_path / "result")]) == 0
    poses, truth = read_estimates(tmp_path / "result")["cam0"], read_ground_truth(tmp_path / "found")
    true_positions = truth.positions[np.searchsorted(truth.stamps_ns, poses.stamps_ns[-21:-1])]
    assert np.abs(poses.positions[-21:-1] - true_positions).max() < 0.01


def test_a_recording_of_images_replaces_one_of_detections(tmp_path):
    for options in ([], ["--images"]):
        assert main(["sim", *options, "--duration", "0.1", "--record", str(tmp_path)]) == 0
        assert (tmp_path / "detections.csv").exists() == (not options)
    assert len(list(tmp_path.glob("images/*/*.jpg"))) >= 5
