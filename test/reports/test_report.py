"""The estimates here are the truth with known errors, so each figure on the page has a right value."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core import rotations
from quat_ici_ros.core.network import Fusion, Target
from quat_ici_ros.core.tables import DetectionTable, PoseTable, Recording
from quat_ici_ros.diagnosis.flight import flight_findings
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.reports.flight import write_report
from quat_ici_ros.reports.flight.residuals import residuals_of
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.runner import run_network
from quat_ici_ros.simulation.scene import simulate
from support.health import source, status
from support.pages import figures, parse, pieces, series, tables, text_of

pytestmark = pytest.mark.filterwarnings("error")
START_NS = 1_700_000_000_000_000_000
COVARIANCE = np.diag([0.002**2, 0.004**2, 0.001**2, *[np.radians(0.5) ** 2] * 3])


@pytest.fixture(scope="module")
def flight():
    return simulate(ring(4), 10.0, seed=1, start_ns=START_NS)


@pytest.fixture
def report(tmp_path):
    def write(recording, estimates, truth, statuses=None):
        found = any(len(table.stamps_ns) for table in estimates.values())
        findings = flight_findings(recording.network, recording, statuses or {}, found)
        write_report(tmp_path / "report.html", recording, estimates, truth, statuses, findings)
        return parse((tmp_path / "report.html").read_text("utf-8"))

    return write


def estimated(truth, rows=slice(None, None, 10), offset=(0, 0, 0), turn=(0, 0, 0)):
    orientations = rotations.multiply(rotations.exp(np.radians(turn)), truth.orientations_xyzw[rows])
    covariances = np.tile(COVARIANCE, (len(orientations), 1, 1))
    return PoseTable(
        truth.stamps_ns[rows], truth.positions[rows] + offset, orientations, covariances, truth.velocities[rows]
    )


def with_camera(recording, name, **fields):
    cameras = {**recording.network.cameras, name: replace(recording.network.cameras[name], **fields)}
    return replace(recording, network=replace(recording.network, cameras=cameras))


def warnings(root):
    return [text_of(p) for p in root.iter("p") if p.get("class") == "warning"]


def test_errors_and_three_sigma_are_drawn_at_their_values(flight, report):
    recording, truth = flight
    estimates = {"cam0": estimated(truth, offset=(0, 0.005, 0), turn=(0, 0, 1)), "cam1": estimated(truth, offset=0.01)}
    root = report(recording, estimates, truth)
    row = tables(root)[0]["cam0"]
    assert (row["Tracked"], row["RMSE"], row["Orientation RMSE"]) == ("100.0%", "5.00 mm", "1.00°")
    assert (row["Position NEES"], row["Own σ, median"]) == ("0.521", "4.58 mm")
    for title, error, bound in [
        ("Position along y", -5, 12),
        ("Position along x", 0, 6),
        ("Orientation about z", -1, 1.5),
    ]:
        [[line]], [[band]] = (series(figures(root)[title], shape) for shape in ("line", "band"))
        np.testing.assert_allclose(line[:, 1], error, atol=0.03)
        np.testing.assert_allclose(np.abs(band[:, 1]), bound, rtol=0.01)
    worst, own, bound = (np.median(line[:, 1]) for [line] in series(figures(root)["Position error"], "line"))
    assert (worst, own, bound) == pytest.approx((17.3, 5, 13.75), rel=0.02)
    assert not warnings(root)


def test_a_long_flights_figures_leave_out_its_start_and_its_plots_do_not(report):
    recording, truth = simulate(ring(2), 16.0)
    track = estimated(truth, offset=(0.003, 0, 0))
    track.positions[:40, 0] += 1
    root = report(recording, {"cam0": track}, truth)
    assert tables(root)[0]["cam0"]["RMSE"] == "3.00 mm"
    [error], _ = series(figures(root)["Position error"], "line")
    assert error[:, 1].max() == pytest.approx(1003, rel=0.02)


def test_without_truth_only_the_uncertainty_is_drawn(flight, report):
    recording, truth = flight
    root = report(recording, {"central": estimated(truth)}, None)
    assert {"Position 3σ", "Orientation 3σ", "cam3"} <= set(figures(root))
    assert "RMSE" not in tables(root)[0]["central"]


def test_truth_on_another_clock_is_said(flight, report):
    recording, truth = flight
    root = report(recording, {"cam0": estimated(truth)}, replace(truth, stamps_ns=truth.stamps_ns - START_NS))
    assert "one clock" in warnings(root)[0]


def test_a_loss_is_a_gap_and_no_residual_is_made_up_in_it(flight, report):
    recording, truth = flight
    root = report(recording, {"cam0": estimated(truth, np.r_[0:800:10, 1200:2000:10])}, truth)
    assert tables(root)[0]["cam0"]["Tracked"] == "80.0%"
    [(before, after)] = series(figures(root)["Position along x"], "line")
    assert (before[-1, 0], after[0, 0]) == pytest.approx((3.95, 6), abs=0.02)
    [path] = [p for p in figures(root)["The flight and the cameras"].iter("path") if p.get("class") == "line"]
    assert len(pieces(path)) == 2
    seconds = np.concatenate(series(figures(root)["cam2"], "points")[0])[:, 0]
    assert not ((seconds > 4) & (seconds < 5.95)).any()


@pytest.mark.parametrize(
    ("change", "cause"), [({"detections": {}}, "No camera"), ({"imu": None}, "no IMU"), ({}, "poses, lenses")]
)
def test_nothing_tracked_is_said_with_a_cause(flight, report, change, cause):
    recording, truth = flight
    statuses = {"cam0": status(imu_silent=True, imu_samples=0)} if "imu" in change else {}
    root = report(replace(recording, **change), {"cam0": PoseTable.of([])}, truth, statuses)
    assert "imu" in change or "never found" in warnings(root)[0]
    assert cause in warnings(root)[0]
    assert list(figures(root)) == ["The flight and the cameras"]


def test_an_empty_recording_still_shows_its_cameras(report):
    assert tables(report(Recording(ring(2), {}), {}, None))[0]["cam1"]["Note"] == "saw nothing"


def test_a_point_target_has_no_orientation_figures(report):
    recording, truth = simulate(ring(3, target=Target("ball", "constant_velocity", {0: (0.0, 0.0, 0.0)})), 3.0)
    root = report(recording, {"cam0": estimated(truth)}, truth)
    assert "Position along z" in figures(root)
    assert "Orientation" not in text_of(root.find("body"))


def test_truth_of_positions_alone_scores_no_orientation(flight, report):
    recording, truth = flight
    positions_only = replace(truth, orientations_xyzw=np.tile(rotations.IDENTITY, (len(truth.stamps_ns), 1)))
    root = report(recording, {"cam0": estimated(truth)}, positions_only)
    assert {"Position error", "Orientation 3σ"} <= set(figures(root))
    assert "Orientation RMSE" not in tables(root)[0]["cam0"]


def test_a_turned_camera_stands_out_with_its_offset(flight, report):
    recording, truth = flight
    turned = rotations.multiply(
        np.array(recording.network.cameras["cam2"].orientation_xyzw), rotations.exp(np.radians([0, 2, 0]))
    )
    root = report(with_camera(recording, "cam2", orientation_xyzw=tuple(turned)), {"cam0": estimated(truth)}, truth)
    assert [name for name, row in tables(root)[1].items() if row["Note"] == "stands out"] == ["cam2"]
    offset_px = float(tables(root)[1]["cam2"]["Offset in u"].split()[0])
    assert offset_px == pytest.approx(640 * np.radians(2), rel=0.2)


def test_a_camera_that_the_estimators_distrusted_is_named(flight, report):
    recording, truth = flight
    statuses = {"cam0": status(sources={"cam1": source(suspect_s=4.5), "cam3": source()}, rejections={"too_old": 7})}
    root = report(recording, {"cam0": estimated(truth)}, truth, statuses)
    [warning] = warnings(root)
    assert warning.startswith("cam1 disagreed with the other cameras for 4.5 s")
    assert "cleared before the end" in warning
    assert "cam1 (suspect)" in figures(root)
    assert tables(root)[0]["cam0"]["Inputs rejected"] == "7"
    assert "Rejected as too_old: 7 in all." in text_of(root)


@pytest.mark.parametrize(
    "network", [ring(3, time_offset=0.08, pixel_sigma=0.5), ring(3, fusion=Fusion(rate_hz=4), pixel_sigma=0.5)]
)
def test_residuals_of_the_true_path_are_the_pixel_noise(network):
    recording, truth = simulate(network, 10.0, seed=2)
    track = estimated(truth, slice(None, None, round(200 / network.fusion.rate_hz)))
    assert residuals_of(recording, "cam1", [track]).spread_px == pytest.approx(0.5, rel=0.1)


def test_a_point_off_the_targets_origin_leaves_only_the_pixel_noise():
    recording, _ = simulate(ring(4, target=Target("ball", "constant_velocity", {0: (0.0, 0.0, 0.1)})), 3.0, seed=1)
    track = run_network(recording).estimates["cam0"]
    assert residuals_of(recording, "cam1", [track]).spread_px == pytest.approx(1, rel=0.3)


def test_moving_cameras_have_residuals_and_paths(report):
    network = read_network(config_dir() / "moving_cameras.yaml")
    recording, truth = simulate(network, 10.0, robot_position_sigma=0.0, robot_orientation_sigma_deg=0.0)
    root = report(recording, {"central": estimated(truth)}, truth)
    moving = [camera for camera in network.cameras.values() if camera.robot]
    assert moving
    for camera in moving:
        assert float(tables(root)[1][camera.name]["Spread"].split()[0]) == pytest.approx(camera.pixel_sigma, rel=0.15)
    assert "moving camera" in text_of(figures(root)["The flight and the cameras"])
    unplaced = report(replace(recording, robot_poses={}), {"central": estimated(truth)}, truth)
    assert "no pose of its robot" in tables(unplaced)[1][moving[0].name]["Note"]


def test_a_wild_stamp_and_an_unknown_keypoint_change_no_figure(flight, report):
    recording, truth = flight
    table = recording.detections["cam1"]
    stamps_ns = np.r_[0, table.stamps_ns, table.stamps_ns[-1]]
    wild = DetectionTable(stamps_ns, np.r_[0, table.keypoints, 99], np.r_[[[1, 1]], table.pixels, [[1, 1]]])
    estimates = {"cam0": estimated(truth)}
    clean = report(recording, estimates, truth)
    spoilt = report(replace(recording, detections={**recording.detections, "cam1": wild}), estimates, truth)
    assert tables(spoilt)[0] == tables(clean)[0]
    assert tables(spoilt)[1]["cam1"]["Compared"] == tables(clean)[1]["cam1"]["Compared"]


def test_the_same_flight_gives_the_same_bytes(flight, tmp_path):
    recording, truth = flight
    for name in "ab":
        write_report(tmp_path / name, recording, {"cam0": estimated(truth)}, truth)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize(("cameras", "repeats"), [(256, 1), (1, 360)])
def test_size_is_bounded_for_many_cameras_and_for_an_hour(flight, tmp_path, cameras, repeats):
    def repeated(table):
        columns = {key: np.concatenate([value] * repeats) for key, value in vars(table).items() if value is not None}
        stamps_ns = (table.stamps_ns + 10**10 * np.arange(repeats)[:, None]).ravel()
        return replace(table, **columns | {"stamps_ns": stamps_ns})

    network, track = ring(cameras, neighbours=0), repeated(estimated(flight[1]))
    seen = DetectionTable(*(column[:: 1 + repeats // 10] for column in vars(flight[0].detections["cam0"]).values()))
    recording = Recording(network, dict.fromkeys(network.cameras, repeated(seen)))
    write_report(tmp_path / "report.html", recording, dict.fromkeys(network.cameras, track), track)
    assert (tmp_path / "report.html").stat().st_size < 1_200_000
