"""Bad input is refused with its reason, counted, and leaves the estimate as it was."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quat_ici_ros import Belief, Estimator, Rejection
from quat_ici_ros.core import rotations
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.sensors.camera_model import MAX_WAITING_IMAGES
from quat_ici_ros.simulation.faults import with_camera, with_fusion
from support.estimation import ONE_POINT, PERIOD_NS, at, drive, events_of, flight

NOW = at(1) + 1
REST = (0, 0, 9.8)


def recording():
    return flight(seconds=3)[0]


def tracking(camera="cam0"):
    estimator = Estimator(recording().network, camera)
    drive(estimator, events_of(recording(), camera), 0, 1)
    return estimator


@cache
def sound_prior():
    return drive(tracking("cam1"), events_of(recording(), "cam1"), 1, 1.05)[1][0]


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def with_mean(index, value):
    return lambda p: p._replace(belief=Belief(changed(p.belief.mean, index, value), p.belief.covariance))


def with_covariance(index, value):
    return lambda p: p._replace(belief=Belief(p.belief.mean, changed(p.belief.covariance, index, value)))


def with_view(**changes):
    return lambda p: p._replace(views=(p.views[0]._replace(**changes),))


def with_ray(index, value):
    return lambda p: with_view(rays=changed(p.views[0].rays, (0, index), value))(p)


SPOILT_PRIORS = {
    "NaN position": (with_mean(0, np.nan), Rejection.NOT_FINITE),
    "huge velocity": (with_mean(8, 1e300), Rejection.OUT_OF_RANGE),
    "zero quaternion": (with_mean(np.s_[3:7], 0), Rejection.BAD_QUATERNION),
    "infinite variance": (with_covariance((2, 2), np.inf), Rejection.NOT_FINITE),
    "negative variance": (with_covariance((14, 14), -1), Rejection.BAD_COVARIANCE),
    "zero covariance": (with_covariance(np.s_[:], 0), Rejection.BAD_COVARIANCE),
    "asymmetric covariance": (with_covariance((0, 5), 1), Rejection.BAD_COVARIANCE),
    "other state": (lambda p: p._replace(belief=Belief(p.belief.mean[:10], np.eye(9))), Rejection.MALFORMED),
    "stranger": (lambda p: p._replace(camera="cam9"), Rejection.UNKNOWN_CAMERA),
    "own name": (lambda p: p._replace(camera="cam0"), Rejection.UNKNOWN_CAMERA),
    "other network": (lambda p: p._replace(fingerprint=1), Rejection.OTHER_NETWORK),
    "off the grid": (lambda p: p._replace(stamp_ns=p.stamp_ns + 1), Rejection.MALFORMED),
    "NaN support": (lambda p: p._replace(support=np.nan), Rejection.NOT_FINITE),
    "seen in the future": (lambda p: p._replace(last_seen_ns=at(99)), Rejection.MALFORMED),
    "too many images": (lambda p: p._replace(views=p.views * 65), Rejection.OVERSIZED),
    "too many rays": (with_view(rays=np.ones((257, 10))), Rejection.OVERSIZED),
    "image from later": (with_view(stamp_ns=at(1.5)), Rejection.MALFORMED),
    "NaN origin": (with_view(origin=np.full(3, np.nan)), Rejection.NOT_FINITE),
    "indefinite pose": (with_view(pose_covariance=-np.eye(6)), Rejection.BAD_COVARIANCE),
    "unknown keypoint": (with_ray(0, 77), Rejection.UNKNOWN_KEYPOINT),
    "zero direction": (with_ray(np.s_[1:4], 0), Rejection.OUT_OF_RANGE),
    "noiseless ray": (with_ray(np.s_[4:], 0), Rejection.BAD_COVARIANCE),
}
BAD_CALLS = {
    "NaN rate": ("add_imu", ((np.nan, 0, 0), REST), Rejection.NOT_FINITE),
    "infinite force": ("add_imu", ((0, 0, 0), (0, np.inf, 0)), Rejection.NOT_FINITE),
    "huge force": ("add_imu", ((0, 0, 0), (0, 1e30, 0)), Rejection.OUT_OF_RANGE),
    "two axes": ("add_imu", ((0, 0), REST), Rejection.MALFORMED),
    "no reading": ("add_imu", (None, REST), Rejection.MALFORMED),
    "no pixels": ("add_detections", (None, None), Rejection.MALFORMED),
    "NaN pixel": ("add_detections", ([0], [[np.nan, 1]]), Rejection.NOT_FINITE),
    "huge pixel": ("add_detections", ([0], [[1e12, 1]]), Rejection.OUT_OF_RANGE),
    "unknown keypoint": ("add_detections", ([9], [[1, 1]]), Rejection.UNKNOWN_KEYPOINT),
    "uneven arrays": ("add_detections", ([0, 1], [[1, 1]]), Rejection.MALFORMED),
    "too many pixels": ("add_detections", ([0] * 257, [[1, 1]] * 257), Rejection.OVERSIZED),
    "another's image": ("add_detections", ([0], [[1, 1]], "cam1"), Rejection.UNKNOWN_CAMERA),
    "pose of no robot": ("add_robot_pose", ((0, 0, 0), (0, 0, 0, 1)), Rejection.UNKNOWN_CAMERA),
}


def assert_unharmed(estimator, reason):
    untouched = tracking()
    for each in (estimator, untouched):
        each.close(at(1.1))
    assert_array_equal(estimator.belief.mean, untouched.belief.mean)
    assert estimator.status().rejections == {reason.value: 1}
    assert estimator.status().last_rejections[reason.value]


def test_the_prior_that_is_spoilt_below_is_sound_and_matters():
    estimator, untouched = tracking(), tracking()
    assert estimator.add_prior(sound_prior()) is None
    assert estimator.add_prior(sound_prior()) is Rejection.DUPLICATE
    assert np.trace(estimator.close(at(1.05))[0].covariance) < np.trace(untouched.close(at(1.05))[0].covariance)


@pytest.mark.parametrize(("spoil", "reason"), SPOILT_PRIORS.values(), ids=SPOILT_PRIORS)
def test_a_bad_prior(spoil, reason):
    estimator = tracking()
    assert estimator.add_prior(spoil(sound_prior())) is reason
    assert_unharmed(estimator, reason)


@pytest.mark.parametrize(("method", "arguments", "reason"), BAD_CALLS.values(), ids=BAD_CALLS)
def test_bad_sensor_data(method, arguments, reason):
    estimator = tracking()
    assert getattr(estimator, method)(NOW, *arguments) is reason
    assert_unharmed(estimator, reason)


def test_only_the_sound_and_distinct_pixels_of_an_image_are_passed_on():
    estimator = tracking()
    assert estimator.add_detections(NOW, [1, 0, 1], [[5, 5], [np.nan, 5], [5, 5]]) is Rejection.NOT_FINITE
    assert estimator.share(at(1.05)).views[-1].rays[:, 0].tolist() == [1]


def test_changing_an_estimate_does_not_change_the_filter():
    estimator = tracking()
    estimate = estimator.close(at(1.05))[0]
    estimate.position[:] = np.nan
    assert np.isfinite(estimator.belief.mean).all()


@pytest.mark.parametrize(("height", "variance"), [(np.nan, 1.0), (0.0, -1e-9), (1e3, 1.0)])
def test_a_bad_observation_of_ones_own_is_passed_over(height, variance):
    estimator, untouched = tracking(), tracking()
    linearised = (np.array([height]), np.eye(15)[2:3], np.array([[variance]]))
    estimator.add_observation(SimpleNamespace(stamp_ns=at(1), linearise=lambda mean: linearised))
    assert_allclose(estimator.close(at(1.05))[0].covariance, untouched.close(at(1.05))[0].covariance, atol=1e-12)
    assert sum(estimator.status().rejections.values()) == (height != 1e3)  # an outlier is gated, not refused


def fails(mean):
    raise ZeroDivisionError


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    "linearise",
    [
        lambda mean: (np.zeros(1), np.zeros((1, 6)), np.eye(1)),
        lambda mean: (np.zeros((1, 1)), np.zeros((1, 15)), np.eye(1)),
        lambda mean: (0.0, np.zeros(15), 1.0),
        lambda mean: (np.zeros(1), np.zeros((1, 15))),
        lambda mean: None,
        fails,
    ],
)
def test_an_observation_of_the_wrong_shape_is_counted_once_and_stops_nothing(linearise, early):
    """An early one comes before there is a belief to try it on."""
    estimator, events = Estimator(recording().network, "cam0"), events_of(recording(), "cam0")
    now_s = 0 if early else 0.5
    drive(estimator, events, 0, now_s)
    verdict = estimator.add_observation(SimpleNamespace(stamp_ns=at(0.7), linearise=linearise))
    assert verdict is (None if early else Rejection.MALFORMED)
    drive(estimator, events, now_s, 1)
    assert_allclose(estimator.belief.mean, tracking().belief.mean, atol=1e-6)
    estimator.add_imu(at(0.6) + 1, (0, 0, 0), REST)  # redoes its epoch
    assert len(drive(estimator, events, 1, 1.5)[0]) == 10
    assert estimator.status().rejections == {"malformed": 1}


def test_an_unknown_rule_or_motion_is_refused():
    network = recording().network
    with pytest.raises(ValueError, match=r"fusion.rule is 'icy'; it must be one of ici,"):
        Estimator(with_fusion(recording(), rule="icy").network, "cam0")
    with pytest.raises(ValueError, match=r"target.motion is 'IMU'"):
        Estimator(replace(network, target=replace(network.target, motion="IMU")), "cam0")


def test_a_flood_fills_an_epoch_only_to_its_bound():
    estimator = tracking()
    assert sum(estimator.add_imu(NOW + tick, (0, 0, 0), REST) is None for tick in range(1000)) == 400
    assert sum(estimator.add_detections(NOW + tick, [0], [[1, 1]]) is None for tick in range(1000)) == 51
    assert list(estimator.status().rejections) == ["oversized"]


def test_networks_differ_by_what_cameras_must_share_and_not_by_their_calibration():
    network = recording().network
    assert with_camera(recording(), "cam1", position=(0, 0, 9)).network.fingerprint == network.fingerprint
    others = [
        with_fusion(recording(), rate_hz=10).network,
        replace(network, world_frame="odom"),
        replace(network, target=replace(network.target, keypoints=ONE_POINT)),
    ]
    assert network.fingerprint not in {other.fingerprint for other in others}


def test_detections_need_a_lens():
    estimator = Estimator(with_camera(recording(), "cam0", lens=None).network, "cam0")
    assert estimator.add_detections(NOW, [0], [[1, 1]]) is Rejection.NO_LENS
    estimator.set_lens(recording().network.cameras["cam0"].lens)
    assert estimator.add_detections(NOW, [0], [[1, 1]]) is None


def on_a_robot():
    mount = {"position": (1.0, 0.0, 0.5), "orientation_xyzw": (0.5, 0.5, 0.5, 0.5), "robot": PoseSource("odom")}
    return Estimator(with_camera(recording(), "cam0", **mount).network, "cam0")


def test_a_robots_pose_is_interpolated_to_the_image_and_its_covariance_reaches_the_ray():
    estimator, heading_variance = on_a_robot(), np.diag([0, 0, 0, 0, 0, 0.01])
    estimator.add_detections(at(1.03), [0], [[639.5, 479.5]])
    estimator.add_robot_pose(at(1.04), (4, 0, 0), rotations.exp(np.array([0, 0, 2 * np.pi / 3])), heading_variance)
    estimator.add_robot_pose(at(1.00), (0, 0, 0), rotations.IDENTITY, heading_variance)
    (view,) = estimator.share(at(1.05)).views
    assert_allclose(view.origin, [3, 1, 0.5], atol=1e-12)
    assert_allclose(view.rays[0, 1:4], [0, 1, 0], atol=1e-12)
    assert_allclose(view.pose_covariance, 0.01 * np.outer([-1, 0, 0, 0, 0, 1], [-1, 0, 0, 0, 0, 1]), atol=1e-12)


@pytest.mark.parametrize(
    ("pose", "reason"),
    [
        (((0, 0, 0), (0, 0, 0, 0)), Rejection.BAD_QUATERNION),
        (((0, np.nan, 0), (0, 0, 0, 1)), Rejection.NOT_FINITE),
        (((0, 0, 0), (0, 0, 0, 1), -np.eye(6)), Rejection.BAD_COVARIANCE),
        ((((0, 0), 0), (0, 0, 0, 1)), Rejection.MALFORMED),
        (((0, 0), (0, 0, 0, 1)), Rejection.MALFORMED),
    ],
)
def test_a_bad_robot_pose(pose, reason):
    assert on_a_robot().add_robot_pose(NOW, *pose) is reason


@pytest.mark.parametrize(("spacing_ns", "waiting"), [(PERIOD_NS, 21), (1, MAX_WAITING_IMAGES)])
def test_images_do_not_wait_for_a_silent_robot_for_ever(spacing_ns, waiting):
    estimator = on_a_robot()
    for count in range(300):
        estimator.close(NOW + count * spacing_ns)
        estimator.add_detections(NOW + count * spacing_ns, [0], [[1, 1]])
    assert estimator.status().rejections == {"no_camera_pose": 300 - waiting}
