"""A lab's mistakes, put into a simulated recording."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.simulation.faults import during, rows_of


def with_readings(recording, rates=lambda each: each, forces=lambda each: each):
    imu = recording.imu
    return replace(
        recording, imu=replace(imu, angular_rates=rates(imu.angular_rates), specific_forces=forces(imu.specific_forces))
    )


def imu_turned(recording, rpy_deg):
    turn = Rotation.from_euler("xyz", rpy_deg, degrees=True).inv().apply
    return with_readings(recording, turn, turn)


def jolted(recording, at_s, force):
    """The accelerometer is off by this force for 30 ms."""
    hit = during(recording, recording.imu.stamps_ns, at_s, at_s + 0.03)
    return with_readings(recording, forces=lambda forces: forces + np.outer(hit, force))


def with_detections(recording, **tables):
    return replace(recording, detections={**recording.detections, **tables})


def with_each_table(recording, change, cameras=None):
    """Of those cameras, or of all."""
    tables = recording.detections
    return with_detections(recording, **{name: change(name, tables[name]) for name in cameras or tables})


def cameras_late(recording, seconds):
    return with_each_table(recording, lambda _, table: replace(table, stamps_ns=table.stamps_ns + round(seconds * 1e9)))


def images_scaled(recording, factor, cameras=None):
    return with_each_table(recording, lambda _, t: replace(t, pixels=(t.pixels + 0.5) * factor - 0.5), cameras)


def swapped(recording, first="cam0", second="cam1"):
    return with_detections(recording, **{first: recording.detections[second], second: recording.detections[first]})


def frozen(table, row=0, sigma=1.0):
    """Each keypoint stays where it was first seen from that row on, with that many pixels of noise."""
    ids, first = np.unique(table.keypoints[row:], return_index=True)
    pixels = table.pixels[row:][first][np.searchsorted(ids, table.keypoints)]
    return replace(table, pixels=pixels + np.random.default_rng(0).normal(0, sigma, pixels.shape))


def frozen_from(recording, stamp_ns, cameras=None, sigma=1.0):
    def freeze(_, table):
        row = table.stamps_ns.searchsorted(stamp_ns)
        return replace(table, pixels=np.r_[table.pixels[:row], frozen(table, row, sigma).pixels[row:]])

    return with_each_table(recording, freeze, cameras)


def target_scaled(recording, factor):
    network = recording.network
    keypoints = {key: tuple(factor * x for x in point) for key, point in network.target.keypoints.items()}
    return replace(recording, network=replace(network, target=replace(network.target, keypoints=keypoints)))


def joined(*tables):
    table = DetectionTable(*(np.concatenate([vars(each)[key] for each in tables]) for key in vars(tables[0])))
    return rows_of(table, np.argsort(table.stamps_ns, kind="stable"))


def still_copy(recording, name, place, from_s=0.0):
    """What that camera sees of a copy of the target at this place, in each of its images."""
    camera, keypoints = recording.network.cameras[name], recording.network.target.keypoints
    points = (
        Rotation.from_quat(camera.orientation_xyzw)
        .inv()
        .apply(np.add(place, list(keypoints.values())) - camera.position)
    )
    stamps = np.unique(recording.detections[name].stamps_ns)
    stamps, seen = stamps[during(recording, stamps, from_s, np.inf)], camera.lens.sees(points)
    pixels = np.tile(camera.lens.project(points[seen]), (len(stamps), 1))
    noise = np.random.default_rng(len(stamps)).normal(0, camera.pixel_sigma, pixels.shape)
    return DetectionTable(
        np.repeat(stamps, seen.sum()), np.tile(np.array(list(keypoints))[seen], len(stamps)), pixels + noise
    )


def with_copy(recording, place, from_s=0.0, cameras=None):
    return with_each_table(
        recording, lambda name, table: joined(table, still_copy(recording, name, place, from_s)), cameras
    )


def only_copy(recording, place, from_s, until_s, cameras=None):
    """For a while those cameras see the copy and not the target."""

    def change(name, table):
        copy = still_copy(recording, name, place, from_s)
        hidden = during(recording, table.stamps_ns, from_s, until_s)
        return joined(rows_of(table, ~hidden), copy)

    return with_each_table(recording, change, cameras)
