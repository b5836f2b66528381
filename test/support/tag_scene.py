"""A tag drifting past three cameras with unlike lenses, as a network file and as pictures."""

from functools import cache

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.simulation.layouts import looking_at
from support import bags, tags

TAG_ID, TAG_SIZE = 7, 0.2
TAG_POSITION, TAG_ORIENTATION = [0.05, -0.02, 0.06], Rotation.from_rotvec([0.1, -0.05, 0.7]).as_quat().tolist()
START_NS, FRAME_NS = 1_700_000_000_000_000_000, 50_000_000

_TURN = tuple(Rotation.from_rotvec([0.02, -0.03, 0.01]).as_matrix().ravel().tolist())
_P = (440.0, 0.0, 335.0, 0.0, 0.0, 445.0, 230.0, 0.0, 0.0, 0.0, 1.0, 0.0)
LENSES = {
    "plain": Lens("plumb_bob", 640, 480, 500.0, 500.0, 319.5, 239.5),
    "barrel": Lens("plumb_bob", 640, 480, 510.0, 505.0, 325.0, 236.0, (-0.28, 0.07, 0.001, -0.002, 0.0), _TURN, _P),
    "fisheye": Lens("equidistant", 640, 480, 480.0, 478.0, 316.0, 244.0, (-0.02, 0.03, -0.01, 0.002), _TURN, _P),
}
POSITIONS = {"plain": (1.0, 0.1, 1.3), "barrel": (-0.6, 0.8, 1.2), "fisheye": (-0.5, -0.8, 1.3)}
AIMS = {"plain": (0.0, 0.0, 0.0), "barrel": (0.3, 0.3, 0.0), "fisheye": (0.3, -0.2, 0.0)}  # off centre, into distortion


def write_network(path, cameras, pixels="raw"):
    """All that the user writes: the tag's size and place, and each camera's pose and topics."""
    tag = {"size": TAG_SIZE, "position": TAG_POSITION, "orientation_xyzw": TAG_ORIENTATION}
    entries = {
        name: {
            "camera_info_topic": f"{name}/camera_info",
            "detections": {"type": "apriltag", "topic": f"{name}/tags", "pixels": pixels},
            "position": list(POSITIONS[name]),
            "orientation_xyzw": list(looking_at(POSITIONS[name], AIMS[name])),
            "pixel_sigma": 0.1,
        }
        for name in cameras
    }
    target = {"name": "drone", "motion": "constant_velocity", "tags": {TAG_ID: tag}}
    # The defaults suit a drone. This tag only drifts.
    target |= {"acceleration_noise_density": 0.05, "angular_acceleration_noise_density": 0.1}
    document = {"version": 1, "world_frame": "map", "fusion": {"rate_hz": 20}, "target": target, "cameras": entries}
    path.write_text(yaml.safe_dump(document))
    return path


def true_pose(stamp_ns):
    seconds = (stamp_ns - START_NS) / 1e9
    turn = Rotation.from_rotvec(np.array([0.05, -0.04, 0.4]) * seconds) * Rotation.from_rotvec([0.0, 0.1, 2.0])
    return np.array([-0.08, 0.03, 0.0]) + np.array([0.1, -0.06, 0.04]) * seconds, turn.as_quat()


def errors(stamp_ns, position, orientation_xyzw):
    """The position's error as a vector in metres, and the orientation's in degrees."""
    true_position, true_orientation = true_pose(stamp_ns)
    turn = Rotation.from_quat(orientation_xyzw) * Rotation.from_quat(true_orientation).inv()
    return np.asarray(position) - true_position, np.degrees(turn.magnitude())


@cache
def _picture(name, stamp_ns):
    T_world_camera = tags.pose_matrix(POSITIONS[name], looking_at(POSITIONS[name], AIMS[name]))
    T_world_tag = tags.pose_matrix(*true_pose(stamp_ns)) @ tags.pose_matrix(TAG_POSITION, TAG_ORIENTATION)
    return tags.render(LENSES[name], [(TAG_ID, TAG_SIZE, np.linalg.inv(T_world_camera) @ T_world_tag)])


@cache
def _found(name, stamp_ns, pixels):
    picture, lens = _picture(name, stamp_ns), LENSES[name]
    return tags.detect(tags.rectify(lens, picture) if pixels == "rectified" and lens.projection else picture)


def detections(name, frames, pixels="raw", change=lambda corners: corners):
    """What apriltag_ros would publish for this camera: the library's corners, untouched unless `change` says so."""
    phase_ns = 7_000_000 * (1 + list(LENSES).index(name))
    stamps = [START_NS + phase_ns + FRAME_NS * frame for frame in range(frames)]
    return [
        bags.tags(stamp_ns, *(bags.tag(tag_id, change(corners)) for tag_id, corners in _found(name, stamp_ns, pixels)))
        for stamp_ns in stamps
    ]
