from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.files.lenses import LensFile
from support.sample_files import SAVED_AS, SHARED, refusal

K = [500.5, 0.0, 320.25, 0.0, 501.5, 240.75, 0.0, 0.0, 1.0]
D = [-0.2, 0.05, 0.001, -0.002]
LENS = Lens("plumb_bob", 640, 480, 500.5, 501.5, 320.25, 240.75, tuple(D))
FISHEYE = replace(LENS, model="equidistant")
ROS = f"""image_width: 640
image_height: 480
camera_matrix: {{rows: 3, cols: 3, data: {K}}}
distortion_model: plumb_bob
distortion_coefficients: {{data: {D}}}
"""
MESSAGE = f"height: 480\nwidth: 640\ndistortion_model: plumb_bob\nd: {D}\nk: {K}\nr: {[0] * 9}\nbinning_x: 0\n---\n"
KALIBR = f"""%YAML:1.0
cam0:
  camera_model: pinhole
  intrinsics: [500.5, 501.5, 320.25, 240.75]
  distortion_model: radtan
  distortion_coeffs: {D}
  resolution: [640, 480]
"""
TOML = f"""[cam_0]
name = "A"
size = [ 640.0, 480.0,]
matrix = {[K[:3], K[3:6], K[6:]]}
distortions = {D}
[metadata]
error = 0.1
"""
XML = f"""<?xml version="1.0" encoding="UTF-8"?>
<opencv_storage>
<image_Width>640</image_Width><image_Height>480</image_Height><flagValue>0</flagValue>
<Camera_Matrix type_id="opencv-matrix"><rows>3</rows><cols>3</cols><data>{" ".join(map(str, K))}</data></Camera_Matrix>
<Distortion_Coefficients><rows>4</rows><cols>1</cols><data>{" ".join(map(str, D))}</data></Distortion_Coefficients>
</opencv_storage>
"""
TEXTS = {"ros": ROS, "message": MESSAGE, "kalibr": KALIBR, "toml": TOML, "xml": XML}


def first_lens(path):
    file = LensFile.read(path)
    return file.lens(next(iter(file.cameras)))


@pytest.fixture
def read(tmp_path):
    def from_content(content):
        (tmp_path / "lens").write_bytes(content if isinstance(content, bytes) else content.encode())
        return first_lens(tmp_path / "lens")

    return from_content


@pytest.mark.parametrize("tool", TEXTS)
def test_each_format_however_it_was_saved(read, tool):
    assert read(TEXTS[tool]) == LENS
    for save in SAVED_AS.values():
        assert read(save(TEXTS[tool])) == LENS


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@pytest.mark.parametrize("case", [str, str.upper])
@pytest.mark.parametrize("fisheye", [0, 1])
def test_what_opencv_itself_writes(tmp_path, suffix, case, fisheye):
    cv2 = pytest.importorskip("cv2", reason="OpenCV writes the file")
    storage = cv2.FileStorage(str(tmp_path / f"camera.{suffix}"), cv2.FILE_STORAGE_WRITE)
    entries = {
        "calibration_time": "Mon 12:30:00",
        "image_width": 640,
        "image_height": 480,
        "fisheye_model": fisheye,
        "camera_matrix": np.reshape(K, (3, 3)),
        "distortion_coefficients": np.reshape(D, (4, 1)),
        "image_points": np.full((3, 20, 2), np.nan, np.float32),
    }
    for key, value in entries.items():
        storage.write(case(key), value)
    storage.release()
    assert first_lens(tmp_path / f"camera.{suffix}") == (FISHEYE if fisheye else LENS)


@pytest.mark.parametrize(
    ("tool", "old", "new", "expected"),
    [
        ("ros", "plumb_bob", "equidistant", FISHEYE),
        ("kalibr", "radtan", "equidistant", FISHEYE),
        ("toml", "[metadata]", "fisheye = true\n[metadata]", FISHEYE),
        ("kalibr", f"radtan\n  distortion_coeffs: {D}", "none\n  distortion_coeffs: []", replace(LENS, distortion=())),
        ("ros", "0.001", "1e-3", LENS),
        ("ros", "{data: [-0.2", "{rows: 1, cols: 5, data: [-0.2", LENS),
        ("ros", "image_width", "p1: 0.001\nP1: []\nimage_width", LENS),
        ("ros", "distortion_model: plumb_bob", "camera_model: pinhole\nfisheye: true", FISHEYE),
        ("ros", "500.5, 0.0", "500.5, 1e-9", LENS),
        ("ros", "image_width: 640\nimage_height: 480", "cameraResolution: [640, 480]", LENS),
        ("xml", "-0.2 0.05", "-0,2 0,05", LENS),
        ("ros", "-0.002]", f"-0.002, 0.1{', 0' * 9}]", replace(LENS, distortion=(*D, 0.1))),
        (
            "ros",
            "-0.002]",
            "-0.002, 1, 2, 3, 4]",
            replace(LENS, model="rational_polynomial", distortion=(*D, 1, 2, 3, 4)),
        ),
    ],
)
def test_models_and_spellings(read, tool, old, new, expected):
    assert old in TEXTS[tool]
    assert read(TEXTS[tool].replace(old, new)) == expected


@pytest.mark.parametrize(
    ("tool", "old", "new", "expected"),
    [
        ("kalibr", "pinhole", "omni", "camera model 'omni' is not supported"),
        ("kalibr", "pinhole", "ds", "camera model 'ds' is not supported"),
        ("kalibr", "radtan", "fov", "distortion model 'fov' is not supported"),
        ("kalibr", "[500.5,", "[1.1, 500.5,", "expected 4 numbers"),
        ("ros", "plumb_bob", "inverse_brown_conrady", "'inverse_brown_conrady' is not supported"),
        ("ros", "-0.002]", f"-0.002{', 0' * 4}, 0.1, 0, 0, 0]", "thin prism model is not supported"),
        ("ros", "-0.002]", f"-0.002{', 0' * 9}, 0.1]", "tilted sensor model is not supported"),
        ("ros", "-0.002]", "-0.002, 0.1, 0.1]", "found 6 coefficients"),
        ("ros", "500.5, 0.0", "500.5, 2.0", "a skew of 2 is not supported"),
        ("ros", "500.5", "0", "uncalibrated"),
        ("ros", "500.5", ".nan", "not finite"),
        ("ros", "500.5", "500,5", "expected 9 numbers, found 10"),
        ("ros", "{data: [-0.2", "{rows: 1, cols: 4, data: [-0,2", "points before decimals"),
        ("kalibr", "0.05", "0,05", "points before decimals"),
        ("ros", "image_width", "camera_model: omni\nimage_width", "'omni' is not supported"),
        ("ros", str(K), str(np.reshape(K, (3, 3)).T.tolist()), "transpose"),
        ("ros", "distortion_model: plumb_bob\n", "", "may be a fisheye's or a pinhole's"),
        ("ros", "image_width: 640\n", "", "the image's size is missing"),
        ("ros", "camera_matrix", "lens_matrix", "not a lens file"),
        ("message", "binning_x: 0", "binning_x: 2", "binning"),
        ("message", "binning_x: 0", "roi: {x_offset: 100}", "region of interest"),
        ("xml", "<flagValue>0</flagValue>", "<xi>1.2</xi>", "omnidirectional"),
        ("xml", "<flagValue>0</flagValue>", "<image_Width>1</image_Width>", ":3: image_Width: duplicate key"),
        ("xml", "</opencv_storage>", "", "not valid XML"),
        ("xml", "<opencv_storage>", '<!DOCTYPE a [<!ENTITY b "c">]><opencv_storage>', "DOCTYPE"),
        ("toml", "640.0", "640.5", "whole number"),
        ("toml", "error = 0.1", "error = ", "line 7"),
        pytest.param("xml", "<flagValue>", "<a>" * 10_000, "limit of 32 levels", id="deep xml"),
        pytest.param("toml", "0.1\n", "[" * 10_000, "limit of 32 levels", id="deep toml"),
        pytest.param("toml", "error", "a." * 100_000 + "a", "limit of 32 levels", id="long dotted key"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused_by_name(read, tool, old, new, expected):
    assert old in TEXTS[tool]
    assert expected in refusal(read, TEXTS[tool].replace(old, new))


def test_a_rectified_lens_comes_from_the_projection_matrix(read):
    lens = read(f"{ROS}projection_matrix: {{data: [400, 0, 300, -40, 0, 410, 250, 0, 0, 0, 1, 0]}}\n").rectified()
    assert (lens.fx, lens.fy, lens.cx, lens.cy, lens.distortion) == (400, 410, 300, 250, ())


def test_an_unsupported_camera_does_not_spoil_its_neighbour(tmp_path):
    (tmp_path / "chain.yaml").write_text(f"{KALIBR}cam1: {{camera_model: eucm}}\n")
    assert first_lens(tmp_path / "chain.yaml") == LENS


@pytest.mark.skipif(not (SHARED / "calibrations").is_dir(), reason="../shared/calibrations is absent")
def test_files_that_real_tools_wrote():
    expected = {
        "kalibr_equidistant_stereo_uzhfpv.yaml": ("equidistant", 640, 278, 4),
        "kalibr_radtan_stereo.yaml": ("plumb_bob", 320, 134, 4),
        "pose2sim_qualisys.toml": ("plumb_bob", 1088, 1681, 4),
        "ros_equidistant_rovio.yaml": ("equidistant", 752, 470, 4),
        "ros_plumb_bob_multiline_oak.yaml": ("plumb_bob", 1280, 801, 5),
        "ros_plumb_bob_ost.yaml": ("plumb_bob", 640, 845, 5),
        "ros_rational_tier4.yaml": ("rational_polynomial", 2880, 1519, 8),
    }
    for name, figures in expected.items():
        lens = first_lens(SHARED / "calibrations" / name)
        assert (lens.model, lens.width, int(lens.fx), len(lens.distortion)) == figures
    assert "'omni'" in refusal(first_lens, SHARED / "calibrations/kalibr_omni_4cam.yaml")
