"""Lags are seconds behind the data's time, which is the IMU's or, without it, the camera's own."""

import pytest

from quat_ici_ros.diagnosis.timing import Lags, timing_findings
from quat_ici_ros.simulation.layouts import ring

NETWORK = ring(3)
PROMPT, BAG = {"cam1": 0.01, "cam2": 0.01}, -1e8
LATE, OWN_CLOCK, IMU_CLOCK = ("detector_late", "cam0"), ("camera_clock_apart", "cam0"), ("imu_clock_apart", "drone")
BUSY = ("computer_busy", "cam0")
CASES = {
    "sound": (Lags(0, 0.2, PROMPT, 0), []),
    "a sound bag": (Lags(0, 0.2, PROMPT, BAG), []),
    "no IMU, and a latency within the history": (Lags(None, 0, PROMPT, -0.2), []),
    "a slow detector": (Lags(0, 1.5, PROMPT, 0), [LATE]),
    "a slow detector in a bag": (Lags(0, 1.5, PROMPT, BAG), [LATE]),
    "slow detectors in a bag, which outvote the IMU": (Lags(-1.5, 0, PROMPT, BAG, 5), [LATE]),
    "no IMU, and one slow detector": (Lags(None, 0, {"cam1": -1.5, "cam2": -1.5}, -1.5), [LATE]),
    "detections from the future": (Lags(0, -1.5, PROMPT, 0), [OWN_CLOCK]),
    "detections later than any queue": (Lags(0, 37, PROMPT, 0), [OWN_CLOCK]),
    "this computer is behind": (Lags(0, 1.5, PROMPT, 1.5), [OWN_CLOCK]),
    "no IMU, and this computer is behind": (Lags(None, 0, {"cam1": -3, "cam2": -3}, 0), [OWN_CLOCK]),
    "an IMU since boot": (Lags(1e9, 0, {"cam1": 0, "cam2": 1e9}, -0.03, 5), [IMU_CLOCK]),
    "an IMU since boot in a bag": (Lags(1e9, 0, PROMPT, BAG, 5), [IMU_CLOCK]),
    "an IMU a little ahead": (Lags(-1.5, 0, PROMPT, -0.03, 5), [IMU_CLOCK]),
    "a bag that has just looped": (Lags(80, 0, PROMPT, BAG, 0.1), []),
    "a neighbour ahead": (Lags(0, 0, {"cam1": 0, "cam2": -4}, 0), [("camera_clock_apart", "cam2")]),
    "a neighbour behind": (Lags(0, 0, {"cam1": 0, "cam2": 2}, 0), [("neighbour_late", "cam2")]),
}


def found(lags, stalls_s=(0.01, 0.01), refused=True):
    return list(timing_findings(NETWORK, NETWORK.cameras["cam0"], lags, list(stalls_s), refused))


@pytest.mark.parametrize("case", CASES)
def test_the_odd_one_out_is_named(case):
    lags, expected = CASES[case]
    assert [finding.key for finding in found(lags)] == expected


def test_with_no_imu_slow_detectors_are_named_though_nothing_is_refused():
    (finding,) = found(Lags(None, 0, PROMPT, -1.5), refused=False)
    assert (finding.key, finding.settings) == (LATE, {"fusion.history": 3})


def test_the_imus_offset_leaves_out_the_detectors_latency():
    (finding,) = found(Lags(1000.0, 0, PROMPT, -0.2, 5))
    assert finding.settings == {"target.imu.time_offset": 1000.2}


def test_a_busy_computer_is_not_told_that_its_queues_are_wrong_clocks():
    backlog = Lags(0, -0.6, {"cam1": -2, "cam2": -2}, -2)
    assert [finding.key for finding in found(backlog, [0, 2])] == [BUSY]
    assert [finding.key for finding in found(Lags(0, 37, PROMPT, 0), [0, 2])] == [BUSY, OWN_CLOCK]


def test_one_short_stall_that_costs_no_input_is_no_finding():
    sound = CASES["sound"][0]
    assert found(sound, [0, 0.6], refused=False) == []
    for stalls_s in ([0.6, 0.6], [0, 1.2]):
        assert [finding.key for finding in found(sound, stalls_s, refused=False)] == [BUSY]
