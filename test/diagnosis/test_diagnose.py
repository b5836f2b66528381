"""A window's diagnosis: silent on sound data, and otherwise the cause with a cure that works."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from quat_ici_ros.core import rotations
from quat_ici_ros.diagnosis.diagnose import diagnose
from quat_ici_ros.diagnosis.fits.camera_causes import Cause, Explanation
from quat_ici_ros.diagnosis.fits.camera_findings import faulty_cameras
from quat_ici_ros.diagnosis.recording import diagnose_recording, window_of
from quat_ici_ros.diagnosis.window import Diagnosis, Window
from support.mistakes import frozen, joined, swapped, with_detections
from support.short_flights import START_NS, filed_with, flight, truly

CAMERAS = ["cam0", "cam1", "cam2", "cam3"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def window(recording, seconds=6):
    """As cam0 hears it, with half of its neighbours' epochs lost."""
    whole = window_of(recording, START_NS, START_NS + round(seconds * 1e9))
    heard = np.random.default_rng(0).random((len(whole.views), 200)) < 0.5
    heard[0] = True
    views = {
        name: [view for view in own if row[(view.stamp_ns - START_NS) // 50_000_000]]
        for row, (name, own) in zip(heard, whole.views.items(), strict=True)
    }
    return replace(whole, views=views)


def diagnosed(recording, seconds=6):
    return diagnose(recording.network, window(recording, seconds))


def keys(diagnosis):
    return [finding.key for finding in diagnosis.findings]


def with_imu(recording, **columns):
    return replace(recording, imu=replace(recording.imu, **columns))


def knocked(recording, name, turn_deg, shift=(0, 0, 0)):
    camera = recording.network.cameras[name]
    turned = rotations.multiply(rotations.exp(np.radians(turn_deg)), np.array(camera.orientation_xyzw))
    pose = {"orientation_xyzw": turned.tolist(), "position": np.add(camera.position, shift).tolist()}
    return filed_with(recording, {f"cameras.{name}.{key}": value for key, value in pose.items()})


def test_a_sound_flight_gives_its_scale_and_delay_and_no_finding():
    result = diagnosed(flight())
    assert (result.findings, result.cameras_sound, result.imu_sound) == ((), True, True)
    assert abs(result.delay[0]) < 3 * result.delay[1] < 0.02
    assert abs(result.scale[0] - 1) < 3 * result.scale[1] < 0.015
    assert diagnosed(flight()) == result


def test_ordinary_errors_are_no_finding():
    recording = truly({"target.imu.orientation_rpy_deg": [1, -1, 1], "target.imu.time_offset": 0.004})
    random = np.random.default_rng(0)
    for name in CAMERAS:
        recording = knocked(recording, name, random.normal(0, 0.4, 3), random.normal(0, 0.02, 3))
    result = diagnosed(recording)
    assert (result.findings, result.cameras_sound, result.imu_sound) == ((), True, True)


def test_a_target_at_rest_shows_its_size_within_a_second_but_not_its_imu():
    result = diagnosed(filed_with(flight(seconds=1, hover_s=2.0), {"target.scale": 1.25}), 1)
    assert keys(result) == [("target_scale", "drone")]
    assert result.scale[0] == pytest.approx(0.8, abs=0.01)
    assert (result.imu_sound, result.delay) == (None, None)


@pytest.mark.parametrize(
    ("code", "settings", "options"),
    [
        ("imu_turned", {"target.imu.orientation_rpy_deg": [180, 0, 90]}, {}),
        ("imu_turned", {"target.imu.orientation_rpy_deg": [0, 0, 90]}, {"cameras": 1}),
        ("gyroscope_scale", {"target.imu.gyroscope_scale": [1, -1, 1]}, {}),
        ("gyroscope_scale", {"target.imu.gyroscope_scale": 0.0174533}, {"shape": "point"}),
        ("accelerometer_scale", {"target.imu.accelerometer_scale": 9.81}, {}),
        ("imu_gravity", {"target.imu.gravity_removed": True}, {}),
        ("target_scale", {"target.scale": 0.8}, {}),
        ("image_scale", {"cameras.cam2.image_scale": 0.5}, {}),
        ("image_scale", {f"cameras.{name}.image_scale": 2 for name in CAMERAS}, {}),
        ("lens_rectification", {f"cameras.{name}.detections.pixels": "rectified" for name in CAMERAS}, {}),
    ],
)
def test_an_obvious_setting_is_found_exactly(code, settings, options):
    (finding,) = diagnosed(truly(settings, **options)).findings
    assert (finding.code, finding.settings) == (code, settings)


@pytest.mark.parametrize(
    ("code", "settings", "tolerance"),
    [
        ("imu_turned", {"target.imu.orientation_rpy_deg": [20, -35, 130]}, 1.5),
        ("gyroscope_scale", {"target.imu.gyroscope_scale": 0.7}, 0.03),
        ("camera_clock", {"cameras.cam1.time_offset": -0.3}, 0.005),
        ("cameras_delayed", {f"cameras.{name}.time_offset": 0.4 for name in CAMERAS}, 0.01),
        ("pixel_noise", {"cameras.cam0.pixel_sigma": 6.0}, 1),
    ],
)
def test_a_measured_setting_cures_its_mistake(code, settings, tolerance):
    recording = truly(settings)
    (finding,) = diagnosed(recording).findings
    assert (finding.code, finding.settings.keys()) == (code, settings.keys())
    assert np.allclose(list(finding.settings.values()), list(settings.values()), atol=tolerance)
    assert diagnosed(filed_with(recording, finding.settings)).findings == ()


def test_a_cure_includes_what_the_file_already_has():
    true = {"target.imu.orientation_rpy_deg": [0, 0, 90], "target.imu.gyroscope_scale": [-1, 1, 1]}
    assert diagnosed(filed_with(truly(true), {"target.imu.orientation_rpy_deg": [0, 0, 90]})).findings[0].settings == {
        "target.imu.gyroscope_scale": [-1, 1, 1]
    }
    wrong = filed_with(truly(true), {**true, "target.imu.orientation_rpy_deg": [90, 0, 0]})
    assert diagnosed(wrong).findings[0].settings == {"target.imu.orientation_rpy_deg": [0, 0, 90]}


def test_a_moved_camera_is_put_back():
    recording = knocked(flight(), "cam2", (5, 3, 10), (0.4, -0.3, 0.1))
    result = diagnosed(recording)
    assert (keys(result), result.faulty_cameras, result.imu_sound) == ([("camera_pose", "cam2")], {"cam2"}, True)
    position = result.findings[0].settings["cameras.cam2.position"]
    assert np.allclose(position, flight().network.cameras["cam2"].position, atol=0.04)


def test_of_two_cameras_that_disagree_neither_is_blamed():
    result = diagnosed(knocked(flight(cameras=2), "cam1", (5, 3, 10), (0.4, -0.3, 0.1)))
    (finding,) = result.findings
    assert (finding.name, finding.settings, result.cameras_sound, result.faulty_cameras) == (None, {}, False, set())
    assert "cam0" in finding.message
    assert "cam1" in finding.message


def test_a_mistake_of_the_cameras_and_one_of_the_imu_are_both_named():
    result = diagnosed(swapped(truly({"target.imu.accelerometer_scale": 9.81})))
    assert keys(result) == [("cameras_swapped", None), ("accelerometer_scale", "drone")]
    assert (result.faulty_cameras, result.cameras_sound, result.imu_sound) == ({"cam0", "cam1"}, False, False)


@pytest.mark.parametrize(
    ("causes", "faulty"),
    [
        ([("turned", (1,)), ("clock", (1,))], {"cam1"}),
        ([("turned", (1,)), ("swapped", (1, 2))], {"cam1"}),
        ([("turned", (1,)), ("turned", (2,))], set()),
        ([("swapped", (0, 1)), ("swapped", (1, 2))], {"cam0", "cam1", "cam2"}),
    ],
)
def test_rival_causes_leave_no_camera_out_whose_accomplice_would_stay_in(causes, faulty):
    network = flight().network
    explanation = Explanation(tuple(Cause(*each) for each in causes), (None, None))
    assert faulty_cameras(SimpleNamespace(cameras=list(network.cameras.values())), network, explanation) == faulty


def test_keypoints_in_another_order_are_named():
    network = flight().network
    keypoints = {**network.target.keypoints, 2: network.target.keypoints[3], 3: network.target.keypoints[2]}
    result = diagnosed(replace(flight(), network=replace(network, target=replace(network.target, keypoints=keypoints))))
    assert (keys(result), result.cameras_sound) == ([("keypoint_order", "drone")], True)


def test_a_still_picture_is_the_detectors_fault_unless_the_target_is_seen_too():
    tables = flight().detections
    result = diagnosed(with_detections(flight(), cam0=frozen(tables["cam0"])))
    assert (keys(result), result.faulty_cameras) == ([("detections_still", "cam0")], {"cam0"})
    assert diagnosed(with_detections(flight(), **{name: frozen(own) for name, own in tables.items()})).still_copy
    result = diagnosed(with_detections(flight(), **{name: joined(own, frozen(own)) for name, own in tables.items()}))
    assert (result.findings, result.cameras_sound) == ((), True)


def test_a_dead_gyroscope_and_a_blow_are_not_given_a_scale():
    imu = flight().imu
    assert keys(diagnosed(with_imu(flight(), angular_rates=0 * imu.angular_rates))) == [("gyroscope_dead", "drone")]
    forces = imu.specific_forces.copy()
    forces[600:606, 2] -= 60
    assert keys(diagnosed(with_imu(flight(), specific_forces=forces))) == [("imu_disagrees", "drone")]


def test_what_no_mistake_explains_is_told_with_its_residual():
    recording, random = flight(), np.random.default_rng(0)
    for name in CAMERAS:
        recording = knocked(recording, name, random.normal(0, 10, 3), random.normal(0, 0.5, 3))
    result = diagnosed(recording)
    assert (keys(result), result.cameras_sound, result.imu_sound) == ([("cameras_disagree", None)], False, None)


def test_scraps_of_data_give_no_finding():
    network, whole = flight().network, window(flight())
    assert diagnose(network, Window({})) == Diagnosis()
    for count in (1, 2, 3, 7):
        for cameras in (1, 2, 4):
            views = {name: whole.views[name][:count] for name in CAMERAS[:cameras]}
            assert diagnose(network, Window(views, whole.samples[: 10 * count - 9])).findings == ()
    blind = {name: [view._replace(rays=view.rays[:0]) for view in own] for name, own in whole.views.items()}
    assert diagnose(network, replace(whole, views=blind)) == Diagnosis()


def test_a_recording_shows_an_imu_on_its_boot_clock_and_its_turn():
    recording = truly({"target.imu.orientation_rpy_deg": [180, 0, 0]}, seconds=16)
    booted = with_imu(recording, stamps_ns=recording.imu.stamps_ns - START_NS + 42_123_000_000)
    clock, turn = diagnose_recording(booted)
    assert (clock.code, turn.code) == ("imu_clock", "imu_turned")
    assert clock.settings["target.imu.time_offset"] == pytest.approx(START_NS * 1e-9 - 42.123, abs=0.004)


def test_a_node_can_hold_a_window_without_scipy():
    code = "import sys, quat_ici_ros.diagnosis.window; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
