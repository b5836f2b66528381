from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.findings import in_words
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.diagnosis.plausibility import network_doubts, recording_faults, recording_warnings
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import read_recording, write_recording
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.mounts import mounted
from support.sample_files import SHARED, VERSION_1

RING = read_network(config_dir() / "network.yaml")
SAMPLE = read_recording(VERSION_1)
R_OPTICAL_BODY = Rotation.from_quat([0.5, -0.5, 0.5, 0.5])


def network_warnings(network):
    return in_words(network_doubts(network))


def changed(change, names=RING.cameras):
    cameras = {name: replace(RING.cameras[name], **change(RING.cameras[name])) for name in names}
    return replace(RING, cameras={**RING.cameras, **cameras})


def turned(turn):
    return lambda camera: {"orientation_xyzw": tuple(turn(Rotation.from_quat(camera.orientation_xyzw)).as_quat())}


def number(camera):
    return int(camera.name[-1])


def with_target(**changes):
    return replace(RING, target=replace(RING.target, **changes))


SOUND = {
    "ring": RING,
    "on robots": read_network(config_dir() / "moving_cameras.yaml"),
    "ceiling": changed(lambda camera: {"orientation_xyzw": (1, 0, 0, 0)}),
    "corridor": changed(lambda c: {"position": (3 * number(c), 0, 2), "orientation_xyzw": (-0.5, 0.5, -0.5, 0.5)}),
    "wall": changed(lambda c: {"position": (0, number(c), 2), "orientation_xyzw": (-0.5, 0.5, -0.5, 0.5)}),
    "one-way ring": changed(lambda camera: {"neighbours": (f"cam{(number(camera) + 1) % 8}",)}),
}
DOUBTFUL = {
    "cam2: looks away from the other cameras, and upwards": changed(turned(lambda r: r * R_OPTICAL_BODY), ["cam2"]),
    "cam6, cam7: looks away from the other cameras, and upwards": changed(turned(lambda r: r * R_OPTICAL_BODY)),
    "cam3: looks away": changed(turned(lambda r: Rotation.from_euler("z", np.pi) * r), ["cam3"]),
    "upside down": changed(turned(lambda r: r * Rotation.from_euler("z", np.pi))),
    "positions in millimetres": changed(lambda camera: {"position": tuple(1000 * np.array(camera.position))}),
    "same position": changed(lambda camera: {"position": RING.cameras["cam0"].position}, ["cam1"]),
    "principal point": changed(lambda camera: {"lens": replace(camera.lens, width=2 * camera.lens.width)}, ["cam1"]),
    "cam4: nobody hears it": changed(lambda camera: {"neighbours": tuple(set(camera.neighbours) - {"cam4"})}),
    "cam5: hears no neighbour": changed(lambda camera: {"neighbours": ()}, ["cam5"]),
    "cam6, cam7: cut off from cam0": changed(lambda camera: {"neighbours": (f"cam{number(camera) ^ 1}",)}),
    "A keypoint lies 200 m": with_target(keypoints={0: (0, 200, 0)}),
    "on one line": with_target(keypoints={n: (0.1 * n, 0, 0) for n in range(3)}),
    "gravity is 1 m/s²": with_target(gravity=1.0),
}


@pytest.mark.parametrize("layout", SOUND)
def test_sound_layouts_have_no_warning(layout):
    assert network_warnings(SOUND[layout]) == []


@pytest.mark.parametrize("expected", DOUBTFUL)
def test_each_doubt_gives_its_one_warning(expected):
    (warning,) = network_warnings(DOUBTFUL[expected])
    assert expected in warning


def test_one_camera_in_millimetres():
    network = changed(lambda camera: {"position": tuple(1000 * np.array(camera.position))}, ["cam1"])
    (warning,) = network_warnings(network)
    assert warning.startswith("cam1: ")
    assert "millimetres" in warning


@pytest.mark.parametrize(
    ("table", "column", "change", "expected"),
    [
        ("imu", "specific_forces", lambda force: force - (0, 0, 9.8), "no gravity in it."),
        ("imu", "specific_forces", lambda force: force / 9.8, "or it is in g"),
        ("imu", "specific_forces", lambda force: force * 100, "gravity included"),
        ("imu", "angular_rates", lambda rate: rate + 40, "degrees"),
        (
            "imu",
            "stamps_ns",
            lambda stamps: stamps - 10**18,
            "The IMU's stamps are 1,000,000,000 s behind the cameras'",
        ),
        ("west", "pixels", lambda pixels: pixels / 640, "normalised"),
        (
            "west",
            "stamps_ns",
            lambda stamps: stamps + 37 * 10**9,
            "The stamps of west's detections are 37 s ahead of the IMU's",
        ),
    ],
)
def test_doubtful_data(table, column, change, expected):
    old = SAMPLE.imu if table == "imu" else SAMPLE.detections[table]
    new = replace(old, **{column: change(getattr(old, column))})
    recording = replace(
        SAMPLE, **({"imu": new} if table == "imu" else {"detections": {**SAMPLE.detections, table: new}})
    )
    (warning,) = set(recording_warnings(recording)) - set(recording_warnings(SAMPLE))
    assert expected in warning


@pytest.fixture(scope="module")
def flight():
    return simulate(ring(3), 3, start_ns=10**18)[0]


def with_table(recording, name, table):
    return replace(recording, detections={**recording.detections, name: table})


@pytest.mark.parametrize(
    ("images", "outside", "named"), [(1, 1, False), (1, 4, False), (500, 120, False), (20, 50, True), (500, 250, True)]
)
def test_pixels_outside_the_image_are_named_only_beyond_chance(flight, images, outside, named):
    pixels = np.full((4 * images, 2), 100.0)
    pixels[:outside] = 5000
    table = DetectionTable(10**18 + np.arange(4 * images) // 4 * 10**6, np.arange(4 * images) % 4, pixels)
    found = recording_faults(with_table(flight, "cam1", table))
    assert [(finding.part, finding.name) for finding in found] == [("lens", "cam1")] * named
    assert all(f"{outside} of {4 * images:,} detections lie outside" in finding.message for finding in found)


@pytest.mark.parametrize("shift_s", [-999_999_958, 37])
def test_an_imu_on_its_own_clock_is_the_odd_one_out_and_its_cure_holds(flight, shift_s):
    spoilt = replace(flight, imu=replace(flight.imu, stamps_ns=flight.imu.stamps_ns + shift_s * 10**9))
    (finding,) = recording_faults(spoilt)
    assert (finding.part, finding.key) == ("clock", ("imu_clock_apart", "drone"))
    offset = finding.settings["target.imu.time_offset"]
    assert offset == pytest.approx(-shift_s, abs=0.03)
    target = replace(flight.network.target, imu=replace(flight.network.target.imu, time_offset=offset))
    assert recording_faults(replace(spoilt, network=replace(flight.network, target=target))) == []


def test_a_camera_that_saw_nothing_is_a_note_and_no_fault(flight):
    blind = replace(flight, detections={"cam0": flight.detections["cam0"], "cam2": flight.detections["cam2"]})
    assert recording_faults(blind) == []
    assert recording_warnings(blind)[0].startswith("cam1: no detection")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variance", [1e6, 1.79e308])
def test_a_placeholder_for_a_robots_variance_is_named(variance, tmp_path):
    recording = simulate(SOUND["on robots"], 1)[0]
    assert recording_faults(recording) == []
    name, poses = next(iter(recording.robot_poses.items()))
    vague = replace(poses, covariances=np.tile(np.diag([0, 0, 1, 1, 1, 0]) * variance, (len(poses.stamps_ns), 1, 1)))
    recording = replace(recording, robot_poses={**recording.robot_poses, name: vague})
    (finding,) = recording_faults(recording)
    assert (finding.part, finding.key) == ("robot", ("robot_pose_vague", name))
    assert f"{variance:.3g} in z, roll, pitch" in finding.message
    if variance > 1e300:
        write_recording(tmp_path, recording)
        with pytest.raises(InputError, match="driver fills in such a variance"):
            read_recording(tmp_path)


@pytest.mark.skipif(not (SHARED / "recordings").is_dir(), reason="../shared/recordings is absent")
@pytest.mark.parametrize("name", ["euroc_four_points", "outdoor_drone", "tagslam_wand"])
def test_real_flights_have_no_warning(name):
    recording = read_recording(SHARED / "recordings" / name)
    assert network_warnings(recording.network) + recording_warnings(recording) == []


@pytest.mark.parametrize("gravity_removed", [False, True])
def test_data_is_judged_after_the_settings_that_cure_it(gravity_removed):
    network = ring(3, target=mounted(gravity_removed=gravity_removed), image_scale=3.0)
    recording = simulate(network, 3)[0]
    assert recording_warnings(recording) == []
    other = replace(network, target=mounted(gravity_removed=not gravity_removed))
    (warning,) = recording_warnings(replace(recording, network=other))
    assert "gravity_removed" in warning


def test_removed_gravity_needs_keypoints_that_show_the_tilt():
    target = mounted(gravity_removed=True)
    assert network_warnings(ring(3, target=target)) == []
    (warning,) = network_warnings(ring(3, target=replace(target, keypoints={0: (0.0, 0.0, 0.0)})))
    assert "shows no tilt" in warning


def test_each_far_camera_is_told_its_own_distance():
    far = changed(lambda camera: {"position": (0, 0, 1000 * (-1) ** number(camera) * number(camera))}, ["cam1", "cam2"])
    messages = [doubt.message for doubt in network_doubts(far) if doubt.code == "camera_far"]
    assert [round(int(message.split()[1]), -2) for message in messages] == [1000, 2000]
