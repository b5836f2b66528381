"""The vehicle's poses come steadily, on a clock that the test sets."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from quat_ici_ros import Swarm, run_network, simulate
from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.nodes.estimator.scheduler import Timing
from quat_ici_ros.nodes.onboard.scheduler import VehicleScheduler
from quat_ici_ros.simulation.layouts import DRONE, ring
from quat_ici_ros.vehicle.estimator import Vehicles

MS = 1_000_000


def fly(target=DRONE, rate_hz=50.0, imu_arrival=lambda stamp_ns: stamp_ns + MS, computer_ahead_ns=0):
    """Two of four cameras die after 1.5 s. Returns when each pose was sent, the poses, and the truth."""
    recording, truth = simulate(ring(4, target=target), 3, 1)
    priors, sent, imu = [], [], recording.imu
    run_network(recording, on_prior=priors.append)
    vehicles = Vehicles(Swarm.of(recording.network), ["drone"])
    outlet = SimpleNamespace(send_epoch=lambda *_: None)
    scheduler = VehicleScheduler(vehicles, Timing(pose_rate_hz=rate_hz), outlet, sent.append)
    scheduler.clock.computer_offset_ns = computer_ahead_ns
    rows = zip(imu.stamps_ns.tolist(), imu.angular_rates, imu.specific_forces, strict=True) if imu else ()
    events = [(imu_arrival(row[0]), row) for row in rows]
    events += [(each.stamp_ns + 57 * MS, each) for each in priors if each.camera < "cam2" or each.stamp_ns < 1.5e9]
    events.sort(key=lambda event: -event[0])
    times = []
    for now_ns in range(0, 3000 * MS, MS):
        while events and events[-1][0] <= now_ns:
            if len(event := events.pop()[1]) == 3:
                scheduler.add_imu(now_ns, "drone", *event)
            else:
                scheduler.add_prior(now_ns, event)
        if now_ns >= scheduler.due_ns:
            scheduler.advance(now_ns)
        if scheduler.is_pose_due(now_ns):
            scheduler.send_due_poses(now_ns)
        times += [now_ns] * (len(sent) - len(times))
    return np.array(times), PoseTable.of([poses["drone"] for poses in sent]), truth


CASES = {
    "prompt": {},
    "at the IMU's rate": {"rate_hz": 200.0},
    "no IMU": {"target": replace(DRONE, motion="constant_velocity", imu=None)},
    "late samples": {"imu_arrival": lambda stamp_ns: stamp_ns + 40 * MS},
    "samples in bursts": {"imu_arrival": lambda stamp_ns: stamp_ns + -stamp_ns % (80 * MS)},
    "an IMU that dies": {"imu_arrival": lambda stamp_ns: stamp_ns + (MS if stamp_ns < 2e9 else 10**12)},
}


@pytest.mark.parametrize("case", CASES)
def test_poses_are_steady_present_and_honest(case):
    times_ns, poses, truth = fly(**CASES[case])
    interval_ns = 1e9 / CASES[case].get("rate_hz", 50)
    assert times_ns[0] < 500 * MS
    assert np.diff(times_ns).max() <= 1.5 * interval_ns + MS
    assert (3000 * MS - times_ns[0]) / len(times_ns) == pytest.approx(interval_ns, rel=0.1)
    assert np.diff(poses.stamps_ns).min() > 0
    assert np.abs(times_ns - poses.stamps_ns).max() <= interval_ns
    assert score(poses, truth, True, 0.5).nees_position < 2


def test_input_that_is_seconds_old_gives_no_pose_but_a_recordings_clock_does():
    assert len(fly(computer_ahead_ns=2000 * MS)[0]) == 0
    assert len(fly(computer_ahead_ns=10**15)[0]) > 100
