import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros.cli.main import main
from quat_ici_ros.files.network.reader import read_network
from support.sample_files import VERSION_1, edit, refusal

PAIR = VERSION_1 / "lenses/pair.yaml"
TURNS = Rotation.from_rotvec([[0.3, -1.2, 0.5], [2.0, 0.4, -0.7], [-0.6, 0.9, 1.1]])
POSITIONS = np.array([[1.0, -2.0, 3.0], [-2.5, 0.5, 2.0], [0.25, 3.0, 1.0]])
T_WORLD_OPTICAL = np.tile(np.eye(4), (3, 1, 1))
T_WORLD_OPTICAL[:, :3, :3], T_WORLD_OPTICAL[:, :3, 3] = TURNS.as_matrix(), POSITIONS
T_OPTICAL_WORLD = np.linalg.inv(T_WORLD_OPTICAL)


def init(tmp_path, *arguments):
    assert main(["init", *map(str, arguments), "--out", str(tmp_path / "site/network.yaml")]) == 0
    return read_network(tmp_path / "site/network.yaml", poses_required=False)


def assert_poses(network, expected):
    cameras = network.cameras.values()
    np.testing.assert_allclose([camera.position for camera in cameras], expected[:, :3, 3], atol=1e-8)
    turns = Rotation.from_quat([camera.orientation_xyzw for camera in cameras])
    np.testing.assert_allclose(turns.as_matrix(), expected[:, :3, :3], atol=1e-8)


@pytest.mark.parametrize(("scale", "options"), [(1, []), (1000, []), (100, ["--unit", "cm"])])
def test_poses_from_anipose(tmp_path, caplog, scale, options):
    tables = (
        f'[cam_{n}]\nname = "{"AB3"[n]}"\nsize = [640, 480]\nmatrix = [[500, 0, 320], [0, 500, 240], [0, 0, 1]]\n'
        f"distortions = [0, 0, 0, 0, 0]\nrotation = {TURNS[n].inv().as_rotvec().tolist()}\n"
        f"translation = {(scale * T_OPTICAL_WORLD[n, :3, 3]).tolist()}\n"
        for n in range(3)
    )
    (tmp_path / "rig: #1.toml").write_text("".join(tables))
    network = init(tmp_path, tmp_path / "rig: #1.toml", *options)
    assert list(network.cameras) == ["A", "B", "cam3"]
    assert_poses(network, T_WORLD_OPTICAL)
    assert ("millimetres" in caplog.text) == (scale == 1000)
    assert main(["check", str(tmp_path / "site/network.yaml")]) == 0


@pytest.mark.parametrize("key", ["T_cam_imu", "T_imu_cam", "T_cn_cnm1"])
def test_poses_from_kalibr(tmp_path, key):
    chained = T_OPTICAL_WORLD @ np.roll(T_WORLD_OPTICAL, 1, axis=0)
    transforms = {"T_cam_imu": T_OPTICAL_WORLD, "T_imu_cam": T_WORLD_OPTICAL, "T_cn_cnm1": chained}[key]
    lens = PAIR.read_text().partition("cam1:")[0].removeprefix("cam0:\n")
    poses = [f"  {key}: {transforms[n].tolist()}\n" if n or key != "T_cn_cnm1" else "" for n in range(3)]
    (tmp_path / "chain.yaml").write_text("".join(f"cam{n}:\n{lens}{poses[n]}" for n in range(3)))
    origin = T_OPTICAL_WORLD[0] if key == "T_cn_cnm1" else np.eye(4)
    assert_poses(init(tmp_path, tmp_path / "chain.yaml"), origin @ T_WORLD_OPTICAL)


def test_no_pose_is_invented_and_names_stay_apart(tmp_path):
    network = init(tmp_path, PAIR, shutil.copy(PAIR, tmp_path))
    assert list(network.cameras) == ["cam0", "cam1", "cam0_2", "cam1_2"]
    assert network.cameras["cam1_2"].lens.model == "equidistant"
    assert "quat-ici calibrate" in refusal(read_network, tmp_path / "site/network.yaml")


def test_nothing_is_overwritten_by_accident(tmp_path, capsys):
    lens, out = tmp_path / "pair.yaml", tmp_path / "network.yaml"
    shutil.copy(PAIR, lens)
    out.write_text("mine")
    assert main(["init", str(lens), "--out", str(out)]) == 2
    assert main(["init", str(lens), "--out", str(lens), "--force"]) == 2
    assert lens.read_text() == PAIR.read_text()
    assert main(["init", str(edit(lens, "pinhole", "omni")), "--out", str(out), "--force"]) == 2
    assert out.read_text() == "mine"
    assert main(["init", str(PAIR), "--out", str(out), "--force"]) == 0
