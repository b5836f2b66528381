"""Network files with `targets`, and their recordings."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import InputError, read_network, read_recording, read_swarm, read_swarm_recording
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.recording import read_truths, write_swarm_recording
from support.swarms import encounter, labelled_flight

POINT = "motion: constant_velocity, keypoints: {%d: [0, 0, 0]}"
IMU = (
    "motion: imu, imu: {gyroscope_noise_density: 0.001, accelerometer_noise_density: 0.02}, keypoints: {%d: [0, 0, 0]}"
)
CAMERA = "cam0: {camera_info_topic: info, position: [0, 0, 0], orientation_xyzw: [0, 0, 0, 1], detections: {%s}}"


def read(tmp_path, targets, detections="type: point"):
    (tmp_path / "network.yaml").write_text(f"version: 1\n{targets}\ncameras:\n  {CAMERA % detections}\n")
    return read_swarm(tmp_path / "network.yaml")


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        (f"targets: {{a: {{{POINT % 0}}}, b: {{{POINT % 0}}}}}", "keypoint 0 is a's too"),
        (f"targets: {{a: {{count: 2, {POINT % 0}}}, a_1: {{{POINT % 1}}}}}", "'a_1' is that of the target a"),
        (f"targets: {{CAM0: {{{POINT % 0}}}}}", "that of the camera cam0"),
        (f"targets: {{imu: {{{POINT % 0}}}}}", "kept for a recording's folder"),
        (f"targets: {{a: {{count: 2, {IMU % 0}}}}}", "look-alikes have no IMU"),
        (f"targets: {{a: {{imu_topic: b/imu, {IMU % 0}}}, b: {{{IMU % 1}}}}}", "IMU topic b/imu is a's too"),
        (f"targets: {{a: {{count: 0, {POINT % 0}}}}}", "count"),
        (f"targets: {{a: {{count: 40, {POINT % 0}}}, b: {{count: 40, {POINT % 1}}}}}", "limit of 64"),
        (f"targets: {{{POINT % 0}}}", "Indent it under its target"),
        ("targets: {}", "targets"),
        (f"target: {{name: a, count: 2, {POINT % 0}}}", "go under `targets`"),
        (f"target: {{name: a, {POINT % 0}}}\ntargets: {{b: {{{POINT % 1}}}}}", "target"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(tmp_path, targets, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, targets)


@pytest.mark.parametrize(
    ("section", "detections", "keypoint"),
    [
        ("target: {name: a, %s}", "type: point", 7),
        ("target: {name: a, %s}", "type: point, keypoint: -1", -1),
        ("targets: {a: {%s}}", "type: detection2d", -1),
        ("targets: {a: {%s}}", "type: point, keypoint: 7", 7),
    ],
)
def test_messages_that_name_no_keypoint_are_unlabelled_but_for_one_target(tmp_path, section, detections, keypoint):
    network = read(tmp_path, section % (POINT % 7), detections).pooled
    assert network.keypoint_of(network.cameras["cam0"].detections) == keypoint


@pytest.mark.parametrize("flight", [labelled_flight, lambda: encounter("look-alikes", seconds=1.5)])
def test_a_recording_reads_back_equal(tmp_path, flight):
    recording, truths = flight()
    write_swarm_recording(tmp_path, recording, truths)
    back = read_swarm_recording(tmp_path)
    assert [each.target for each in back.swarm.networks.values()] == [
        each.target for each in recording.swarm.networks.values()
    ]
    assert back.swarm.cameras["cam0"].detections == recording.swarm.cameras["cam0"].detections
    assert (back.imus.keys(), read_truths(tmp_path, back.swarm).keys()) == (recording.imus.keys(), truths.keys())
    for name, table in recording.detections.items():
        assert np.array_equal(np.sort(back.detections[name].pixels, 0), np.sort(table.pixels, 0))
    with pytest.raises(InputError, match="it has `targets`"):
        read_recording(tmp_path)


def test_only_a_target_that_was_detected_needs_its_imu(tmp_path):
    recording, _ = labelled_flight()
    write_swarm_recording(tmp_path, replace(recording, imus={}))
    with pytest.raises(InputError, match=r"imu/alpha\.csv: no such file"):
        read_swarm_recording(tmp_path)
    write_swarm_recording(tmp_path, replace(recording, imus={}, detections=recording.part("bravo").detections))
    assert read_swarm_recording(tmp_path).imus == {}


def test_the_packaged_swarm_has_the_packaged_networks_cameras():
    swarm, network = read_swarm(config_dir() / "swarm.yaml"), read_network(config_dir() / "network.yaml")
    assert len(swarm.networks) == 4
    assert [each.position for each in swarm.cameras.values()] == [each.position for each in network.cameras.values()]
