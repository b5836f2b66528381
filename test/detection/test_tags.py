"""Each library's corner order and pixel origin, against images that the package had no hand in."""

import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.lens import Lens
from quat_ici_ros.detection.finder import Finder
from quat_ici_ros.detection.libraries import open_library
from quat_ici_ros.detection.picture import Picture
from support.pictures import CORNERS, UPRIGHT, cv2, pasted, swarm_of


@pytest.fixture(params=["apriltag", "opencv"])
def library(request):
    if request.param == "apriltag":
        pytest.importorskip("pyapriltags", reason="needs the AprilTag library")
    return request.param


def find(image, *arguments, **options):
    return Finder(swarm_of(*arguments, **options), "cam0").find(Picture(image))


@pytest.mark.parametrize("turns", range(4))
def test_corners_follow_the_tag_and_lie_between_pixels(library, turns):
    image, corners = pasted(np.rot90(UPRIGHT, turns))
    keypoints, pixels = find(image, tags={0: "36h11"}, library=library)
    assert keypoints == [0, 1, 2, 3]
    assert pixels == pytest.approx(np.roll(corners, -turns, axis=0), abs=0.02)


def test_a_library_alone_is_within_a_pixel_and_draws_the_published_tag(library):
    image, corners = pasted()
    opened = open_library("36h11", [0], library)
    ((tag_id, rough),) = opened.find(image)
    assert tag_id == 0
    assert rough == pytest.approx(corners, abs=0.15 if library == "apriltag" else 0.6)
    assert np.array_equal(opened.pattern(0), UPRIGHT)


@pytest.mark.parametrize("family", ["25h9", "16h5"])
def test_what_one_library_draws_the_other_finds_the_same_way_up(library, family):
    pytest.importorskip("pyapriltags", reason="needs the AprilTag library")
    image, corners = pasted(open_library(family, [9], {"apriltag": "opencv", "opencv": "apriltag"}[library]).pattern(9))
    assert find(image, tags={9: family}, library=library)[1] == pytest.approx(corners, abs=0.02)


def test_a_tag_that_is_white_inside_its_edge():
    pytest.importorskip("pyapriltags", reason="needs the AprilTag library")
    image, corners = pasted(open_library("standard41h12", [3]).pattern(3), margin=2)
    assert find(image, tags={3: "standard41h12"})[1] == pytest.approx(corners, abs=0.02)


@pytest.mark.parametrize(
    ("family", "name", "tag_id", "cells"),
    [("aruco_4x4", "4X4_50", 23, 6), ("aruco_6x6", "6X6_1000", 180, 8), ("aruco_original", "ARUCO_ORIGINAL", 582, 7)],
)
def test_an_aruco_marker_is_upright_as_opencv_draws_it(family, name, tag_id, cells):
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    white = draw(cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}")), tag_id, cells) > 0
    image, corners = pasted(np.pad(white, 1, constant_values=True))
    assert find(image, tags={tag_id: family})[1] == pytest.approx(corners, abs=0.02)


def test_other_ids_and_families_are_passed_over_and_a_copy_is_not(library):
    image, first = pasted(left=10)
    _, second = pasted(left=90, image=image)
    pasted(open_library("36h11", [5]).pattern(5), left=170, image=image)
    pasted(open_library("25h9", [0]).pattern(0), left=250, image=image)
    keypoints, pixels = find(image, tags={0: "36h11", 1: "25h9"}, library=library)
    assert keypoints == [0, 1, 2, 3] * 2
    assert sorted(pixels[::4, 0]) == pytest.approx([first[0, 0], second[0, 0]], abs=0.02)


@pytest.mark.parametrize(("model", "distortion"), [("plumb_bob", (-0.3, 0.08, 0, 0)), ("equidistant", (0.02, 0, 0, 0))])
@pytest.mark.parametrize(("size", "tolerance"), [(0.12, 0.25), (0.4, 0.1)])
def test_edges_that_the_lens_bends(library, model, distortion, size, tolerance):
    from support import tags

    lens = Lens(model, 480, 360, 400.0, 400.0, 241.0, 178.0, distortion)
    turn, centre = Rotation.from_euler("xyz", (200, 15, 20), degrees=True), np.array([0.22, 0.06, 1.0])
    image = cv2.GaussianBlur(tags.render(lens, [(7, size, tags.pose_matrix(centre, turn.as_quat()))]), (0, 0), 0.7)
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    project = (cv2.fisheye if lens.is_fisheye else cv2).projectPoints
    points = (centre + turn.apply(size * CORNERS))[:, None]
    truth = project(points, np.zeros(3), np.zeros(3), matrix, np.array(distortion, float))[0].reshape(4, 2)
    assert find(image, lens, {7: "36h11"}, library=library)[1] == pytest.approx(truth, abs=tolerance)
    if size > 0.2:  # which straight lines miss
        assert np.abs(open_library("36h11", [7], library).find(image)[0][1] - truth).max() > 4 * tolerance


def test_either_library_is_enough_and_a_missing_one_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyapriltags", None)
    assert open_library("36h11", [0]).name == "opencv"
    with pytest.raises(InputError, match=r"venv.*pip install pyapriltags"):
        open_library("standard41h12", [0])
    with pytest.raises(InputError, match="apriltag does not know the family aruco_4x4"):
        open_library("aruco_4x4", [0], "apriltag")
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(InputError, match=r"apt install python3-opencv.*pip install pyapriltags"):
        open_library("36h11", [0])
    assert Finder(swarm_of(), "cam0").libraries == {}  # lights need neither
