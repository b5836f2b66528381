"""Flights that cannot determine a camera."""

import numpy as np
import pytest

from quat_ici_ros.calibration import calibrate, doubts
from quat_ici_ros.simulation.paths import FlightPath, Wave
from support.calibration import errors, flight, seeing_only, solved, spoiled, with_cameras, with_pixels

OTHERS = ["cam0", "cam1", "cam3", "cam4"]


@pytest.mark.parametrize("shape", ["point", "body"])
@pytest.mark.parametrize(("path", "doubt"), [("hover", doubts.HOVER), ("line", doubts.LINE)])
def test_a_hover_or_a_line_determines_nothing(shape, path, doubt):
    result = calibrate(spoiled(flight(shape, seconds=6, path=path)))
    assert not result.fits
    assert len(result.undetermined) == 5
    assert result.undetermined["cam2"] == doubt


@pytest.mark.parametrize("seconds", [14, 40])
def test_a_steady_circle_cannot_tell_a_clock_from_a_turn(seconds):
    circle = FlightPath((0, 0, 1.5), (Wave((1.5, 0, 0), 0.7, np.pi / 2), Wave((0, 1.5, 0), 0.7)))
    result = calibrate(spoiled(flight("point", seconds=seconds, path=circle)))
    assert not result.fits
    assert list(result.undetermined.values()).count(doubts.UNOBSERVABLE) >= 4


def test_one_keypoint_with_no_poses_needs_a_length():
    result = calibrate(spoiled(flight("point"), (), metres=np.nan, degrees=np.nan))
    assert list(result.undetermined.values()) == [doubts.NO_LENGTH] * 5


FAULTS = {
    doubts.UNSEEN: lambda given: seeing_only(given, ["cam2"], 0, 0),
    doubts.seldom_seen(3): lambda given: seeing_only(given, ["cam2"], 5, 5.25),
    doubts.NO_LENS: lambda given: with_cameras(given, ["cam2"], lens=None),
    doubts.NOT_COVISIBLE: lambda given: seeing_only(seeing_only(given, ["cam2"], 17, 20), OTHERS, 0, 16),
    doubts.HOVER: lambda given: seeing_only(given, ["cam2"], 0, 3),
    doubts.MISFIT: lambda given: with_pixels(given, "cam2", lambda t, pixels: pixels[::-1]),
    doubts.NO_TRACK: lambda given: with_pixels(
        given, "cam2", lambda t, pixels: np.random.default_rng(0).uniform(-500, 1500, pixels.shape)
    ),
}


@pytest.mark.parametrize("doubt", FAULTS, ids=lambda doubt: doubt.reason)
def test_one_camera_is_named_and_the_others_solved(doubt):
    true = flight("point", seconds=20, hover_s=3.0)
    given = FAULTS[doubt](spoiled(true))
    result = calibrate(given)
    assert result.undetermined == {"cam2": doubt}
    assert list(result.fits) == OTHERS
    assert np.all(errors(solved(result), true.network) < (0.03, 0.3, 0.005))
    assert result.network.cameras["cam2"] == given.network.cameras["cam2"]


def test_a_camera_bumped_near_the_end_gets_no_confident_pose():
    given = with_pixels(spoiled(flight("point", seconds=30)), "cam2", lambda t, p: p + 25 * (t[:, None] > 26))
    fits = calibrate(given).fits
    assert [name for name, fit in fits.items() if fit.doubts] == ["cam2"]
    assert "may have been moved" in fits["cam2"].doubts[0].reason
    assert fits["cam2"].solved.orientation_sigma_deg > 2


def test_a_short_glimpse_is_called_weak_with_a_sigma_to_match():
    true = flight("point")
    result = calibrate(seeing_only(spoiled(true), ["cam2"], 4, 6.5))
    fit = result.fits["cam2"]
    assert fit.doubts == [doubts.WEAKLY_DETERMINED]
    assert result.fits["cam4"].solved.position_sigma < 0.3 * fit.solved.position_sigma
    assert errors(solved(result), true.network, "scaled")[2, 0] < 3 * fit.solved.position_sigma


def test_more_noise_than_stated_is_named():
    rng = np.random.default_rng(0)
    given = with_pixels(spoiled(flight("point")), "cam2", lambda t, pixels: pixels + 4 * rng.normal(size=pixels.shape))
    assert "raise `pixel_sigma`" in calibrate(given).fits["cam2"].doubts[-1].advice
