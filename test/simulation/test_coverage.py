import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.network import Camera, Network, PoseSource
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.simulation.layouts import DRONE, PLAIN_LENS, looking_at, ring
from quat_ici_ros.simulation.scene import simulate


def network_of(*aims, **fields):
    cameras = [Camera(f"c{i}", PLAIN_LENS, at, looking_at(at, to), **fields) for i, (at, to) in enumerate(aims)]
    return Network(DRONE, {camera.name: camera for camera in cameras})


NETWORKS = {
    "default": lambda: read_network(config_dir() / "network.yaml"),
    "moving": lambda: read_network(config_dir() / "moving_cameras.yaml"),
    "desk": lambda: network_of(((0.6, 0, 0.9), (0, 0, 0.6)), ((0, 0.6, 0.9), (0, 0, 0.6)), range=1.2),
    "stereo": lambda: network_of(((0, 0, 1), (5, 0, 1)), ((0, 0.2, 1), (5, 0.2, 1))),
    "ceiling": lambda: network_of(*(((x, y, 4), (x, y, 0)) for x in (0, 2) for y in (0, 2))),
    "field": lambda: network_of(*(((900 + x, y, -40), (950, 30, -20)) for x in (0, 100) for y in (0, 60))),
    "one": lambda: ring(1),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_flight_is_fitted_to_what_the_cameras_see(name):
    network = NETWORKS[name]()
    options = {"camera_rates_hz": (5.0,), "camera_phase_ns": 0, "imu_rate_hz": 5.0, "miss_rate": 0, "false_rate": 0}
    recording, truth = simulate(network, 60, **options)
    views = sum(np.isin(truth.stamps_ns, table.stamps_ns) for table in recording.detections.values())
    assert np.mean(views >= min(2, len(network.cameras))) > 0.95
    nearest = min(
        np.linalg.norm(truth.positions - camera.position, axis=1).min() for camera in network.cameras.values()
    )
    assert np.ptp(truth.positions, axis=0).max() > 0.25 * nearest


def test_the_default_network_has_blind_cameras_and_all_three_lens_models():
    network = NETWORKS["default"]()
    assert {camera.lens.model for camera in network.cameras.values()} == {
        "plumb_bob",
        "rational_polynomial",
        "equidistant",
    }
    recording, _ = simulate(network, 30, false_rate=0)
    assert all(np.diff(table.stamps_ns).max() > 1e9 for table in recording.detections.values())


@pytest.mark.parametrize("aim", [(1, 0, 0.3), (0, -1, 0.6), (0, 0, -1), (1, 0, -0.7)])
def test_a_robot_turns_any_mount_to_the_flight(aim):
    network = network_of(((0, 0, 0.3), aim), robot=PoseSource("odom"), range=5.0)
    recording, _ = simulate(network, 30, camera_rates_hz=(5.0,), imu_rate_hz=5.0, false_rate=0)
    assert len(np.unique(recording.detections["c0"].stamps_ns)) > 0.9 * 150


def test_cameras_that_see_nothing_still_give_a_flight():
    network = ring(2, range=1e-3)
    recording, truth = simulate(network, 1, false_rate=0)
    assert np.isfinite(truth.positions).all()
    assert not any(len(t.stamps_ns) for t in recording.detections.values())


def test_a_ring_looks_inwards_upright_and_listens_to_the_nearest():
    network = ring(10, neighbours=4)
    assert network.cameras["cam0"].neighbours == ("cam1", "cam2", "cam8", "cam9")
    assert len(ring(5).cameras["cam2"].neighbours) == 4
    for camera in network.cameras.values():
        right, down, forward = Rotation.from_quat(camera.orientation_xyzw).as_matrix().T
        towards = np.subtract((0, 0, 1.5), camera.position)
        np.testing.assert_allclose(forward, towards / np.linalg.norm(towards), atol=1e-12)
        assert abs(right[2]) < 1e-12
        assert down[2] < 0
