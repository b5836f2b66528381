"""Simulated flights with spoiled networks, and how far a calibration is from the truth."""

from dataclasses import replace
from functools import cache

import numpy as np

from quat_ici_ros.batch.unknowns import Similarity
from quat_ici_ros.calibration.stages import rig_of
from quat_ici_ros.core import rotations
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.scene import simulate

START_NS = 17 * 10**17
SURVEYED = ("cam0", "cam1", "cam3")
NO_POSITION, NO_ORIENTATION = (np.nan,) * 3, (np.nan,) * 4
X_UP = (0.0, -(0.5**0.5), 0.0, 0.5**0.5)
SHAPES = {
    "body": DRONE.keypoints,
    "tag": {0: (-0.08, -0.08, 0.05), 1: (0.08, -0.08, 0.05), 2: (0.08, 0.08, 0.05), 3: (-0.08, 0.08, 0.05)},
    "wand": {0: (0.25, 0.0, 0.0), 1: (-0.25, 0.0, 0.0)},
    "point": {0: (0.1, 0.15, 0.05)},
}


@cache
def flight(shape="body", imu=False, seed=1, seconds=10, **options):
    """Through five cameras, with their true poses in its network."""
    target = replace(DRONE, keypoints=SHAPES[shape])
    target = target if imu else replace(target, imu=None, motion="constant_velocity")
    options = {"imu_mount_xyzw": X_UP, "false_rate": 0.05, "camera_rates_hz": (15.0, 20.0, 12.0), **options}
    return simulate(ring(5, target=target), seconds, seed, START_NS, **options)[0]


def with_cameras(recording, names=None, **fields):
    cameras = recording.network.cameras
    changed = {name: replace(cameras[name], **fields) for name in names or cameras}
    return replace(recording, network=replace(recording.network, cameras={**cameras, **changed}))


def spoiled(recording, surveyed=SURVEYED, seed=0, metres=0.5, degrees=15, seconds=0.04):
    """NaN for `metres` and `degrees` leaves no poses at all."""
    rng = np.random.default_rng(seed)
    for name, camera in recording.network.cameras.items():
        shift, axis = rotations.normalised(rng.normal(size=(2, 3)))
        turned = rotations.multiply(rotations.exp(np.radians(degrees) * axis), np.array(camera.orientation_xyzw))
        recording = with_cameras(
            recording,
            [name],
            position=camera.position if name in surveyed else tuple((camera.position + metres * shift).tolist()),
            orientation_xyzw=tuple(turned.tolist()),
            time_offset=rng.uniform(-seconds, seconds),
            surveyed=name in surveyed,
        )
    return recording


def seconds_of(table):
    return (table.stamps_ns - START_NS) * 1e-9


def seeing_only(recording, names, start, end):
    tables = dict(recording.detections)
    for name in names:
        table = tables[name]
        rows = (seconds_of(table) >= start) & (seconds_of(table) < end)
        tables[name] = DetectionTable(table.stamps_ns[rows], table.keypoints[rows], table.pixels[rows])
    return replace(recording, detections=tables)


def with_pixels(recording, name, change):
    """`change` takes the camera's times and pixels, and gives new pixels."""
    table = recording.detections[name]
    changed = replace(table, pixels=change(seconds_of(table), table.pixels))
    return replace(recording, detections={**recording.detections, name: changed})


def errors(cameras, true_network, align=None):
    """Per camera: metres, degrees, and seconds against the first camera. `align` is "rigid" or "scaled"."""
    solved, true = rig_of(cameras), rig_of([true_network.cameras[camera.name] for camera in cameras])
    if align:
        solved = solved.moved(Similarity.fit(solved.positions, true.positions, scaled=align == "scaled"))
    off = solved.minus(true)
    metres, radians = np.linalg.norm(off[:, :6].reshape(-1, 2, 3), axis=2).T
    return np.c_[metres, np.degrees(radians), np.abs(off[:, 6] - off[0, 6])]


def solved(calibration):
    return [fit.solved for fit in calibration.fits.values()]
