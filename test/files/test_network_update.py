from dataclasses import replace

import numpy as np
import pytest
import yaml

from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.network.update import flow_text, write_updated_network
from support.sample_files import copy_sample, edit

UPDATE = {"position": (3.5, 0.25, 2.0), "orientation_xyzw": (0.0, 0.6, 0.0, 0.8), "time_offset": 1e-05, "range": 9.0}
START = "target: {name: ball, motion: constant_velocity, keypoints: {0: [0, 0, 0]}}\ncameras:\n"


@pytest.fixture
def path(tmp_path):
    return copy_sample(tmp_path) / "network.yaml"


def updated(network, name):
    return replace(network, cameras={**network.cameras, name: replace(network.cameras[name], **UPDATE)})


def test_only_the_updated_lines_change(path):
    edit(path, "[3, 0, 2]", "[3, 0, 2]  # über der Tür, 門")
    before, lines = read_network(path), path.read_text().splitlines()
    write_updated_network(path, path, {"east": {**UPDATE, "position": np.array(UPDATE["position"])}}, "Solved.")
    assert read_network(path) == updated(before, "east")
    assert [line for line in path.read_text().splitlines() if line not in lines] == [
        "# Solved.",
        "    position: [3.5, 0.25, 2.0]  # über der Tür, 門",
        "    orientation_xyzw: [0.0, 0.6, 0.0, 0.8]",
        "    time_offset: 1.0e-05",
        "    range: 9.0",
    ]
    assert yaml.safe_load(path.read_text())["cameras"]["east"]["time_offset"] == 1e-05


def test_a_header_replaces_its_predecessor_only(path):
    original = path.read_text()
    for take in ("one", "two"):
        write_updated_network(path, path, {}, f"Solved.\nFrom flight {take}.\n\n")
    assert path.read_text() == f"# Solved.\n# From flight two.\n#\n{original}"


def test_lens_paths_work_from_another_folder_and_through_a_link(path, tmp_path):
    (tmp_path / "deep/down").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep/down")
    original = path.read_bytes()
    write_updated_network(path, tmp_path / "link/new/solved.yaml", {})
    assert read_network(tmp_path / "link/new/solved.yaml") == read_network(path)
    assert path.read_bytes() == original


def test_comments_in_a_legacy_code_page_keep_their_bytes(path):
    path.write_bytes("# Küche\n".encode("cp1252") + path.read_bytes())
    write_updated_network(path, path, {"east": UPDATE})
    assert path.read_bytes().startswith("# Küche\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("cameras", "in_place"),
    [
        ("  a: {camera_info_topic: i, position: [1, 2, 3]}  # kept\n", True),
        ("  a: {camera_info_topic: i,}  # kept", True),
        ("  a:\n      camera_info_topic: i  # kept", True),
        ("  a:\n    Position:\n    - 1  # kept\n    - 2\n    - 3\n    camera_info_topic: i\n", True),
        ("  a:\n    camera_info_topic: i\n    position:\n      - 1\n      - 2\n      - 3\n  # kept\n", True),
        ("  b: &b {camera_info_topic: i, orientation_rpy_deg: [1, 2, 3]}\n  a:\n    <<: *b  # kept\n", True),
        ("  b: &b {camera_info_topic: i}  # kept\n  a: *b\n", False),
        ("  a: &a {camera_info_topic: i, range: 3}  # kept\n  b: {<<: *a}\n", False),
        ("  a: {camera_info_topic: i, range: &far 3}  # kept\n  b: {camera_info_topic: j, range: *far}\n", False),
    ],
)
def test_every_style_of_yaml_keeps_its_meaning_and_comments(path, cameras, in_place):
    path.write_text(START + cameras)
    before = read_network(path, poses_required=False)
    write_updated_network(path, path, {"a": UPDATE})
    assert repr(read_network(path, poses_required=False)) == repr(updated(before, "a"))
    assert "# kept" in path.read_text()
    assert path.read_text().startswith(START) == in_place


def test_a_word_is_quoted_only_if_yaml_would_take_it_for_something_else():
    plain, quoted = (
        ["cam0", "y", "../lenses/é.yaml"],
        ["no", "On", "null", ".5", ".inf", "...", "7", "", "a b"],
    )
    assert [flow_text(word) for word in plain + quoted] == plain + [f'"{word}"' for word in quoted]
