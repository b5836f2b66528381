import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from quat_ici_ros import Swarm, simulate_swarm
from quat_ici_ros.core.network import DetectionSource, ImuNoise, PoseSource, Tag
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.simulation.layouts import DRONE, PLAIN_LENS, ring
from quat_ici_ros.simulation.paths import FlightPath
from quat_ici_ros.simulation.scene import Scene, SceneSettings, simulate
from support.mounts import POSITION, as_reported, assert_same_samples, mounted

START_NS = 1_800_000_000_123_456_789
CLEAN = {"miss_rate": 0.0, "false_rate": 0.0}


def with_cameras(network, **fields):
    return replace(network, cameras={name: replace(camera, **fields) for name, camera in network.cameras.items()})


def with_imu(*noise):
    return ring(2, target=replace(DRONE, imu=ImuNoise(*noise)))


def imu_errors(scene, imu):
    motion = scene.motion(imu.stamps_ns)
    return np.c_[imu.angular_rates - motion.angular_rates, imu.specific_forces - motion.specific_forces]


def points_in_camera(scene, name, table):
    camera = scene.network.cameras[name]
    stamps = table.stamps_ns + round(camera.time_offset * 1e9)
    motion, robot = scene.motion(stamps), scene.robot_motion(name, stamps)
    points = [scene.network.target.keypoints[key] for key in table.keypoints]
    points = motion.positions + Rotation.from_quat(motion.orientations_xyzw).apply(points)
    if robot:
        points = Rotation.from_quat(robot.orientations_xyzw).inv().apply(points - robot.positions)
    return Rotation.from_quat(camera.orientation_xyzw).inv().apply(points - camera.position)


def test_a_noiseless_imu_integrates_to_the_truth():
    mount = tuple(Rotation.from_rotvec([2.0, 0.3, -1.0]).as_quat())
    recording, truth = simulate(with_imu(0, 0), 8, 1, START_NS, imu_mount_xyzw=mount, hover_s=1.0)
    rates = recording.imu.angular_rates
    attitudes = [Rotation.from_quat(truth.orientations_xyzw[0])]
    for rate in (rates[1:] + rates[:-1]) / 2:
        attitudes.append(attitudes[-1] * Rotation.from_rotvec(rate / 200))
    attitudes = Rotation.concatenate(attitudes)
    accelerations = attitudes.apply(recording.imu.specific_forces) - [0, 0, 9.81]
    velocities = cumulative_trapezoid(accelerations, dx=1 / 200, axis=0, initial=0)
    positions = truth.positions[0] + cumulative_trapezoid(velocities, dx=1 / 200, axis=0, initial=0)
    assert np.ptp(truth.positions, axis=0).max() > 2
    assert (attitudes.inv() * Rotation.from_quat(truth.orientations_xyzw)).magnitude().max() < 1e-5
    np.testing.assert_allclose(velocities, truth.velocities, atol=2e-4)
    np.testing.assert_allclose(positions, truth.positions, atol=5e-4)
    np.testing.assert_allclose(Rotation.from_quat(mount).apply(recording.imu.specific_forces)[:, :2], 0, atol=1e-9)


@pytest.mark.parametrize("rate_hz", [100.0, 400.0])
def test_imu_noise_and_walk_follow_the_densities(rate_hz):
    scene = Scene(with_imu(0.002, 0.03, 0.0004, 0.01), 2, imu_rate_hz=rate_hz)
    errors = imu_errors(scene, scene.next(4000 / rate_hz)[0].imu)
    white, walk = (errors - scene.imu_biases).std(axis=0), np.diff(scene.imu_biases, axis=0).std(axis=0)
    np.testing.assert_allclose(white, np.repeat([0.002, 0.03], 3) * rate_hz**0.5, rtol=0.05)
    np.testing.assert_allclose(walk, np.repeat([0.0004, 0.01], 3) / rate_hz**0.5, rtol=0.05)


def test_biases_start_with_the_stated_spread_and_only_if_they_walk():
    path = Scene(ring(2)).path
    biases = np.array([Scene(with_imu(0, 0, 1e-4, 1e-3, 0.02, 0.2), seed, path=path).imu.biases for seed in range(200)])
    np.testing.assert_allclose([biases[:, :3].std(), biases[:, 3:].std()], [0.02, 0.2], rtol=0.1)
    assert not Scene(with_imu(0.01, 0.01), path=path).imu.biases.any()


@pytest.mark.parametrize("file", ["network.yaml", "moving_cameras.yaml"])
def test_pixels_are_opencvs_at_the_true_time(file):
    cv2 = pytest.importorskip("cv2", reason="OpenCV is the reference")
    network = with_cameras(read_network(config_dir() / file), pixel_sigma=1e-9, time_offset=0.037)
    scene = Scene(network, 3, START_NS, **CLEAN)
    for name, table in scene.next(10)[0].detections.items():
        lens, points = network.cameras[name].lens, points_in_camera(scene, name, table)
        matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
        project = cv2.fisheye.projectPoints if lens.model == "equidistant" else cv2.projectPoints
        expected = project(points[:, None].copy(), np.zeros(3), np.zeros(3), matrix, np.array(lens.distortion))[0]
        assert len(points) > 100
        assert np.linalg.norm(points, axis=1).max() <= 5
        assert points[:, 2].min() > 0
        np.testing.assert_allclose(table.pixels, expected[:, 0], atol=1e-6)
        assert np.all((table.pixels >= -0.5) & (table.pixels <= (lens.width - 0.5, lens.height - 0.5)))


def test_rectified_pixels_go_through_the_projection_matrix():
    lens = replace(PLAIN_LENS, distortion=(-0.2, 0.05), projection=(500, 0, 600, 0, 0, 510, 450, 0, 0, 0, 1, 0))
    scene = Scene(ring(2, lens=lens, pixel_sigma=1e-9, detections=DetectionSource(rectified=True)), **CLEAN)
    table = scene.next(3)[0].detections["cam0"]
    points = points_in_camera(scene, "cam0", table)
    assert len(points) > 100
    np.testing.assert_allclose(table.pixels, points[:, :2] / points[:, 2:] * (500, 510) + (600, 450), atol=1e-6)


def test_pixel_noise_misses_and_false_detections_come_at_their_rates():
    scene = Scene(ring(2, pixel_sigma=1.5), 4, path="hover", camera_rates_hz=(100.0,), miss_rate=0.2, false_rate=0.1)
    table = scene.next(30)[0].detections["cam0"]
    residuals = table.pixels - PLAIN_LENS.project(points_in_camera(scene, "cam0", table))
    false = np.linalg.norm(residuals, axis=1) > 10
    assert false.sum() / 3000 == pytest.approx(0.1, abs=0.02)
    assert (~false).sum() / 12000 == pytest.approx(0.8 * (1 - 0.1 / 4), abs=0.015)
    assert residuals[~false].std() == pytest.approx(1.5, rel=0.03)
    assert all(len(set(keypoints)) == len(keypoints) for _, keypoints, _ in table.images())


def test_cameras_fire_at_their_own_rates_and_phases():
    recording, _ = simulate(ring(3), 2, path="hover", camera_rates_hz=(20.0, 30.0), **CLEAN)
    stamps = [np.unique(table.stamps_ns) for table in recording.detections.values()]
    assert [len(own) for own in stamps] == [40, 60, 40]
    assert len(np.unique(np.concatenate(stamps))) == 140


def test_a_tag_is_whole_and_a_point_detector_gives_one_keypoint():
    tagged = replace(DRONE, keypoints={**DRONE.keypoints, 9: (0, 0, 0)}, tags={5: Tag(0.2, (0, 1, 2, 3))})
    network = ring(2, target=tagged, detections=DetectionSource("apriltag"))
    images = list(simulate(network, 5, path="hover", miss_rate=0.3, false_rate=0.3)[0].detections["cam0"].images())
    assert 50 < len(images) < 95
    assert all(list(keypoints) == [0, 1, 2, 3] for _, keypoints, _ in images)
    network = ring(2, detections=DetectionSource("point", keypoint=2))
    assert set(simulate(network, 2)[0].detections["cam0"].keypoints) == {2}


def test_a_camera_that_reads_images_names_one_targets_tag_but_no_light_of_another_and_no_lamp():
    tagged = replace(DRONE, tags={5: Tag(0.2, (0, 1, 2, 3))})
    lit = replace(DRONE, name="lit", keypoints={10: (0.0, 0.0, 0.0)})
    swarm = Swarm.among(ring(2, detections=DetectionSource("image")), (tagged, lit))
    paths = {"drone": FlightPath((0.0, -0.5, 1.5)), "lit": FlightPath((0.0, 0.5, 1.5))}
    recording, _ = simulate_swarm(swarm, 0.5, paths=paths, lamps=[(0.0, 0.0, 1.0)], miss_rate=0, false_rate=0)
    images = [sorted(keypoints) for _, keypoints, _ in recording.detections["cam0"].images()]
    assert images == [[-1, -1, 0, 1, 2, 3]] * 10


def test_robots_state_the_covariance_of_their_errors():
    scene = Scene(read_network(config_dir() / "moving_cameras.yaml"), 5, START_NS)
    poses = scene.next(20)[0].robot_poses
    assert set(poses) == {"rover0", "rover1", "rover2", "rover3"}
    table, truth = poses["rover1"], scene.robot_motion("rover1", poses["rover1"].stamps_ns)
    turns = Rotation.from_quat(table.orientations_xyzw) * Rotation.from_quat(truth.orientations_xyzw).inv()
    errors = np.c_[table.positions - truth.positions, turns.as_rotvec()]
    np.testing.assert_allclose(errors.var(axis=0), np.diag(table.covariances[0]), rtol=0.15)
    velocity_body = Rotation.from_quat(truth.orientations_xyzw).inv().apply(truth.velocities)
    np.testing.assert_allclose(velocity_body[:, 1:], 0, atol=1e-5)
    assert velocity_body[:, 0].min() > 0.2
    assert not truth.positions[:, 2].any()


def test_cameras_on_one_robot_share_its_poses_and_a_bare_pose_is_exact():
    scene = Scene(ring(2, radius=0.1, robot=PoseSource("robot/pose", "pose")))
    first, second = scene.next(1)[0].robot_poses.values()
    assert first.covariances is None
    np.testing.assert_array_equal(first.positions, second.positions)
    np.testing.assert_array_equal(first.positions, scene.robot_motion("cam0", first.stamps_ns).positions)


@pytest.mark.parametrize("gravity_removed", [False, True])
def test_the_imu_reports_as_the_network_describes_it(gravity_removed):
    plain, at_imu = simulate(ring(2), 1, 1, START_NS)
    recording, truth = simulate(ring(2, target=mounted(gravity_removed=gravity_removed)), 1, 1, START_NS)
    attitudes = Rotation.from_quat(truth.orientations_xyzw)
    forces = plain.imu.specific_forces - gravity_removed * attitudes.inv().apply([0, 0, 9.81])
    assert_same_samples(recording.imu, as_reported(replace(plain.imu, specific_forces=forces)))
    np.testing.assert_allclose(truth.positions + attitudes.apply(POSITION), at_imu.positions, atol=1e-12)
    np.testing.assert_allclose(np.gradient(truth.positions, 0.005, axis=0)[1:-1], truth.velocities[1:-1], atol=1e-4)


def test_clutter_is_added_to_the_same_detections():
    plain, cluttered = (simulate(ring(2), 5, 3, clutter_rate=rate)[0].detections["cam0"] for rate in (0, 1.5))
    before, after = ({*map(tuple, np.c_[each.stamps_ns, each.keypoints, each.pixels])} for each in (plain, cluttered))
    assert before < after
    added = np.array(list(after - before))
    assert len(added) == pytest.approx(1.5 * 100 * len(DRONE.keypoints), rel=0.15)
    assert set(added[:, 1]) == set(DRONE.keypoints)
    np.testing.assert_allclose(added[:, 2:].mean(axis=0), [PLAIN_LENS.width / 2, PLAIN_LENS.height / 2], rtol=0.1)
    assert np.all(np.diff(cluttered.stamps_ns) >= 0)


def test_chunks_join_into_the_same_flight():
    network = read_network(config_dir() / "moving_cameras.yaml")
    settings = SceneSettings(imu_rate_hz=333.0, false_rate=0.2, clutter_rate=0.5)
    scene = Scene(network, 6, START_NS, settings)
    chunks = [scene.next(duration_s) for duration_s in (0.5, 0.0, 0.0013, 1.2, 0.2987)]

    def columns(recording, truth):
        tables = [truth, recording.imu, *recording.detections.values(), *recording.robot_poses.values()]
        return [column for table in tables for column in vars(table).values() if column is not None]

    whole = columns(*simulate(network, 2.0, 6, START_NS, settings))
    for expected, *parts in zip(whole, *(columns(*chunk) for chunk in chunks), strict=True):
        assert len(expected)
        np.testing.assert_allclose(np.concatenate(parts) - expected, 0, atol=1e-9)


def test_the_seed_decides_the_noise():
    first, again, other = (simulate(ring(2), 1, seed)[0] for seed in (1, 1, -1))
    np.testing.assert_array_equal(first.detections["cam1"].pixels, again.detections["cam1"].pixels)
    np.testing.assert_array_equal(first.imu.angular_rates, again.imu.angular_rates)
    assert not np.any(first.imu.angular_rates == other.imu.angular_rates)


def test_a_target_without_an_imu_and_a_camera_without_a_lens():
    network = with_cameras(ring(3, target=replace(DRONE, motion="constant_velocity", imu=None)), lens=None)
    recording, _ = simulate(network, 1, path="drive")
    assert recording.imu is None
    assert recording.network.cameras["cam0"].lens == PLAIN_LENS
    assert len(recording.detections["cam0"].stamps_ns) > 40


@pytest.mark.parametrize(
    "option",
    [
        {"path": "loop"},
        {"imu_rate_hz": 0},
        {"camera_rates_hz": ()},
        {"miss_rate": 2},
        {"clutter_rate": -1},
        {"hover_s": -1},
        {"imu_mount_xyzw": (0, 0, 0, 0)},
    ],
)
def test_bad_settings_are_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SceneSettings(**option)


def test_the_simulator_needs_no_heavy_import():
    code = "import sys, quat_ici_ros.simulation.scene; assert not {'scipy', 'matplotlib', 'rich'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
