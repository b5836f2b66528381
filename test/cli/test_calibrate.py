"""`quat-ici calibrate`: what it prints, what it writes, and what it never touches."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.files.recording import write_recording
from support import bags, pages
from support.calibration import errors, flight, seeing_only, spoiled, with_cameras


def calibrate(*arguments):
    return main(["calibrate", *map(str, arguments)])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def undiagnosed(monkeypatch):
    """The diagnosis has tests of its own, and takes ten times as long as the solve."""
    monkeypatch.setattr("quat_ici_ros.diagnosis.calibration.diagnose_recording", lambda *_: [])


@pytest.fixture
def folder(tmp_path):
    write_recording(tmp_path / "flight", spoiled(flight("point")))
    return tmp_path / "flight"


def test_the_file_works_elsewhere_and_keeps_what_the_user_wrote(folder, tmp_path, capsys):
    source, out = folder / "network.yaml", tmp_path / "some" / "where" / "lab.yaml"
    source.write_text(source.read_text().replace("  cam2:\n", "  cam2:  # above the door\n    range: 7.5\n"))
    (folder / "groundtruth.tum").write_text("never read")
    before = contents(folder)
    assert calibrate(folder, "--out", out) == 0
    assert contents(folder) == before
    cameras = read_network(out).cameras
    assert np.all(errors(list(cameras.values()), flight("point").network) < (0.025, 0.3, 0.005))
    assert all(0 < camera.position_sigma < 0.02 and camera.orientation_sigma_deg > 0 for camera in cameras.values())
    assert cameras["cam2"].time_offset_sigma > 0
    assert cameras["cam2"].range == 7.5
    assert "# above the door" in out.read_text()
    printed = capsys.readouterr().out
    assert "from surveyed cam0, cam1, cam3" in printed
    assert "taken to be good to 1.00 mm" in printed
    assert "Clock: from cam0" in printed
    page = pages.parse(out.with_suffix(".html").read_text())
    row = pages.tables(page)[0]["cam2"]
    assert float(row["Before px"]) > 20 > 1.3 > float(row["After px"])
    assert row["Moved"] in next(line for line in printed.splitlines() if line.startswith("cam2"))
    assert "cam2: in time" in pages.figures(page)


def test_a_file_with_no_poses_and_a_bag_with_the_lenses(tmp_path):
    true = flight()
    given = spoiled(true, (), metres=np.nan, degrees=np.nan)
    write_recording(tmp_path, with_cameras(given, ["cam1"], lens=None, camera_info_topic="cam1/camera_info"))
    assert "position" not in (tmp_path / "network.yaml").read_text()
    topics = {**bags.topics_of(true), "/cam1/camera_info": [bags.camera_info(true.network.cameras["cam1"].lens)]}
    bag, out = bags.write_bag(tmp_path / "bag", topics), tmp_path / "out.yaml"
    assert calibrate(bag, "--network", tmp_path / "network.yaml", "--out", out) == 0
    cameras = read_network(out).cameras
    assert np.all(errors(list(cameras.values()), true.network, "rigid") < (0.02, 0.2, 0.002))
    assert cameras["cam1"].camera_info_topic == "cam1/camera_info"


def test_calibrating_in_place_keeps_a_copy_and_one_header(folder, undiagnosed):
    source = folder / "network.yaml"
    before = source.read_bytes()
    assert calibrate(folder, "--out", source) == 0
    assert (folder / "network.yaml.bak").read_bytes() == before
    once = read_network(source)
    assert calibrate(folder, "--out", source) == 0
    assert np.all(errors(list(read_network(source).cameras.values()), once) < (0.001, 0.01, 0.0002))
    assert source.read_text().count("Written by quat-ici calibrate") == 1


@pytest.mark.parametrize("options", [[], ["--partial"]])
def test_a_hover_writes_nothing(tmp_path, capsys, options, undiagnosed):
    write_recording(tmp_path, spoiled(flight("point", seconds=6, path="hover")))
    before = contents(tmp_path)
    assert calibrate(tmp_path, "--out", tmp_path / "network.yaml", *options) == 2
    assert contents(tmp_path) == before
    message = capsys.readouterr().err
    assert "cam0, cam1, cam2, cam3 and cam4" in message
    assert "hovered" in message
    assert "Fly loops" in message


def test_an_undetermined_camera_is_written_around_only_on_request(tmp_path, capsys, undiagnosed):
    given, out = seeing_only(spoiled(flight("point")), ["cam2"], 0, 0), tmp_path / "out.yaml"
    write_recording(tmp_path, given)
    assert calibrate(tmp_path, "--out", out) == 2
    assert not out.exists()
    assert "Cannot determine cam2" in capsys.readouterr().err
    assert calibrate(tmp_path, "--out", out, "--partial") == 0
    assert "Cannot determine cam2" in capsys.readouterr().err
    cameras = read_network(out).cameras
    assert cameras["cam2"] == read_network(tmp_path / "network.yaml").cameras["cam2"]
    assert cameras["cam4"].position_sigma > 0
    assert "Not calibrated: cam2" in out.read_text().replace("\n# ", " ")


@pytest.mark.parametrize("name", ["detections.csv", "lenses/cam0.yaml", "lenses", "x" * 300])
def test_out_never_replaces_an_input(folder, capsys, name):
    before = contents(folder)
    assert calibrate(folder, "--out", folder / name) == 2
    assert "--out" in capsys.readouterr().err
    assert contents(folder) == before


def test_a_recording_with_wild_stamps_gives_the_same_file(tmp_path):
    given = spoiled(flight("point"), metres=0.005, degrees=0.05, seconds=0.002)  # rough poses are slow to diagnose
    table = given.detections["cam4"]
    wild = replace(
        table,
        stamps_ns=np.r_[table.stamps_ns[0] - 10**16, table.stamps_ns, table.stamps_ns[-1] + 10**16],
        keypoints=np.r_[0, table.keypoints, 0],
        pixels=np.r_[table.pixels[:1], table.pixels, table.pixels[:1]],
    )
    networks = []
    for name, detections in (("clean", given.detections), ("wild", {**given.detections, "cam4": wild})):
        write_recording(tmp_path / name, replace(given, detections=detections))
        assert calibrate(tmp_path / name, "--out", tmp_path / name / "out.yaml") == 0
        networks.append(read_network(tmp_path / name / "out.yaml"))
    assert networks[0] == networks[1]
