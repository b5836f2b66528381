import html
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core.rotations import IDENTITY
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation import faults
from support.estimation import flight
from support.sample_files import SHARED

RECORDINGS, SCORER = SHARED / "recordings", SHARED / "tools" / "score.py"
FIGURES = {
    "euroc_four_points": "--min coverage=0.99 nees_position=0.5 --max rmse_m=0.005 rmse_deg=0.35 nees_position=1.5",
    "euroc_one_point": "--skip 15 --min coverage=0.99 --max rmse_m=0.009 rmse_deg=1.5",
    "outdoor_drone": "--min coverage=0.95 --max median_m=0.14 rmse_m=0.35 nees_position=3",
}


@pytest.fixture
def folder(tmp_path):
    write_recording(tmp_path / "flight", *flight(seconds=3))
    return tmp_path / "flight"


def replay(recording, out, *options):
    assert main(["replay", str(recording), "--out", str(out), *options]) == 0
    return {path.name: path.read_bytes() for path in out.iterdir() if path.suffix in (".csv", ".tum", ".html")}


def test_the_same_seed_gives_the_same_bytes_and_another_does_not(folder, tmp_path):
    first, again, other = (
        replay(folder, tmp_path / name, "--link-rate", "0.3", "--seed", seed) for name, seed in ("a1", "b1", "c2")
    )
    assert set(first) == {"report.html", *(f"cam{index}.{kind}" for index in range(6) for kind in ("csv", "tum"))}
    assert first == again
    assert (tmp_path / "a" / "findings.json").read_text() == "[]\n"
    assert first["cam0.csv"] != other["cam0.csv"]


def test_neither_the_truth_nor_doubled_rows_change_an_estimate(folder, tmp_path):
    clean = replay(folder, tmp_path / "clean")
    (folder / "groundtruth.tum").unlink()
    header, *rows = (folder / "detections.csv").read_text().splitlines(keepends=True)
    (folder / "detections.csv").write_text(header + "".join(row * 2 for row in rows))
    assert replay(folder, tmp_path / "doubled")["cam3.csv"] == clean["cam3.csv"]


def test_each_rule_gives_its_own_result_and_central_replaces_the_cameras(folder, tmp_path):
    results = {
        replay(folder, tmp_path / "out", "--rule", rule, "--link-rate", "0.5")["cam0.csv"]
        for rule in ("ici", "ici_batch", "ci")
    }
    assert len(results) == 3
    replay(folder, tmp_path / "out", "--rule", "central")
    assert list(read_estimates(tmp_path / "out")) == ["central"]


def test_the_summary_names_a_bumped_camera(tmp_path, capsys):
    recording, truth = flight()
    write_recording(tmp_path / "flight", faults.turned(recording, "cam3", (0, 0, 3)), truth)
    replay(tmp_path / "flight", tmp_path / "out")
    (finding,) = json.loads((tmp_path / "out" / "findings.json").read_text())
    assert (finding["part"], finding["name"]) == ("camera", "cam3")
    words = f"{finding['message']} {finding['cure']}"
    assert f"1. {words}" in capsys.readouterr().out
    assert html.escape(words) in (tmp_path / "out" / "report.html").read_text("utf-8").partition("<figure")[0]


@pytest.mark.parametrize("has_angles", [True, False])
def test_the_summary_scores_an_angle_only_against_a_truth_that_has_one(tmp_path, capsys, has_angles):
    recording, truth = flight(seconds=2)
    positions_only = replace(truth, orientations_xyzw=0 * truth.orientations_xyzw + IDENTITY)
    write_recording(tmp_path / "flight", recording, truth if has_angles else positions_only)
    replay(tmp_path / "flight", tmp_path / "out")
    headers = capsys.readouterr().out.splitlines()[0].split()
    assert ("Error" in headers, "Angle" in headers) == (True, has_angles)


def test_an_imu_on_its_boot_clock_is_named_and_the_cure_ends_the_finding(tmp_path):
    recording = flight(seconds=2)[0]
    since_boot = replace(recording.imu, stamps_ns=recording.imu.stamps_ns - recording.imu.stamps_ns[0] + 10**15)
    write_recording(tmp_path / "flight", replace(recording, imu=since_boot))
    replay(tmp_path / "flight", tmp_path / "out")
    (finding,) = json.loads((tmp_path / "out" / "findings.json").read_text())
    assert (finding["part"], finding["name"], *finding["settings"]) == ("clock", "drone", "target.imu.time_offset")

    target = recording.network.target
    target = replace(target, imu=replace(target.imu, time_offset=finding["settings"]["target.imu.time_offset"]))
    write_recording(
        tmp_path / "flight", replace(recording, imu=since_boot, network=replace(recording.network, target=target))
    )
    replay(tmp_path / "flight", tmp_path / "out")
    assert json.loads((tmp_path / "out" / "findings.json").read_text()) == []


def test_the_summary_says_when_nothing_was_found(tmp_path, capsys):
    write_recording(tmp_path / "flight", flight("imu, one point", seconds=2)[0])
    replay(tmp_path / "flight", tmp_path / "out", "--link-rate", "0")
    assert "never found" in capsys.readouterr().out


def test_a_broken_recording_exits_2_and_leaves_the_earlier_result(folder, tmp_path, capsys):
    earlier = replay(folder, tmp_path / "out")
    with (folder / "detections.csv").open("a") as file:
        file.write("1700000001000000000,cam0,0,left,3\n")
    assert main(["replay", str(folder), "--out", str(tmp_path / "out")]) == 2
    assert "detections.csv" in capsys.readouterr().err
    assert (tmp_path / "out" / "cam0.csv").read_bytes() == earlier["cam0.csv"]


@pytest.mark.parametrize("option", ["--link-rate=1.5", "--link-rate=nan", "--link-delay=-1", "--rule=mean"])
def test_a_bad_option_exits_2(option, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["replay", "flight", "--out", "out", option])
    assert stop.value.code == 2
    assert option.split("=")[0] in capsys.readouterr().err


@pytest.mark.skipif(not SCORER.exists(), reason="the real flights are not beside this checkout")
@pytest.mark.parametrize("name", FIGURES)
def test_a_real_flight_meets_its_figures_with_the_truth_out_of_sight(name, tmp_path):
    shutil.copytree(RECORDINGS / name, tmp_path / name, ignore=shutil.ignore_patterns("groundtruth.tum"))
    replay(tmp_path / name, tmp_path / "out", "--link-rate", "0.3")
    subprocess.run([sys.executable, SCORER, RECORDINGS / name, tmp_path / "out", *FIGURES[name].split()], check=True)
