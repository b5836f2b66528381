import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from support.ros import require_ros

require_ros()

from visualization_msgs.msg import Marker  # noqa: E402

from quat_ici_ros.core.network import Target  # noqa: E402
from quat_ici_ros.core.swarm import Swarm  # noqa: E402
from quat_ici_ros.nodes.transport.diagnostics import Health  # noqa: E402
from quat_ici_ros.nodes.visualiser.markers import Canvas, Trail, colour, points  # noqa: E402
from quat_ici_ros.nodes.visualiser.picture import Picture  # noqa: E402
from quat_ici_ros.reports.shapes import MAX_LINKS, ellipsoids  # noqa: E402
from quat_ici_ros.simulation.layouts import ring  # noqa: E402
from support.health import status  # noqa: E402

SECOND = 10**9


def covariance_drawn(pose, diameters, sigmas):
    axes = Rotation.from_quat(pose[3:]).as_matrix()
    return axes @ np.diag((diameters / 2 / sigmas) ** 2) @ axes.T


@pytest.mark.parametrize("seed", range(6))
def test_ellipsoids_match_sampled_poses_far_from_the_identity(seed):
    random = np.random.default_rng(seed)
    body = Rotation.from_quat(random.normal(size=4))
    factor = 0.01 * random.normal(size=(6, 6)) * [1, 0.2, 0.5, 2, 0.3, 1]
    covariance = factor @ factor.T
    poses, diameters = ellipsoids(np.r_[1, 2, 3, body.as_quat()], covariance, 3.0, 0.5)
    np.testing.assert_allclose(covariance_drawn(poses[0], diameters[0], 3), covariance[:3, :3], atol=1e-12)
    turned = Rotation.from_rotvec(random.multivariate_normal(np.zeros(3), covariance[3:, 3:], 5000)) * body
    for axis, pose, size in zip(0.5 * np.eye(3), poses[1:], diameters[1:], strict=True):
        sampled = np.cov(turned.apply(axis).T)
        np.testing.assert_allclose(pose[:3], np.add((1, 2, 3), body.apply(axis)))
        np.testing.assert_allclose(covariance_drawn(pose, size, 3), sampled, atol=0.06 * sampled.max())


def test_a_singular_covariance_and_an_unknown_heading_can_be_drawn():
    _, diameters = ellipsoids(np.array([0, 0, 0, 0, 0, 0, 1.0]), np.diag([0, -1e-9, 1, 0, 0, 10.0]), 3.0, 0.5)
    assert diameters.min() > 0
    assert diameters[1:].max() == 1.0


def test_a_trail_is_bounded_breaks_at_a_loss_and_restarts_when_time_loops():
    def xs():
        return [[point.x for point in piece] for piece in trail.pieces]

    trail = Trail(length=5, step_m=0.5)
    for tenths, x in [(0, 0), (1, 1), (2, 1.1), (3, 2), (50, 7), (51, 8)]:
        trail.add(tenths * SECOND // 10, [float(x), 0.0, 0.0])
    assert xs() == [[0, 1, 2], [7, 8]]
    for step in range(100):
        trail.add(5 * SECOND + step, [9.0 + step, 0.0, 0.0])
    assert xs() == [[104, 105, 106, 107, 108]]
    trail.add(0, [0.0, 0.0, 0.0])
    assert xs() == [[0]]


def test_what_is_no_longer_drawn_is_deleted_once_and_can_come_back():
    canvas, actions = Canvas("map", 3), []
    for ends in (np.eye(3)[:2], [], [], np.eye(3)[:2]):
        canvas.lines("rays", 0, points(ends), 0.01, colour("#ffffff"))
        actions.append([marker.action for marker in canvas.finish().markers])
    assert actions == [[Marker.ADD], [Marker.DELETE], [], [Marker.ADD]]


def test_a_target_without_orientation_gets_no_axes():
    picture = Picture(Swarm.of(ring(2, target=Target("ball", "constant_velocity", {0: (0.0, 0.0, 0.0)}))))
    estimate = picture.cameras["cam0"].estimates["ball"]
    estimate.pose, estimate.covariance = np.array([0, 0, 1, 0, 0, 0, 1.0]), np.eye(6)
    kinds = {marker.ns: marker.type for marker in picture.markers(0, {}, 3.0).markers}
    assert kinds["estimates"] == kinds["position_covariance"] == Marker.SPHERE
    assert "orientation_covariance" not in kinds


def test_a_large_network_draws_a_bounded_number_of_links_and_path_points():
    network = ring(48)
    picture = Picture(Swarm.of(network))
    for drawn in picture.cameras.values():
        for step in range(300):
            drawn.estimates["drone"].trail.add(step, [float(step), 0.0, 0.0])
    healths = {
        name: Health(name, status(), link_rates=dict.fromkeys(camera.neighbours, 1.0))
        for name, camera in network.cameras.items()
    }
    [links] = [marker for marker in picture.markers(0, healths, 3.0).markers if marker.ns == "links"]
    assert len(links.points) == len(links.colors) == 2 * MAX_LINKS
    assert 4000 < sum(len(marker.points) for marker in picture.paths().markers) <= 5000
