import math
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from support.sample_files import SAVED_AS, VERSION_1, copy_sample, edit, refusal

CLEAN = read_network(VERSION_1 / "network.yaml")
TARGET = "target: {name: ball, motion: constant_velocity, keypoints: {0: [0, 0, 0]}}\n"


@pytest.fixture
def path(tmp_path):
    return copy_sample(tmp_path) / "network.yaml"


@pytest.mark.parametrize("form", SAVED_AS)
def test_however_it_was_saved(path, form):
    path.write_bytes(SAVED_AS[form](path.read_text()))
    assert read_network(path) == CLEAN


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# Every", "%YAML:1.0\n---\n# Every"),
        ("rate_hz: 25", "Rate_Hz: 2.5E1"),
        ("rate_hz: 25", "rate_hz: 025"),
        ("rate_hz: 25", "rate_hz: '25'"),
        ("rule: ci", "rule: CI"),
        ("gravity: 9.8", "gravity: 9,8"),
        ("gravity: 9.8", "gravity:\xa09.8"),
        ("-0.004", "−4e-3"),
        ("surveyed: true", "surveyed: Yes"),
        ("    0: [0.1,", '    "0": [.1,'),
        ("lenses/pair.yaml", r"lenses\pair.yaml"),
        ("[west]", "[west, rover, west]"),
        ("version: 1\n", ""),
        ("neighbours: all", "neighbours: all\n    range: null\n---"),
    ],
)
def test_however_it_was_typed(path, old, new):
    assert read_network(edit(path, old, new)) == CLEAN


def test_a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value(path):
    text = path.read_text()
    path.write_bytes(f"# Küche\n{text}".encode("cp1252"))
    assert read_network(path) == CLEAN
    path.write_bytes(text.replace("class_id: drone", "class_id: Möwe").encode("cp1252"))
    assert "Save the file as UTF-8" in refusal(read_network, path)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("range: 8", "rnage: 8", ":36: cameras.west.rnage: unknown key 'rnage'. Did you mean 'range'?"),
        ("orientation_xyzw", "orientation", "'orientation_xyzw' or 'orientation_rpy_deg'"),
        ("range: 8", "range: 8\n    range: 9", ":37: cameras.west.range: duplicate key 'range', first on line 36"),
        ("range: 8", "range: 8\n    Range: 9", "duplicate key"),
        ("  east:", "  west:", ":38: cameras.west: duplicate key"),
        ("  east:", "  West:", "only letter case"),
        ("    0: [0.1,", "    00: [0, 0, 0]\n    0: [0.1,", "duplicate id 0"),
        ("[-0.5, 0.5, -0.5, 0.5]", "[0, 0, 0, 0]", ":34: cameras.west.orientation_xyzw: a zero quaternion"),
        ("range: 8", "orientation_rpy_deg: [0, 0, 0]", "'orientation_xyzw' is given too"),
        ("[-3, 0, 2]", "[-3, .nan, 2]", ":33: cameras.west.position: '.nan' is not finite"),
        ("[-3, 0, 2]", "[-3, 1e999, 2]", "not finite"),
        ("[-3, 0, 2]", "[-3,5, 0, 2]", "expected 3 numbers, found 4"),
        ("[-3, 0, 2]", "[-3, true, 2]", "Write a number"),
        ("    position: [3, 0, 2]\n", "", "quat-ici calibrate"),
        ("range: 8", "range: 8 m", "a number with no unit"),
        ("range: 8", "range: 1,500", "ambiguous"),
        ("range: 8", "range:", "found no value"),
        ("    range: 8", "\trange: 8", ":36: not valid YAML"),
        ("    range: 8", "  range: 8\n  other:", "Indent it under its camera"),
        ("rate_hz: 25", "rate_hz:25", "space after the colon"),
        ("rate_hz: 25", "rate_hz: 0", "fusion.rate_hz: 0 is out of range. Give a value from 0.1 to 1000 Hz."),
        ("pixel_sigma: 1.5", "pixel_sigma: -1", "out of range"),
        ("rule: ci", "rule: icy", "ici_batch"),
        ("[west]", "[wets]", "unknown neighbour 'wets': no such camera. Did you mean 'west'?"),
        ("{nearest: 1}", "{nearest: 0}", "whole number from 1"),
        ("{nearest: 1}", "west", "write `all`"),
        ("lenses/pair.yaml", "lenses/none.yaml", "lenses/none.yaml does not exist"),
        ("lenses/pair.yaml", "lenses", "this is a folder"),
        ("lenses/pair.yaml", "package://lab/pair.yaml", "is a URL"),
        ("    calibration_camera: cam1\n", "", "one of: cam0, cam1"),
        ("calibration_camera: cam1", "calibration_camera: cam7", "has no camera 'cam7'"),
        ("neighbours: all", "calibration: lenses/pair.yaml", "Keep one of them"),
        ("version: 1", "hologram: 1\nversion: 2", "version 2 is newer"),
        ("  spare:", "  ../spare:", "not a valid ROS name"),
        ("  spare:", "  /tmp/spare:", "not a valid ROS name"),
        ("  spare:", "  2nd-floor:", "as in 'cam2nd_floor'"),
        ("  spare:", '  "\\e[2J":', r"cameras.\x1b[2J"),
        ("  spare:", "  central:", "Choose another"),
        ("name: quad", "name: my quad", "not a valid ROS name"),
        ("west/tags", "west//tags", "not a valid ROS topic"),
        ("world_frame: lab", "world_frame: /lab", "leading slash"),
        (", pixels: rectified", "", "'pixels' is missing"),
        ("keypoint: 0", "keypoint: 7", "no keypoint 7"),
        ("type: detection2d", "type: point", "only the type 'detection2d' has classes"),
        ("[10, 11, 12, 13]", "[10, 11, 12, 0]", "keypoint id 0 is taken"),
        ("    0: [0.1,", "    1013: [0.1,", "keypoint id 1013 is taken"),
        ("    gyroscope_noise_density: 1e-3\n", "", "'gyroscope_noise_density' is missing"),
        ("*usual", "*unusual", "has no finished anchor"),
        ("range: 8", "range: &loop [*loop]", "has no finished anchor"),
        ("range: 8", "range: !!python/object/apply:os.getpid []", "found a list"),
        ("cameras:", "---\ncameras:", "a second document"),
    ],
)
def test_a_fault_is_named_with_its_place(path, old, new, expected):
    message = refusal(read_network, edit(path, old, new))
    assert expected in message
    assert message.startswith(str(path.parent))


def bomb(level):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {level.replace('@', f'*a{n}')}\n" for n in range(60))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        pytest.param(b"", "empty", id="empty"),
        pytest.param(b"- a\n", "not a network file", id="list"),
        pytest.param((VERSION_1 / "lenses/pair.yaml").read_bytes(), "quat-ici init", id="lens file"),
        pytest.param(bytes(4096), "not a text file", id="binary"),
        pytest.param("a: b".encode("utf-16")[:-1], "cut short", id="half a character"),
        pytest.param(b"#" * (9 << 20), "limit of 8 MiB", id="large"),
        pytest.param(b"a: " + b"[" * 1_000_000, "limit of 32 levels", id="deep"),
        pytest.param(bomb("[@, @, @, @, @, @, @, @]").encode(), "limit of 300000 values", id="alias bomb"),
        pytest.param(bomb("{<<: [@, @, @, @, @, @]}").encode(), "limit of 300000 values", id="merge bomb"),
        pytest.param(bomb("[@]").encode(), "limit of 32 levels", id="deep by aliases"),
    ],
)
def test_what_is_no_network_file_or_past_a_limit(tmp_path, content, expected):
    (tmp_path / "network.yaml").write_bytes(content)
    assert expected in refusal(read_network, tmp_path / "network.yaml")


def test_random_damage_raises_nothing_but_input_errors(path):
    text, generator, refused = path.read_text(), random.Random(1), 0
    for _ in range(150):
        at = generator.randrange(len(text))
        junk = generator.choice(["", "[", "}", ": ", "\n", "- ", "*usual", "~", "'", "\0", "1e400", "? ", "<<: "])
        path.write_text(text[:at] + junk + text[at + generator.randrange(12) :])
        try:
            read_network(path)
        except InputError:
            refused += 1
    assert refused > 100


def test_names_that_old_yaml_takes_for_booleans(path):
    assert "no" in read_network(edit(path, "  spare:", "  no:")).cameras


def test_roll_pitch_and_yaw_turn_about_fixed_axes(path):
    camera = read_network(edit(path, "[-90, 0, 90]", "[20, -50, 130]")).cameras["east"]
    expected = Rotation.from_euler("xyz", [20, -50, 130], degrees=True)
    assert (Rotation.from_quat(camera.orientation_xyzw) * expected.inv()).magnitude() < 1e-12


def test_a_quaternion_far_from_unit_length_is_normalised_with_a_notice(path, caplog):
    assert read_network(edit(path, "[-0.5, 0.5, -0.5, 0.5]", "[-1, 1, -1, 1]")) == CLEAN
    assert "length is 2" in caplog.text


def test_poses_may_be_left_for_calibration(path):
    edit(edit(path, "    position: [3, 0, 2]\n", ""), "[-0.5, 0.5, -0.5, 0.5]", "[0, 0, 0, 0]")
    cameras = read_network(path, poses_required=False).cameras
    assert np.isnan([*cameras["east"].position, *cameras["west"].orientation_xyzw]).all()
    assert "surveyed" in refusal(read_network, edit(path, "    position: [-3, 0, 2]\n", ""), False)


def test_nearest_neighbours_on_a_large_ring(tmp_path):
    lines = [TARGET, "neighbours: {nearest: 4}\ncameras:\n"]
    for number in range(300):
        x, y = 50 * math.cos(number * math.tau / 300), 50 * math.sin(number * math.tau / 300)
        lines.append(
            f"  c{number}: {{camera_info_topic: i, position: [{x}, {y}, 2], orientation_xyzw: [0, 0, 0, 1]}}\n"
        )
    (tmp_path / "ring.yaml").write_text("".join(lines))
    for number, camera in enumerate(read_network(tmp_path / "ring.yaml").cameras.values()):
        assert set(camera.neighbours) == {f"c{(number + step) % 300}" for step in (-2, -1, 1, 2)}


def test_reading_imports_nothing_heavy():
    script = (
        "import sys; from quat_ici_ros.files.network.reader import read_network; read_network(sys.argv[1]);"
        "print(sorted({'scipy', 'rich', 'rosbags', 'matplotlib'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, config_dir() / "network.yaml"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"
