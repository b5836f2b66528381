"""A calibration names a mistake, and does not bend the cameras to it."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.diagnosis.calibration import calibrate_checked
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation.scene import simulate
from support.calibration import START_NS, errors, flight, solved, spoiled, with_pixels
from support.mistakes import swapped
from support.short_flights import filed_with


def test_a_wrong_size_is_printed_and_shown_and_the_cameras_stay(tmp_path, capsys):
    write_recording(tmp_path, filed_with(flight(), {"target.scale": 1.25}))
    assert main(["calibrate", str(tmp_path), "--out", str(tmp_path / "out.yaml")]) == 0
    cameras = read_network(tmp_path / "out.yaml").cameras
    assert np.all(errors(list(cameras.values()), flight().network, "rigid") < (0.02, 0.2, 0.002))
    assert "Set target.scale: 1.0" in capsys.readouterr().err
    assert "Set target.scale: 1.0" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("cameras_swapped", swapped),
        ("image_scale", lambda recording: with_pixels(recording, "cam2", lambda _, pixels: pixels / 2 - 0.25)),
    ],
)
def test_rough_poses_do_not_hide_a_mistake(code, spoil):
    result = calibrate_checked(spoil(spoiled(flight(seconds=8), surveyed=(), metres=0.3, degrees=8)))
    assert [finding.code for finding in result.findings] == [code]
    assert np.all(errors(solved(result), flight().network, "rigid") < (0.03, 0.3, 0.003))


def test_a_camera_whose_lens_no_setting_cures_is_left_as_given():
    camera = flight().network.cameras["cam2"]
    centre = np.array([camera.lens.cx, camera.lens.cy])
    result = calibrate_checked(with_pixels(flight(), "cam2", lambda _, pixels: centre + 1.3 * (pixels - centre)))
    assert [finding.key for finding in result.findings] == [("lens_focal_length", "cam2")]
    assert list(result.undetermined) == ["cam2"]
    assert result.network.cameras["cam2"] == camera


def test_an_imu_in_g_is_named_and_then_used():
    recording = flight(imu=True, seconds=8, imu_rate_hz=100.0)
    imu = replace(recording.imu, specific_forces=recording.imu.specific_forces / 9.81)
    result = calibrate_checked(replace(spoiled(recording), imu=imu))
    assert [finding.settings for finding in result.findings] == [{"target.imu.accelerometer_scale": 9.81}]
    assert result.sources["clock"] == "the IMU"


@pytest.mark.parametrize(("filed", "codes"), [((0.4, -0.2, 0.3), []), ((-0.4, 0.2, -0.3), ["imu_position"])])
def test_an_imu_away_from_the_keypoints_is_named_only_if_it_is_filed_elsewhere(filed, codes):
    network = filed_with(flight(imu=True), {"target.imu.position": [0.4, -0.2, 0.3]}).network
    result = calibrate_checked(filed_with(simulate(network, 8, 1, START_NS)[0], {"target.imu.position": list(filed)}))
    assert [finding.code for finding in result.findings] == codes
