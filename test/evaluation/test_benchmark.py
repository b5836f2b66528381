"""The benchmark's peers must be set up right, and its meters true. No speed is asserted."""

import os
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from quat_ici_ros.core import rotations
from quat_ici_ros.core.network import Fusion, PoseSource
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.evaluation.benchmark import endurance, models, peers, scale, turns
from quat_ici_ros.evaluation.benchmark.figures import Figure, NotMeasured, cpu_seconds_of, peak_megabytes_of
from quat_ici_ros.evaluation.benchmark.sightlines import residuals, sightlines_of
from quat_ici_ros.evaluation.errors import interpolate, score
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.scene import simulate

POINT = replace(DRONE, motion="constant_velocity", imu=None, keypoints={0: (0.0, 0.0, 0.0)})
PEER = "an optional peer: pip install '.[benchmark]'"


def central_difference(function, size, step=1e-6):
    return np.stack([(function(step * axis) - function(-step * axis)) / (2 * step) for axis in np.eye(size)], axis=-1)


def test_sightlines_leave_unit_noise_at_the_truth():
    recording, truth = simulate(ring(4, pixel_sigma=2.0, time_offset=0.03), 5.0, false_rate=0.0)
    lines = sightlines_of(recording)
    covered, positions, orientations = interpolate(truth, lines.stamps_ns)
    points = positions + rotations.rotate(orientations, lines.keypoints[covered])
    seen = lines.origins[covered], lines.whiteners[covered]
    errors, jacobians = residuals(points, *seen)
    assert np.all(np.diff(lines.stamps_ns) >= 0)
    assert np.cov(errors.T) == pytest.approx(np.eye(2), abs=0.12)
    assert jacobians == pytest.approx(central_difference(lambda d: residuals(points + d, *seen)[0], 3), abs=1e-5)


def test_cameras_on_robots_are_refused_by_name():
    recording, _ = simulate(ring(2, robot=PoseSource("odom")), 0.5)
    with pytest.raises(NotMeasured, match="cam0"):
        sightlines_of(recording)


def test_stone_soup_is_as_accurate_as_the_central_filter():
    pytest.importorskip("stonesoup", reason=PEER)
    _, median, rmse = peers.beside_kalman_filter(*simulate(ring(3, target=POINT), 8.0))
    assert [median.ratio, rmse.ratio] == pytest.approx([1, 1], abs=0.1)


def test_the_quick_transition_model_is_stone_soups_own():
    linear = pytest.importorskip("stonesoup.models.transition.linear", reason=PEER)
    from quat_ici_ros.evaluation.benchmark.stone_soup import ConstantVelocity3D

    quick, step = ConstantVelocity3D(noise_density=3.0), {"time_interval": timedelta(seconds=0.7)}
    stock = linear.CombinedLinearGaussianTransitionModel(3 * [linear.ConstantVelocity(9.0)])
    np.testing.assert_allclose(quick.matrix(**step), stock.matrix(**step))
    np.testing.assert_allclose(quick.covar(**step), stock.covar(**step))


def test_stone_soup_finds_the_target_again():
    pytest.importorskip("stonesoup", reason=PEER)
    from quat_ici_ros.evaluation.benchmark.stone_soup import KalmanFilter

    recording, truth = simulate(ring(3, target=POINT), 9.0)
    detections = {}
    for name, table in recording.detections.items():
        kept = (table.stamps_ns < 1e9) | (table.stamps_ns > 6e9)
        detections[name] = DetectionTable(table.stamps_ns[kept], table.keypoints[kept], table.pixels[kept])
    peer = KalmanFilter(replace(recording, detections=detections))
    peer.run()
    poses = peer.poses(truth.stamps_ns)
    assert not np.any((poses.stamps_ns > 3e9) & (poses.stamps_ns < 6e9))
    assert score(poses, truth, oriented=False, skip_s=7.0).rmse_m < 0.03


def test_both_sides_fuse_to_the_same_estimate():
    pytest.importorskip("stonesoup", reason=PEER)
    assert [figure.what.split()[0] for figure in peers.fusion_speed()] == ["ci", "ici"]  # it refuses if they differ


def test_gtsam_is_as_accurate_as_the_central_filter():
    pytest.importorskip("gtsam", reason=PEER)
    network = ring(4, fusion=Fusion(adaptive=False))  # as for GTSAM, the noise is the declared one
    position, orientation = peers.beside_smoother(*simulate(network, 25.0))
    assert [position.ratio, orientation.ratio] == pytest.approx([1, 1], abs=0.1)


def test_smoothing_is_as_accurate_as_gtsams_batch():
    pytest.importorskip("gtsam", reason=PEER)
    position, _, _ = peers.beside_batch(*simulate(ring(3), 8.0, camera_rates_hz=(10.0,)))
    assert position.ratio == pytest.approx(1, abs=0.2)


def test_the_smoothers_jacobians_follow_gtsams_retraction():
    gtsam = pytest.importorskip("gtsam", reason=PEER)
    from quat_ici_ros.evaluation.benchmark.isam import Sightings

    normal = np.random.default_rng(0).normal
    sightings = Sightings(normal(size=(5, 1)), normal(size=(5, 3)), 5 + normal(size=(5, 3)), normal(size=(5, 2, 3)))
    pose, velocity = gtsam.Pose3(gtsam.Rot3.Expmap([2.0, -1.0, 0.5]), normal(size=3)), normal(size=3)
    numeric = central_difference(lambda d: sightings.linearise(pose.retract(d[:6]), velocity + d[6:])[0], 9)
    assert np.concatenate(sightings.linearise(pose, velocity)[1:], axis=2) == pytest.approx(numeric, abs=1e-7)


def test_memory_and_bandwidth_per_camera_do_not_grow_with_the_network():
    figures = scale.growth_with_cameras(0.5, lambda prior: 100 * (1 + len(prior.views)), counts=(5, 10))
    *_, memory, _, received = figures
    assert [memory.ratio, received.ratio] == pytest.approx([1, 1], abs=0.2)
    assert 4 * 20 * 0.1 < received.value < 4 * 20 * 0.3


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")
def test_the_meters_agree_with_what_a_process_knows_of_itself():
    ballast = bytearray(b"x") * 300_000_000  # the parent's memory must not count
    work = "import time; b = b'x' * 10**8; del b; sum(range(10**7)); print(time.process_time(), flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", work], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        own_seconds = float(child.stdout.readline())
        seconds, megabytes = cpu_seconds_of(child.pid), peak_megabytes_of(child.pid)
        child.communicate(b"\n")
    assert seconds == pytest.approx(own_seconds, abs=4 / os.sysconf("SC_CLK_TCK"))
    assert 100 < megabytes < 150 < len(ballast) / 1e6


def test_held_bytes_counts_what_a_view_keeps_alive_and_counts_it_once():
    block = np.zeros(100_000)
    assert endurance.held_bytes({"a": [block[:1]], "b": (block[1:2], np)}) == pytest.approx(800_000, abs=2000)


def test_memory_is_flat_over_a_flight_and_a_leak_would_show(monkeypatch):
    monkeypatch.setattr(endurance, "WINDOWS", 4)
    assert endurance.growth_with_time(40.0)[1].ratio == pytest.approx(1, abs=0.2)  # a diagnosis's window fills in 8 s

    share = Estimator.share

    def share_and_keep(self, now_ns):
        vars(self).setdefault("kept", []).append(prior := share(self, now_ns))
        return prior

    monkeypatch.setattr(Estimator, "share", share_and_keep)
    assert endurance.growth_with_time(20.0)[1].ratio > 1.5


def test_a_speed_reads_theirs_over_ours():
    assert Figure("time", 2.0, "s", "peer", 10.0, is_speed=True).ratio == 5
    assert Figure("error", 2.0, "m", "peer", 10.0).ratio == 0.2


@pytest.mark.skipif(sys.platform != "linux", reason="pins processes to a core")
def test_commands_in_turns_are_each_charged_their_own_time_and_a_failure_is_told():
    spin = "import time\nwhile time.process_time() < {}: pass"
    seconds = turns.cpu_seconds_in_turns([[sys.executable, "-Sc", spin.format(each)] for each in (0.1, 0.3)], 1)
    assert 0.1 <= seconds[0] < 0.3 <= seconds[1]
    with pytest.raises(NotMeasured, match="no such flight"):
        turns.cpu_seconds_in_turns([["sleep", "600"], [sys.executable, "-c", "exit('no such flight')"]], 1)


@pytest.mark.parametrize(("target", "own"), [(DRONE, "integrates the IMU"), (POINT, "has drag")])
def test_users_models_track_beside_the_built_in_one(target, own):
    figures = models.own_models(simulate(ring(3, target=target), 2.0)[0])  # it refuses if one of them does not track
    assert "calls the built-in" in figures[0].what
    assert own in figures[1].what
