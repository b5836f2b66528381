"""Looking only where the target is, and what keeps that from hiding it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.corrections import NO_CORRECTIONS, CameraCorrection, Corrections
from quat_ici_ros.core.network import PoseSource
from quat_ici_ros.core.values import Estimate
from quat_ici_ros.detection.finder import SWEEP_WHILE_TRACKING, Finder, UnusableImage
from quat_ici_ros.detection.picture import Box, Picture
from quat_ici_ros.detection.windows import Lookout, Outlook, Window
from quat_ici_ros.evaluation.benchmark.detection import on_simulated_images
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_swarm
from support.pictures import FLAT, pasted, swarm_of

TRACKED = frozenset(["board"])
FACING = (1, 0, 0, 0)  # the camera, which looks along the world's z


@pytest.fixture
def finder():
    return Finder(swarm_of(tags={0: "36h11"}), "cam0")


def boxes(position, orientation=FACING, sigma=0.001, corrections=NO_CORRECTIONS, robot=None, stamp_ns=0):
    swarm, covariance = swarm_of(tags={0: "36h11"}), sigma**2 * np.eye(6)
    estimate = Estimate(0, np.array([*position, *orientation, 1.0, 0, 0]), covariance, covariance)
    estimator = SimpleNamespace(swarm=swarm, corrections=corrections, predict=lambda *_: estimate)
    lookout = Lookout(estimator, replace(swarm.cameras["cam0"], robot=robot and PoseSource("odom")))
    if robot:
        lookout.note_robot_pose(0, *robot)
    return [window.box.within(Box(0, 0, 320, 240)) for window in lookout.outlook(stamp_ns, FLAT).windows]


def middle(box):
    return pytest.approx(((box.left + box.right - 1) / 2, (box.top + box.bottom - 1) / 2), abs=1)


def test_a_window_lies_round_the_prediction_and_grows_with_its_doubt():
    (sure,), (unsure,) = boxes((0.2, -0.1, 1)), boxes((0.2, -0.1, 1), sigma=0.01)
    assert middle(sure) == (219.5, 89.5)
    assert 30 * 10 / 8 < sure.right - sure.left < 64 < unsure.right - unsure.left
    assert boxes((0.2, -0.1, 1), sigma=1.0) == [(0, 0, 320, 240)]
    assert middle(*boxes((0.2, -0.1, 1), stamp_ns=-50_000_000)) == (204.5, 89.5)  # an image older than the estimate


def test_no_window_for_what_cannot_be_seen():
    assert boxes((0, 0, -1), (0, 0, 0, 1)) == boxes((0, 0, 1), (0, 0, 0, 1)) == []
    assert [box.area for box in boxes((2, 0, 1))] == [0]


def test_a_window_follows_the_robot_and_what_has_been_learnt():
    quarter_turn = Rotation.from_euler("z", 90, degrees=True).as_quat()
    assert middle(*boxes((1, 0.2, 1), robot=((1, 0, 0), quarter_turn))) == (219.5, 119.5)
    learnt = Corrections(0, {"cam0": CameraCorrection(shift=(0.1, 0, 0))})
    assert middle(*boxes((0.2, 0, 1), corrections=learnt)) == (189.5, 119.5)


@pytest.mark.parametrize("cell", [4, 16])
def test_a_window_finds_what_the_whole_image_does(finder, cell):
    image, corners = pasted(cell=cell)
    window = Window(Box(90, 50, 111 + 10 * cell, 71 + 10 * cell), cell, 0)
    assert finder.find(Picture(image), Outlook((window,), TRACKED))[1] == pytest.approx(corners, abs=0.02)
    assert finder.sweeps == 0


def test_a_wrong_prediction_hides_a_tag_only_until_the_next_sweep(finder):
    """As after a knock: the estimator must get the detections that show it."""
    wrong = Outlook((Window(Box(240, 160, 320, 240), 6, 0),), TRACKED)
    seen = [bool(finder.find(Picture(pasted(left=10 + step)[0]), wrong)[0]) for step in range(80)]
    assert seen == [False] * (SWEEP_WHILE_TRACKING - 1) + [True] * (81 - SWEEP_WHILE_TRACKING)
    assert finder.sweeps == 1


def test_a_copy_in_view_does_not_keep_the_eye_from_the_predicted_tag(finder):
    image, _ = pasted(left=10, cell=4)
    finder.find(Picture(image), Outlook())
    pasted(left=200, image=image)
    assert len(finder.find(Picture(image), Outlook((Window(Box(150, 0, 320, 240), 6, 0),), TRACKED))[0]) == 8


def test_every_image_is_searched_whole_until_something_is_seen_or_tracked(finder):
    empty = Picture(np.full((240, 320), 120, np.uint8))
    for picture in (empty, empty, *[Picture(pasted()[0])] * 3):
        finder.find(picture, Outlook())
    assert finder.sweeps == 3


@pytest.mark.parametrize(("shape", "settings"), [((480, 640), {"cameras.cam0.image_scale": 2}), ((180, 320), {})])
def test_an_image_of_another_size_is_a_finding(finder, shape, settings):
    with pytest.raises(UnusableImage) as caught:
        finder.find(Picture(np.zeros(shape, np.uint8)))
    assert (caught.value.finding.code, caught.value.finding.settings) == ("image_size", settings)


def test_the_network_guides_its_cameras_to_all_that_whole_images_show():
    result = on_simulated_images(read_swarm(config_dir() / "tags.yaml"), 1.2, seed=3)
    assert result.both_found == result.whole_found > 30
    assert result.ours_s < result.whole_s
