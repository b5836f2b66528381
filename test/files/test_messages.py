from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.core.network import Camera, DetectionSource, Network, Tag, Target
from quat_ici_ros.core.values import Rejection
from quat_ici_ros.files.messages import DETECTION_MESSAGES, DetectionReader, UnusableMessage, lens_of, pose_of
from support import bags

STAMP_NS = 1_700_000_000_123_456_789  # more digits than a float holds
SQUARE = np.array([(10.0, 40.0), (40.0, 40.0), (40.0, 10.0), (10.0, 10.0)])
TARGET = Target(
    "drone",
    "constant_velocity",
    dict.fromkeys(range(2, 11), (0.0, 0.0, 0.0)),
    tags={7: Tag(0.1, (3, 4, 5, 6)), 9: Tag(0.1, (7, 8, 9, 10))},
)
TURN = (0.8, 0.0, 0.6, 0.0, 1.0, 0.0, -0.6, 0.0, 0.8)
P = (450.0, 0.0, 330.0, -45.0, 0.0, 452.0, 236.0, 0.0, 0.0, 0.0, 1.0, 0.0)
LENS = Lens("plumb_bob", 640, 480, 500.0, 504.0, 322.0, 242.0, (-0.2, 0.05, 0.001, -0.002, 0.01), TURN, P)


def reader(kind, **settings):
    camera = Camera("cam0", None, (0, 0, 0), (0, 0, 0, 1), detections=DetectionSource(kind, **settings))
    return DetectionReader(Network(TARGET, {"cam0": camera}), "cam0")


def read(reader, message):
    stamp_ns, keypoints, pixels = reader.read(message)
    assert stamp_ns == STAMP_NS
    assert pixels.shape == (len(keypoints), 2)
    return dict(zip(keypoints, pixels.tolist(), strict=True))


def refusal(function, message):
    with pytest.raises(UnusableMessage) as caught:
        function(message)
    return caught.value.reason, str(caught.value)


def test_detections_keep_their_keypoints_and_pixels():
    assert read(reader("detections"), bags.detections(STAMP_NS, [4, 2], [(1, 2), (3, 4)])) == {4: [1, 2], 2: [3, 4]}


@pytest.mark.parametrize(("keypoints", "u", "v"), [([2, 3], [1.0], [1.0, 2.0]), ([2], [1.0], []), ([], [1.0], [1.0])])
def test_arrays_of_unequal_length_are_malformed(keypoints, u, v):
    message = bags.message(DETECTION_MESSAGES["detections"], keypoints=keypoints, u=u, v=v)
    assert refusal(reader("detections").read, message)[0] == Rejection.MALFORMED


@pytest.mark.parametrize("kind", ["detections", "apriltag", "detection2d"])
def test_an_empty_message_is_an_image_of_nothing(kind):
    assert read(reader(kind), bags.message(DETECTION_MESSAGES[kind], header=bags.header(STAMP_NS))) == {}


def test_oversized_messages_are_refused():
    crowd = bags.tags(STAMP_NS, bags.tag(7, SQUARE))
    crowd.detections *= 5000
    assert refusal(reader("apriltag").read, crowd)[0] == Rejection.OVERSIZED
    many = bags.detections(STAMP_NS, [2] * 257, np.zeros((257, 2)))
    assert refusal(reader("detections").read, many)[0] == Rejection.OVERSIZED


def test_each_of_the_targets_tags_gives_its_four_keypoints():
    message = bags.tags(STAMP_NS, bags.tag(9, SQUARE + 100), bags.tag(1, SQUARE + 200), bags.tag(7, SQUARE))
    expected = np.r_[SQUARE, SQUARE + 100] - 0.5
    assert read(reader("apriltag"), message) == dict(zip(range(3, 11), expected.tolist(), strict=True))


@pytest.mark.parametrize("worse", [{"hamming": 1, "decision_margin": 90.0}, {"decision_margin": 20.0}])
@pytest.mark.parametrize("order", [1, -1])
def test_a_tag_seen_twice_counts_once(worse, order):
    twins = [bags.tag(7, SQUARE, decision_margin=50.0), bags.tag(7, SQUARE + 100, **worse)][::order]
    _, keypoints, pixels = reader("apriltag").read(bags.tags(STAMP_NS, *twins))
    assert (keypoints, pixels.tolist()) == ([3, 4, 5, 6], (SQUARE - 0.5).tolist())


@pytest.mark.parametrize(
    ("kind", "ours", "other", "words"),
    [
        ("apriltag", bags.tags(STAMP_NS, bags.tag(7, SQUARE)), bags.tags(STAMP_NS, bags.tag(17, SQUARE)), "[17]"),
        (
            "detection2d",
            bags.boxes(STAMP_NS, bags.box((1, 2), drone=0.5)),
            bags.boxes(STAMP_NS, bags.box((1, 2), Drone=0.5)),
            "['Drone']",
        ),
    ],
)
def test_other_objects_are_named_only_until_the_target_has_been_seen(kind, ours, other, words):
    detector = reader(kind, class_id="drone")
    reason, detail = refusal(detector.read, other)
    assert reason == Rejection.UNKNOWN_KEYPOINT
    assert words in detail
    assert read(detector, ours)
    assert read(detector, other) == {}


def test_the_best_box_of_the_wanted_class_is_the_keypoint():
    message = bags.boxes(
        STAMP_NS,
        bags.box((0, 0), drone=np.nan),
        bags.box((1, 1), drone=0.4),
        bags.box((2, 2), bird=0.9, drone=0.1),
        bags.box((3, 4), drone=0.6),
        bags.box((5, 5)),
    )
    assert read(reader("detection2d", class_id="drone", keypoint=5), message) == {5: [3, 4]}
    assert read(reader("detection2d"), message) == {2: [2, 2]}


def test_a_box_needs_no_class_unless_one_is_wanted():
    assert read(reader("detection2d"), bags.boxes(STAMP_NS, bags.box((5, 6)))) == {2: [5, 6]}


@pytest.mark.parametrize(("keypoint", "expected"), [(None, 2), (0, 0), (6, 6)])
def test_a_point_is_the_chosen_keypoint_or_the_lowest(keypoint, expected):
    assert read(reader("point", keypoint=keypoint), bags.point(STAMP_NS, (12.5, 7.0, 99.0))) == {expected: [12.5, 7]}


@pytest.mark.parametrize("kind", ["pose", "pose_with_covariance", "odometry"])
def test_poses_of_every_type(kind):
    covariance = np.arange(36.0).reshape(6, 6)
    pose = pose_of(bags.pose(kind, STAMP_NS, (1, 2, 3), (0.1, 0.5, 0.7, 0.5), covariance))
    assert pose[:2] == ((1, 2, 3), (0.1, 0.5, 0.7, 0.5))
    assert pose.covariance is None if kind == "pose" else np.array_equal(pose.covariance, covariance)
    assert pose_of(bags.pose(kind, STAMP_NS, (1, 2, 3), (0, 0, 0, 1), np.zeros(36))).covariance is None


def test_camera_info_gives_the_raw_and_the_rectified_lens():
    lens = lens_of(bags.camera_info(LENS))
    assert lens == LENS
    # Along the rectified axis, a point lands on P's principal point, whatever the stereo baseline in P.
    assert lens.rectified().project(np.array([TURN[6:]])) == pytest.approx(np.array([[330, 236]]))


def test_r_and_p_left_at_zero_mean_that_rectifying_keeps_k():
    rectified = lens_of(bags.camera_info(LENS, r=None, p=None)).rectified()
    assert rectified.project(np.array([[0.2, 0.1, 1.0]])) == pytest.approx(np.array([[422, 292.4]]))


def test_a_region_of_interest_is_cropped_and_then_binned():
    roi = {"x_offset": 100, "y_offset": 60, "width": 400, "height": 300}
    lens = lens_of(bags.camera_info(LENS, binning_x=2, binning_y=4, roi=roi))
    points = np.array([[0.1, -0.2, 1.0], [-0.3, 0.1, 2.0]])
    assert (lens.width, lens.height) == (200, 75)
    for small, full in ((lens, LENS), (lens.rectified(), LENS.rectified())):
        # The first binned pixel joins the columns 100 and 101 and the rows 60 to 63.
        assert small.project(points) == pytest.approx((full.project(points) - (100.5, 61.5)) / (2, 4))


@pytest.mark.parametrize("d", [[], [0.0] * 5])
def test_with_no_distortion_rectified_pixels_are_raw_ones_as_image_proc_passes_them_on(d):
    rectified = lens_of(bags.camera_info(LENS, d=d)).rectified()
    assert rectified.project(np.array([[0.2, 0.1, 1.0]])) == pytest.approx(np.array([[422, 292.4]]))


def test_isaac_ros_corners_run_clockwise_from_the_top_left():
    """These are of its own test's tag, whose pose there is turned by 180° in the image."""
    corners = [{"x": x, "y": y} for x, y in ((1044, 665), (808, 665), (808, 429), (1044, 429))]
    tags = [{"family": "tag36h11", "id": number, "corners": corners} for number in (99, 7)]
    sent = bags.message(DETECTION_MESSAGES["isaac_apriltag"], header=bags.header(STAMP_NS), detections=tags)
    message = bags.layouts.decoder(sent.__msgtype__)(bags.serialised(sent))
    _, keypoints, pixels = reader("isaac_apriltag").read(message)
    assert keypoints == list(TARGET.tags[7].keypoints)
    assert (pixels + 0.5).tolist() == [[1044, 429], [808, 429], [808, 665], [1044, 665]]


@pytest.mark.parametrize(
    ("model", "d", "expected_model", "expected"),
    [
        ("", [], "plumb_bob", ()),
        ("plumb_bob", [0.1, 0.2, 0.3, 0.4], "plumb_bob", (0.1, 0.2, 0.3, 0.4)),
        ("plumb_bob", [0.1] * 5 + [0.0] * 3, "plumb_bob", (0.1,) * 5),
        ("plumb_bob", [0.1] * 8, "rational_polynomial", (0.1,) * 8),
        ("rational_polynomial", [0.1] * 8 + [0.0] * 6, "rational_polynomial", (0.1,) * 8),
        ("equidistant", [0.1] * 4 + [0.0], "equidistant", (0.1,) * 4),
        ("equidistant", [0.0] * 4, "equidistant", (0.0,) * 4),
    ],
)
def test_distortion_as_drivers_send_it(model, d, expected_model, expected):
    lens = lens_of(bags.camera_info(LENS, distortion_model=model, d=d))
    assert lens == replace(LENS, model=expected_model, distortion=expected)


@pytest.mark.parametrize(
    ("changes", "reason", "words"),
    [
        ({"k": None, "r": None, "p": None, "d": []}, Rejection.MALFORMED, "uncalibrated"),
        ({"distortion_model": "double_sphere"}, Rejection.MALFORMED, "'double_sphere'"),
        ({"distortion_model": "fov", "d": [0.0]}, Rejection.MALFORMED, "'fov'"),
        ({"distortion_model": ""}, Rejection.MALFORMED, "distortion model ''"),
        ({"distortion_model": "rational_polynomial", "d": [0.1] * 14}, Rejection.MALFORMED, "14"),
        ({"distortion_model": "equidistant"}, Rejection.MALFORMED, "equidistant has 4"),
        ({"d": [np.nan] * 5}, Rejection.NOT_FINITE, "NaN"),
        ({"k": [500, 0, 320, 0, 0, 240, 0, 0, 1]}, Rejection.OUT_OF_RANGE, "focal"),
        ({"p": [0.0] * 10 + [1.0, 0.0]}, Rejection.OUT_OF_RANGE, "focal"),
        ({"r": [1, 0, 0, 0, 1, 0, 0, 0, -1]}, Rejection.MALFORMED, "rotation"),
        ({"r": [1e300] * 9}, Rejection.MALFORMED, "rotation"),
        ({"width": 0}, Rejection.OUT_OF_RANGE, "0 by 480"),
        ({"binning_y": 1000}, Rejection.OUT_OF_RANGE, "640 by 0"),
    ],
)
def test_a_lens_that_would_be_misread_is_refused(changes, reason, words):
    found_reason, detail = refusal(lens_of, bags.camera_info(LENS, **changes))
    assert found_reason == reason
    assert words in detail
