"""Where a network can see, and so where its simulated target and robots should move."""

from collections.abc import Sequence

import numpy as np

from ..core import rotations
from ..core.arrays import Flags, Floats, Ints, vector3
from ..core.network import Camera, Network
from .paths import QUARTER_TURN, FlightPath, Volume, Wave, shaped

DEFAULT_VOLUME = Volume((0.0, 0.0, 1.5), (1.4, 1.4, 0.4))  # where no fixed camera says otherwise
MIN_REACH_M = 4.0  # assumed of cameras that stand close together and give no range
FLOOR_CLEARANCE_M = 0.3  # keeps the whole target above the floor
CAMERA_CLEARANCE = 0.3  # of the volume's radius: a point nearer to a camera counts as unseen
VOLUME_SAMPLES = 6000  # random points: enough to place the volume within a few per cent of its size
SIZES = np.linspace(1.0, 0.1, 10)  # shares of that volume that a path is tried at, the widest first
COVERAGE_SLACK = 0.01  # the share of a flight that may go unseen for the sake of a wider one
ROBOT_RANGE_SHARE = 0.7  # of its camera's range that a robot keeps from the middle, so that it sees past it
ROBOT_SPEED = 0.4  # m/s: an indoor ground robot


def sees(camera: Camera, points_camera: Floats) -> Flags:
    """Whether points in a camera's optical frame are in its image and its range."""
    assert camera.pixel_lens is not None
    seen = np.linalg.norm(points_camera, axis=1) <= (camera.range or np.inf)
    seen[seen] = camera.pixel_lens.sees(points_camera[seen])
    return np.asarray(seen)


def view_counts(cameras: Sequence[Camera], points: Floats) -> Ints:
    """How many of these fixed cameras see each point of the world."""
    counts = np.zeros(len(points), dtype=int)
    for camera in cameras:
        counts += sees(camera, (points - camera.position) @ rotations.to_matrix(np.array(camera.orientation_xyzw)))
    return counts


def fitted_path(network: Network, shape: str) -> FlightPath:
    """The widest path of that shape that two fixed cameras see about as much of as of any smaller one."""
    cameras = [camera for camera in network.cameras.values() if camera.robot is None]
    volume = _seen_volume(cameras) if cameras else None
    if volume is None:
        return shaped(shape, DEFAULT_VOLUME)
    if len(cameras) < len(network.cameras):
        volume = volume._replace(radii=vector3(np.minimum(volume.radii, DEFAULT_VOLUME.radii)))
    paths = [shaped(shape, volume._replace(radii=vector3(size * np.array(volume.radii)))) for size in SIZES]
    points = np.concatenate([path.positions(np.linspace(0, 600, 293)) for path in paths])
    counts = view_counts(cameras, points)
    for camera in cameras:
        counts[np.linalg.norm(points - camera.position, axis=1) < CAMERA_CLEARANCE * volume.radii[0]] = 0
    coverage = np.minimum(counts, 2).reshape(len(paths), -1).mean(axis=1) / 2
    return paths[int(np.argmax(coverage >= coverage.max() - COVERAGE_SLACK))]


def robot_paths(network: Network, flight: FlightPath) -> dict[str, FlightPath]:
    """By pose topic: each robot circles the flight, turned so that its first camera faces the middle."""
    first_cameras: dict[str, Camera] = {}
    for camera in network.cameras.values():
        if camera.robot is not None:
            first_cameras.setdefault(camera.robot.topic, camera)
    paths = {}
    for index, (topic, camera) in enumerate(first_cameras.items()):
        axis = rotations.to_matrix(np.array(camera.orientation_xyzw))[:, 2]
        distance = min(ROBOT_RANGE_SHARE * (camera.range or np.inf), MIN_REACH_M)
        radius = distance * max(float(np.hypot(axis[0], axis[1])), 0.1)
        height = flight.centre[2] - camera.position[2] - distance * axis[2]
        if axis[2] > -0.1 and abs(height) < 0.35 * distance:
            height = 0.0  # the ground is near enough to keep the target in view
        bearing, rate = 2 * np.pi * index / len(first_cameras), ROBOT_SPEED / distance
        waves = Wave((radius, 0, 0), rate, bearing + QUARTER_TURN), Wave((0, radius, 0), rate, bearing)
        heading = bearing + np.pi - float(np.arctan2(axis[1], axis[0]))
        paths[topic] = FlightPath((*flight.centre[:2], float(height)), waves, heading, rate, "level")
    return paths


def _seen_volume(cameras: Sequence[Camera]) -> Volume | None:
    """A volume about the points that most cameras see, or None if they see nothing."""
    origins = np.array([camera.position for camera in cameras])
    axes = rotations.to_matrix(np.array([camera.orientation_xyzw for camera in cameras]))[:, :, 2]
    span = max(float(np.ptp(origins, axis=0).max()), MIN_REACH_M)
    ends = origins + axes * np.array([min(camera.range or span, span) for camera in cameras])[:, None]
    corners = np.concatenate([origins, ends])
    low, high = corners.min(axis=0) - 0.1 * span, corners.max(axis=0) + 0.1 * span
    if origins[:, 2].min() >= 0:  # then z = 0 is taken for the floor
        low[2] = max(low[2], FLOOR_CLEARANCE_M)
    points = np.random.default_rng(0).uniform(low, high, (VOLUME_SAMPLES, 3))
    counts = view_counts(cameras, points)
    if not counts.any():
        return None
    weights = np.where(counts >= min(2, counts.max()), counts**2.0, 0)
    centre = np.average(points, axis=0, weights=weights)
    spread = np.cov(points.T, aweights=weights, ddof=0)
    variances, directions = np.linalg.eigh(spread[:2, :2])
    radii = np.sqrt(np.maximum([variances[1], variances[0], spread[2, 2]], 0)) * (2.2, 2.2, 1.0)
    radii[2] = min(radii[2], centre[2] - low[2], 0.5 * radii[0])
    return Volume(vector3(centre), vector3(radii), float(np.arctan(directions[1, 1] / (directions[0, 1] or 1e-12))))
