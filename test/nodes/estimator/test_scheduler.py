"""The live schedule, on a clock that the test turns by hand."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.swarm import Swarm
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.diagnosis.timing import timing_findings
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.nodes.estimator.scheduler import EpochScheduler, Timing, Wanted
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.simulation.runner import run_network
from quat_ici_ros.simulation.scene import simulate
from support.mounts import mounted

MS, SECOND, PERIOD_NS = 10**6, 10**9, 50 * 10**6
START_NS = 1000 * SECOND
BOOTED_NS = START_NS - 77 * SECOND - 123  # the node's clock has nothing to do with the stamps


class Camera:
    def __init__(self, bench, name, timing):
        self.bench, self.name = bench, name
        self.scheduler = EpochScheduler(Swarm.of(bench.recording.network), name, timing, self)
        self.priors, self.epochs, self.poses = [], [], []

    def add_imu(self, arrival_ns, *sample):
        self.scheduler.add_imu(arrival_ns, "drone", *sample)

    def add_image(self, arrival_ns, stamp_ns, keypoints, pixels):
        self.scheduler.note_image(arrival_ns, stamp_ns)
        self.scheduler.estimator.add_detections(stamp_ns, keypoints, pixels)

    def send_prior(self, prior):
        self.priors.append((self.bench.now_ns, prior))
        for other in self.bench.cameras:
            if other is not self and self.bench.carries(self.name, prior.stamp_ns):
                other.scheduler.add_prior(self.bench.now_ns - BOOTED_NS, prior)

    def send_epoch(self, _, estimate):
        self.epochs.append((self.bench.now_ns, estimate))

    def send_pose(self, _, estimate):
        self.poses.append((self.bench.now_ns, estimate))


class Bench:
    """Three cameras. `arrival(kind, stamp)` says when an input arrives, or None; `asleep` is a span with no ticks.

    `live` puts the stamps on the computer's clock, not a bag's; `imu_off_ns` takes the IMU's off it.
    """

    def __init__(
        self,
        timing=Timing(),  # noqa: B008
        arrival=lambda kind, stamp_ns: stamp_ns,
        asleep=range(0),
        extra=(),
        live=False,
        imu_off_ns=0,
        carries=lambda sender, stamp_ns: True,
        **network,
    ):
        self.recording, self.truth = recording, _ = simulate(ring(3, **network), 5, seed=1, start_ns=START_NS)
        self.carries = carries
        self.cameras = [Camera(self, name, timing) for name in recording.network.cameras]
        for camera in self.cameras:
            camera.scheduler.clock.computer_offset_ns = BOOTED_NS if live else BOOTED_NS + 10**18
        inputs = [(when_ns, "add_imu", None, values) for when_ns, values in extra]
        if imu := recording.imu:
            samples = zip((imu.stamps_ns + imu_off_ns).tolist(), imu.angular_rates, imu.specific_forces, strict=True)
            inputs += [(arrival("imu", sample[0] - imu_off_ns), "add_imu", None, sample) for sample in samples]
        for name, table in recording.detections.items():
            inputs += [(arrival("image", image[0]), "add_image", name, image) for image in table.images()]
        inputs = sorted((item for item in inputs if item[0] is not None), key=lambda item: item[0])[::-1]
        for self.now_ns in range(START_NS, START_NS + 5 * SECOND, MS):
            if self.now_ns in asleep:
                continue
            while inputs and inputs[-1][0] <= self.now_ns:
                _, method, name, values = inputs.pop()
                for camera in self.cameras:
                    if name in (None, camera.name):
                        getattr(camera, method)(self.now_ns - BOOTED_NS, *values)
            for camera in self.cameras:
                if self.now_ns - BOOTED_NS >= camera.scheduler.due_ns:
                    camera.scheduler.advance(self.now_ns - BOOTED_NS)
        self.first, self.status = self.cameras[0], self.cameras[0].scheduler.estimator.status()["drone"]

    def findings(self):
        network, scheduler = self.recording.network, self.first.scheduler
        lags, stalls_s = scheduler.lags("drone", self.now_ns - BOOTED_NS, 3 * SECOND), [scheduler.take_stall_s()]
        return list(timing_findings(network, network.cameras["cam0"], lags, stalls_s, bool(self.status.rejections)))

    def error(self, sent):
        return score(PoseTable.of([estimate for _, estimate in sent]), self.truth, True, skip_s=1)


def stamps(sent):
    return np.array([value.stamp_ns for _, value in sent])


def delays(sent):
    return np.array([when_ns - value.stamp_ns for when_ns, value in sent])


@pytest.fixture(scope="module")
def usual():
    return Bench()


def test_a_round_shares_then_closes_at_the_set_times(usual):
    assert delays(usual.first.priors[2:]) - PERIOD_NS == pytest.approx(5 * MS, abs=MS)
    assert delays(usual.first.epochs[2:]) == pytest.approx(15 * MS, abs=MS)
    assert set(stamps(usual.first.poses[2:]) % PERIOD_NS) == {30 * MS}
    assert set(np.diff(stamps(usual.first.epochs))) == {PERIOD_NS}
    assert usual.status.rejections == {}
    assert usual.first.scheduler.take_stall_s() < 0.002
    assert usual.status.late <= 1  # a neighbour's first prior, while the clocks settle


def test_an_epoch_that_lacks_a_prior_waits_its_full_time_and_so_does_the_next():
    lost_ns = START_NS + 3 * SECOND
    bench = Bench(carries=lambda sender, stamp_ns: (sender, stamp_ns) != ("cam1", lost_ns))
    epochs = bench.first.epochs[2:]
    assert stamps(epochs)[delays(epochs) > 20 * MS].tolist() == [lost_ns + PERIOD_NS, lost_ns + 2 * PERIOD_NS]
    assert set(stamps(bench.first.poses[2:]) % PERIOD_NS) == {30 * MS}


def test_epochs_wait_their_full_time_for_a_slow_detector():
    bench = Bench(arrival=lambda kind, stamp_ns: stamp_ns + 22 * MS * (kind == "image"))
    camera = bench.cameras[1]  # its images drift through the epoch
    assert delays(camera.epochs[10:]) == pytest.approx(25 * MS, abs=MS)


def test_only_a_step_that_is_on_time_leaves_input_unread():
    scheduler = Bench().first.scheduler
    seen = []
    while len(seen) < 3:
        seen.append(scheduler.wanted(scheduler.due_ns))
        assert scheduler.wanted(scheduler.due_ns + PERIOD_NS) is Wanted.ALL
        scheduler.add_imu(scheduler.due_ns, "drone", scheduler.due_ns + BOOTED_NS, (0, 0, 0), (0, 0, 9.81))
        scheduler.advance(scheduler.due_ns)
    assert seen == [Wanted.SENSORS, Wanted.ALL_BUT_IMU, Wanted.ALL]  # the look finds no prior, so the closing reads all


def test_the_closed_epochs_are_those_of_a_replay(usual):
    replayed, live = run_network(usual.recording).estimates["cam0"], PoseTable.of([e for _, e in usual.first.epochs])
    _, ours, theirs = np.intersect1d(live.stamps_ns, replayed.stamps_ns, return_indices=True)
    assert len(ours) > 90
    assert np.abs(live.positions[ours] - replayed.positions[theirs])[40:].max() < 1e-4


def test_a_pose_goes_out_with_the_sample_that_dates_it(usual):
    assert set(delays(usual.first.poses)) == {0}
    assert len(usual.first.poses) == pytest.approx(len(usual.first.epochs), abs=1)
    assert usual.error(usual.first.poses).rmse_m < 0.015


def test_poses_at_a_higher_rate():
    assert set(np.diff(stamps(Bench(Timing(pose_rate_hz=100)).first.poses[2:]))) == {10 * MS}


def test_an_imu_that_comes_in_bursts_holds_the_epochs_up_and_costs_no_accuracy(usual):
    def in_bursts(kind, stamp_ns):
        return stamp_ns + -stamp_ns % (200 * MS) if kind == "imu" and stamp_ns % SECOND > 600 * MS else stamp_ns

    patient, hasty = Bench(arrival=in_bursts), Bench(Timing(imu_wait=0), in_bursts)
    assert patient.error(patient.first.epochs).rmse_m < 1.05 * usual.error(usual.first.epochs).rmse_m
    assert patient.status.late == usual.status.late < hasty.status.late


def test_a_silent_imu_stalls_one_epoch_and_poses_go_on():
    silence = range(START_NS + 2 * SECOND, START_NS + 4 * SECOND)
    bench = Bench(arrival=lambda kind, stamp_ns: None if kind == "imu" and stamp_ns in silence else stamp_ns)
    assert set(np.diff(stamps(bench.first.epochs))) == {PERIOD_NS}
    assert delays(bench.first.epochs).max() < 300 * MS
    assert delays([sent for sent in bench.first.epochs if sent[0] > silence[SECOND]]).max() < PERIOD_NS
    assert sum(stamp_ns in silence for stamp_ns in stamps(bench.first.poses).tolist()) > 25
    assert np.diff(stamps(bench.first.poses)).min() > 0
    assert bench.first.scheduler.pacers["drone"].angular_rate(silence[SECOND]) is None
    assert bench.first.scheduler.pacers["drone"].angular_rate(START_NS + 4500 * MS)[1] == pytest.approx(0.005)


def test_a_target_with_no_imu_has_a_fresh_pose_every_epoch():
    bench = Bench(target=replace(DRONE, motion="constant_velocity", imu=None, acceleration_noise_density=2.0))
    assert np.diff(stamps(bench.first.poses))[5:] == pytest.approx(
        [PERIOD_NS] * (len(bench.first.poses) - 6), abs=2 * MS
    )
    assert len(bench.first.poses) > 90
    assert np.abs(delays(bench.first.poses)).max() <= 2 * MS
    assert bench.error(bench.first.poses).median_m < 0.03


@pytest.mark.parametrize(("live", "age_ns"), [(True, 0), (False, 200 * MS)], ids=["live", "a bag"])
def test_with_no_imu_a_detectors_latency_is_predicted_over_where_the_computers_clock_shows_it(live, age_ns):
    target = replace(DRONE, motion="constant_velocity", imu=None, acceleration_noise_density=2.0)
    bench = Bench(arrival=lambda kind, stamp_ns: stamp_ns + 200 * MS, live=live, target=target)
    assert len(bench.first.poses) > 85
    assert delays(bench.first.poses) == pytest.approx(age_ns, abs=2 * MS)
    assert bench.error(bench.first.poses).nees_position < 3
    assert bench.findings() == []


@pytest.mark.parametrize(("live", "off_ns"), [(True, 42 * SECOND - START_NS), (False, -START_NS), (True, 5 * SECOND)])
def test_an_imu_on_its_own_clock_is_named_and_the_cameras_track_alone(live, off_ns):
    bench = Bench(live=live, imu_off_ns=off_ns)
    assert all(len(camera.poses) > 80 for camera in bench.cameras)
    assert bench.error(bench.first.poses).median_m < 0.05
    (finding,) = bench.findings()
    assert finding.settings == {"target.imu.time_offset": pytest.approx(-off_ns / 1e9, abs=0.005)}


def test_a_backlog_longer_than_the_history_is_all_used():
    bench = Bench(asleep=range(START_NS + 2 * SECOND, START_NS + 3800 * MS))
    assert set(np.diff(stamps(bench.first.epochs))) == {PERIOD_NS}
    assert (bench.status.resets, bench.status.losses, bench.status.imu_samples) == (0, 0, 1000)
    assert bench.error(bench.first.epochs).rmse_m < 0.05
    assert delays(bench.first.epochs)[-1] < PERIOD_NS
    assert bench.first.scheduler.take_stall_s() > 0.4


@pytest.mark.parametrize("off_ns", [-START_NS, -300 * MS, 700 * MS, 5 * SECOND, 10**18])
def test_one_wild_stamp_moves_nothing(usual, off_ns):
    when_ns = START_NS + 2 * SECOND + MS
    bench = Bench(extra=[(when_ns, (when_ns + off_ns, (0, 0, 0), (0, 0, 9.81)))])
    assert np.array_equal(delays(bench.first.epochs), delays(usual.first.epochs))
    assert np.array_equal(stamps(bench.first.poses), stamps(usual.first.poses))


def test_unusable_samples_do_not_set_the_clock(usual):
    times = range(START_NS + SECOND, START_NS + 2 * SECOND, MS)
    bench = Bench(extra=[(when_ns, (when_ns + 60 * SECOND, (np.nan, 0, 0), (0, 0, 0))) for when_ns in times])
    assert np.array_equal(delays(bench.first.epochs), delays(usual.first.epochs))
    assert bench.status.rejections == {"not_finite": 1000}


def test_a_detector_that_leaves_its_stamps_at_zero_has_a_lag():
    bench = Bench(arrival=lambda kind, stamp_ns: stamp_ns if kind == "imu" else None)
    bench.first.add_image(bench.now_ns - BOOTED_NS, 0, [0], np.zeros((1, 2)))
    assert bench.first.scheduler.lags("drone", bench.now_ns - BOOTED_NS, SECOND).detections == bench.now_ns / 1e9


def test_an_imu_with_its_own_clock_axes_and_units(usual):
    offset_ns = 900 * SECOND
    bench = Bench(
        arrival=lambda kind, stamp_ns: stamp_ns + offset_ns * (kind == "imu"), target=mounted(time_offset=900)
    )
    assert bench.status.rejections == {}
    assert set(delays(bench.first.poses)) == {0}
    assert bench.error(bench.first.poses).rmse_m < 0.015
    rate, plain = (each.first.scheduler.pacers["drone"].angular_rate(START_NS + 4 * SECOND) for each in (bench, usual))
    assert [*rate[0], rate[1]] == pytest.approx([*plain[0], plain[1]])
