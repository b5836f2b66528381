"""Whole calibrations of simulated flights against their true networks."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.batch.spline import Path, Timeline
from quat_ici_ros.batch.unknowns import Unknowns
from quat_ici_ros.calibration import calibrate
from quat_ici_ros.calibration.clocks import without_loose_clocks
from quat_ici_ros.calibration.places import BEST_SURVEY_SIGMA
from quat_ici_ros.calibration.stages import rig_of
from quat_ici_ros.core import rotations
from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.network import ImuNoise, PoseSource
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.simulation.scene import simulate
from support.calibration import (
    NO_ORIENTATION,
    NO_POSITION,
    START_NS,
    SURVEYED,
    errors,
    flight,
    solved,
    spoiled,
    with_cameras,
    with_pixels,
)
from support.mounts import mounted

LIMITS = {"body": (0.01, 0.15, 0.002), "wand": (0.015, 0.2, 0.003), "point": (0.025, 0.3, 0.005)}
LIMITS["tag"] = LIMITS["body"]


def assert_solved(result, true, shape, align=None):
    assert list(result.fits) == list(true.network.cameras)
    assert not any("converge" in warning for warning in result.warnings)
    assert np.all(errors(solved(result), true.network, align) < LIMITS[shape])


@pytest.mark.parametrize(("shape", "imu"), [("body", True), ("wand", True), ("wand", False), ("point", True)])
def test_rough_poses_and_three_surveyed_cameras(shape, imu):
    true = flight(shape, imu)
    given = spoiled(true)
    result = calibrate(given)
    assert_solved(result, true, shape)
    assert not result.warnings
    assert set(result.sources.values()) == {"surveyed cam0, cam1, cam3", "the IMU" if imu else "cam0, as given"}
    assert all(result.fits[name].moved < BEST_SURVEY_SIGMA for name in SURVEYED)
    assert all(fit.error_before > 20 and fit.error_after < 1.3 for fit in result.fits.values())
    worst = errors(solved(result), true.network).max(axis=0)
    assert np.all(worst[:2] < 3 * np.array([result.position_sigma_in_frame, result.orientation_sigma_in_frame_deg]))
    first = result.fits["cam0"].solved
    if imu:
        assert abs(first.time_offset) < 3 * first.time_offset_sigma < 0.02
    else:
        assert first.time_offset == pytest.approx(given.network.cameras["cam0"].time_offset, abs=1e-6)


def test_no_poses_a_flat_tag_and_an_imu_half_a_second_away():
    true = flight("tag", True)
    result = calibrate(with_cameras(spoiled(true, (), metres=np.nan, degrees=np.nan), time_offset=0.5))
    assert_solved(result, true, "tag", "rigid")
    first = result.fits["cam0"].solved
    assert first.position == (0, 0, 0)
    assert abs(first.time_offset) < 0.005
    assert rotations.rotate(np.array(first.orientation_xyzw), np.r_[0, 0, 1.0])[1] == pytest.approx(0, abs=0.005)
    heights = [camera.position[2] for camera in solved(result)]
    assert heights == pytest.approx([0, -1, 0, -1, 0], abs=0.03)
    assert result.sources["vertical"] == "the IMU"
    assert result.sources["scale"] == "the keypoints' distances and the IMU"


@pytest.mark.parametrize("pose", [{"position": (0, 0, 0), "orientation_xyzw": (0, 0, 0, 1)}, None])
def test_placeholders_and_wild_poses_do_no_harm_with_four_keypoints(pose):
    true = flight()
    given = with_cameras(true, **pose) if pose else spoiled(true, (), metres=20, degrees=170)
    result = calibrate(given)
    assert_solved(result, true, "body", "rigid")
    first = result.fits["cam0"]
    assert (first.moved, first.turned_deg) == pytest.approx((0, 0), abs=1e-5)
    assert result.sources["scale"] == "the keypoints' distances"


@pytest.mark.parametrize("pose", [(NO_POSITION, NO_ORIENTATION), ((30, 0, -4), (0, 0, 0, 1))])
def test_one_keypoint_places_a_camera_among_rough_ones(pose):
    true = flight("point")
    given = with_cameras(spoiled(true), ["cam2"], position=pose[0], orientation_xyzw=pose[1])
    assert_solved(calibrate(given), true, "point")


def test_a_third_of_the_detections_false():
    given, rng = spoiled(flight()), np.random.default_rng(0)
    for name in given.detections:
        given = with_pixels(
            given, name, lambda t, p: np.where(rng.random((len(p), 1)) < 0.33, rng.uniform(0, 950, p.shape), p)
        )
    result = calibrate(given)
    assert_solved(result, flight(), "body")
    assert all(0.6 < fit.inlier_share < 0.72 for fit in result.fits.values())


def test_the_imu_alone_gives_scale_and_vertical_and_one_surveyed_camera_the_origin():
    true = flight("point", True)
    result = calibrate(spoiled(true, ["cam3"]))
    places = np.array([camera.position for camera in solved(result)])
    assert tuple(places[3]) == true.network.cameras["cam3"].position
    assert np.linalg.norm(places[:, :2] - places[:, :2].mean(axis=0), axis=1) == pytest.approx(4, rel=0.015)
    assert places[:, 2] == pytest.approx([3, 2, 3, 2, 3], abs=0.05)
    assert [result.sources[part] for part in ("origin", "heading")] == ["surveyed cam3", "all given poses"]
    assert result.sources["scale"] == result.sources["vertical"] == "the IMU"


def test_with_no_survey_the_track_stays_where_the_given_poses_put_it():
    true = flight("point")
    result = calibrate(with_cameras(true, ["cam0"], **pose_of(spoiled(true, (), metres=0, degrees=3), "cam0")))
    assert result.sources["origin"] == result.sources["heading"] == "all given poses"
    assert result.track_moved < 0.015
    assert np.all(errors(solved(result), true.network) < (0.04, 0.4, 0.005))


@pytest.mark.parametrize("sigma", [0.03, 0.0])
def test_a_survey_does_not_bend_the_network(sigma):
    true = flight()
    x, y, z = true.network.cameras["cam1"].position
    given = with_cameras(with_cameras(true, SURVEYED, surveyed=True), ["cam1"], position=(x + 0.03, y - 0.03, z))
    result = calibrate(with_cameras(given, SURVEYED, position_sigma=sigma))
    assert_solved(result, true, "body", "rigid")
    assert result.fits["cam1"].updates["position"] != given.network.cameras["cam1"].position


def test_a_bare_point_does_not_shrink_a_loosely_surveyed_world():
    true = flight("point")
    given = with_cameras(spoiled(true), ["cam2", "cam4"], position=NO_POSITION, orientation_xyzw=NO_ORIENTATION)
    assert_solved(calibrate(with_cameras(given, SURVEYED, position_sigma=0.5)), true, "point")


def test_the_survey_keeps_its_scale_against_keypoints_that_contradict_it():
    given = with_cameras(spoiled(flight()), SURVEYED, position_sigma=0.005)
    larger = {key: tuple(1.015 * x for x in point) for key, point in given.network.target.keypoints.items()}
    network = replace(given.network, target=replace(given.network.target, keypoints=larger))
    assert_solved(calibrate(replace(given, network=network)), flight(), "body")


@pytest.mark.parametrize("sigma", [0.02, 0.0])
def test_good_positions_steady_a_narrow_survey(sigma):
    """The error is across the triangle, so its shape does not show it."""
    true = flight("point")
    given = with_cameras(true, ["cam0", "cam1", "cam2"], surveyed=True, position_sigma=sigma)
    x, y, z = true.network.cameras["cam1"].position
    result = calibrate(with_cameras(given, ["cam1"], position=(x, y, z + 0.02)))
    assert_solved(result, true, "point")
    assert result.sources["origin"] == "surveyed cam0, cam1, cam2 and the other given positions"


def test_positions_in_another_frame_do_not_move_a_survey():
    true = flight("point")
    given = with_cameras(true, SURVEYED, surveyed=True)
    for name in ("cam2", "cam4"):
        given = with_cameras(given, [name], position=tuple(x + 0.05 for x in true.network.cameras[name].position))
    result = calibrate(given)
    assert_solved(result, true, "point")
    assert result.sources["origin"] == "surveyed cam0, cam1, cam3"


def test_clocks_that_the_flight_cannot_determine_stay_as_given():
    true = flight("point")
    rig = rig_of(list(true.network.cameras.values()))
    found = replace(rig, offsets=np.array([0.0, 0.03, 0.035, 0.03, 0.3]))
    path = Path(Timeline(np.zeros(1), np.ones(1), 0.5), np.zeros((5, 3)))
    unknowns, loose = without_loose_clocks(Unknowns(found, path), rig, np.full((5, 3), 0.011))
    assert loose.tolist() == [0, 1, 2, 3]
    assert unknowns.rig.offsets == pytest.approx([0, 0, 0, 0, 0.27])
    assert unknowns.path.timeline.starts == pytest.approx([-0.03])
    assert not len(without_loose_clocks(Unknowns(found, path), rig, np.full((5, 3), 0.001))[1])


def test_two_surveyed_cameras_and_the_imu_fix_the_frame():
    true = flight("body", True)
    result = calibrate(spoiled(true, ["cam1", "cam4"]))
    assert np.all(errors(solved(result), true.network) < (0.02, 0.25, 0.002))
    assert "about their line the IMU" in result.sources["vertical"]


def test_two_surveyed_cameras_and_the_first_fix_the_frame():
    true = flight("point")
    given = with_cameras(spoiled(true, ["cam1", "cam4"]), ["cam0"], **pose_of(true, "cam0"))
    result = calibrate(given)
    assert_solved(result, true, "point")
    assert "about their line cam0" in result.sources["vertical"]


def pose_of(recording, name):
    camera = recording.network.cameras[name]
    return {"position": camera.position, "orientation_xyzw": camera.orientation_xyzw}


def test_with_nothing_to_measure_length_the_doubt_is_stated():
    true = flight("point")
    result = calibrate(spoiled(true, ()))
    assert_solved(result, true, "point", "scaled")
    assert "Nothing measures length" in result.warnings[0]
    assert 0.05 < result.position_sigma_in_frame < 0.5
    assert errors(solved(result), true.network, "rigid")[:, 0].max() < 3 * result.position_sigma_in_frame


@pytest.mark.parametrize("wander", [0.0, 1.0])
def test_sigmas_match_the_true_errors(wander):
    """With `wander`, errors stay alike for a second, and sigmas that took them as independent would be too small."""
    ratios = []
    for seed in range(6):
        true, rng = flight("point", seed=seed, seconds=20), np.random.default_rng(seed)
        given = spoiled(true, (), seed)
        for name in given.detections:
            drift = 1.5 * wander * rng.normal(size=(21, 2))
            given = with_pixels(given, name, lambda t, pixels, drift=drift: pixels + drift[t.astype(int)])
        cameras = solved(calibrate(given))
        sigmas = [(camera.position_sigma, camera.orientation_sigma_deg, camera.time_offset_sigma) for camera in cameras]
        ratios.append(errors(cameras, true.network, "scaled")[1:] / sigmas[1:])
    # The length of a vector is 1 to √3 times the sigma of its worst axis, and the largest of three estimates errs high.
    rms = np.sqrt(np.mean(np.square(ratios), axis=(0, 1)))
    assert np.all((rms > [0.6, 0.6, 0.45]) & (rms < [1.5, 1.5, 1.35])), rms


@pytest.mark.parametrize(("error", "refused"), [(0.1, False), (1.5, True)])
def test_a_wrong_survey_is_noticed(error, refused):
    x, y, z = flight("point").network.cameras["cam1"].position
    given = with_cameras(spoiled(flight("point")), ["cam1"], position=(x, y + error, z))
    if refused:
        with pytest.raises(InputError, match=r"misses the surveyed positions: cam0 by .* remove `surveyed`"):
            calibrate(given)
        return
    result = calibrate(given)
    assert "misses the surveyed positions" in result.warnings[0]
    assert errors(solved(result), flight("point").network)[:, 0].max() < 3 * result.position_sigma_in_frame


@pytest.mark.parametrize(("fault", "words"), [("in g", "contradicts"), ("another clock", "silent")])
def test_a_useless_imu_is_left_out_and_named(fault, words):
    true = flight("point", True)
    in_g = replace(true.imu, specific_forces=true.imu.specific_forces / 9.81)
    imu = in_g if fault == "in g" else replace(true.imu, stamps_ns=true.imu.stamps_ns - 10**12)
    result = calibrate(replace(spoiled(true), imu=imu))
    assert_solved(result, true, "point")
    assert words in result.warnings[0]
    assert result.sources["clock"] == "cam0, as given"


@pytest.mark.parametrize(("shape", "gravity_removed"), [("body", False), ("body", True), ("point", True)])
def test_the_imus_mount_and_the_images_scale_are_heeded(shape, gravity_removed):
    network = with_cameras(flight(shape, True), ["cam1", "cam2"], image_scale=1.5).network
    network = replace(network, target=mounted(network.target, gravity_removed=gravity_removed))
    true = simulate(network, 14, 1, START_NS, camera_rates_hz=(15.0,))[0]
    result = calibrate(spoiled(true))
    assert_solved(result, true, shape)
    assert not result.warnings
    assert result.sources["clock"] == "the IMU"
    assert abs(result.fits["cam0"].solved.time_offset) < 3 * result.fits["cam0"].solved.time_offset_sigma


def test_an_imu_noisier_than_stated_is_used_with_more_noise():
    true = flight("point", True, seconds=14)
    target = replace(true.network.target, imu=ImuNoise(1e-5, 2e-4, 1e-5, 1e-4))
    result = calibrate(spoiled(replace(true, network=replace(true.network, target=target))))
    assert_solved(result, true, "point")
    assert "Raise those in the network file" in result.warnings[0]


def test_a_robots_mount_is_solved_only_in_a_surveyed_frame():
    network = read_network(config_dir() / "moving_cameras.yaml")
    riding = next(camera for camera in network.cameras.values() if isinstance(camera.robot, PoseSource))
    fixed = flight().network
    true = simulate(replace(fixed, cameras={**fixed.cameras, riding.name: replace(riding, neighbours=())}), 10)[0]
    given = with_cameras(spoiled(true), ["cam0"], time_offset=0.0)
    result = calibrate(given)
    assert list(result.fits)[-1] == riding.name
    assert not result.fits[riding.name].doubts
    assert np.all(errors(solved(result), true.network)[-1] < (0.02, 0.3, 0.005))
    result = calibrate(with_cameras(given, surveyed=False))
    assert riding.name not in {*result.fits, *result.undetermined}
    assert riding.name in result.warnings[0]
    assert result.network.cameras[riding.name].position == given.network.cameras[riding.name].position
