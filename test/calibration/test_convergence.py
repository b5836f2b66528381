"""The user hears of a last adjustment that did not converge, and not of one that only gave the next its start."""

from dataclasses import replace
from functools import partialmethod

import pytest

from quat_ici_ros.batch import adjustment
from quat_ici_ros.calibration import calibrate, imu_stage, mounts
from quat_ici_ros.cli.main import main
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation.scene import simulate
from support.calibration import flight, spoiled


def with_one_step(patch):
    patch.setattr(adjustment, "STEPS_PER_ROUND", 1)
    patch.setattr(adjustment.Adjustment, "solve", partialmethod(adjustment.Adjustment.solve, rounds=1))


def with_derivatives_that_point_uphill_once_the_survey_is_held(patch):
    sound = adjustment.Adjustment.residuals

    def residuals(self, unknowns, noise):
        blocks = sound(self, unknowns, noise)
        return [replace(block, jacobians=-block.jacobians) for block in blocks] if len(self.gauge.surveyed) else blocks

    patch.setattr(adjustment.Adjustment, "residuals", residuals)


@pytest.mark.parametrize(
    ("hinder", "words"),
    [(with_one_step, "ran out of steps"), (with_derivatives_that_point_uphill_once_the_survey_is_held, "stalled")],
)
def test_the_terminal_and_the_page_say_so(tmp_path, capsys, monkeypatch, hinder, words):
    write_recording(tmp_path, spoiled(flight("point")))
    monkeypatch.setattr("quat_ici_ros.diagnosis.calibration.diagnose_recording", lambda *_: [])  # for speed
    hinder(monkeypatch)
    assert main(["calibrate", str(tmp_path), "--out", str(tmp_path / "out.yaml")]) == 0
    for text in (capsys.readouterr().err, (tmp_path / "out.html").read_text()):
        assert f"did not converge: it {words}" in text


def test_a_trial_of_the_imu_that_was_cut_short_is_finished(monkeypatch):
    monkeypatch.setattr(adjustment, "STEPS_PER_ROUND", 1)
    monkeypatch.setattr(imu_stage, "TRIAL_ROUNDS", 1)
    result = calibrate(spoiled(flight("point", True), ()))
    assert result.sources["clock"] == "the IMU"
    assert not any("converge" in warning for warning in result.warnings)


def test_a_mount_that_did_not_converge_is_named(monkeypatch):
    cameras = read_network(config_dir() / "moving_cameras.yaml").cameras.values()
    riding = next(replace(camera, neighbours=()) for camera in cameras if isinstance(camera.robot, PoseSource))
    fixed = flight("point").network
    recording = simulate(replace(fixed, cameras={**fixed.cameras, riding.name: riding}), 14)[0]
    monkeypatch.setattr(mounts, "STEPS_PER_ROUND", 1)
    fits = calibrate(spoiled(recording, seconds=0)).fits
    assert [name for name, fit in fits.items() if mounts.NOT_CONVERGED in fit.doubts] == [riding.name]
