import pytest

from quat_ici_ros.estimator.clock import WITNESS, StreamClock

MS, S = 10**6, 10**9
BAG_NS = 14 * 10**17  # the data's clock when the node's reads zero


def stream(clock, start_ms, end_ms, offset_ns=BAG_NS, kind="imu", source="drone"):
    for arrival_ns in range(start_ms * MS, end_ms * MS, 10 * MS):
        clock.observe(kind, source, arrival_ns + offset_ns, arrival_ns)
        clock.now(arrival_ns)
    return clock


def test_there_is_no_time_until_a_few_stamps_agree():
    assert stream(StreamClock(), 0, 20).now(20 * MS) is None
    assert stream(StreamClock(), 0, 30).now(30 * MS) == BAG_NS + 30 * MS


def test_time_runs_on_in_silence():
    assert stream(StreamClock(), 0, 100).now(60 * S) == BAG_NS + 60 * S


@pytest.mark.parametrize("error_ns", [900 * MS, 10**18, -900 * MS, -BAG_NS])
@pytest.mark.parametrize("kind", ["imu", "detections"])
def test_a_wild_stamp_moves_nothing_even_if_repeated(error_ns, kind):
    clock = stream(StreamClock(), 0, 1000)
    for _ in range(5):
        clock.observe(kind, "drone", BAG_NS + S + error_ns, S)
    assert clock.now(S) == BAG_NS + S


@pytest.mark.parametrize("jump_ns", [-80 * S, 3600 * S, 200 * MS])
def test_a_run_of_stamps_is_a_jump(jump_ns):
    clock = stream(stream(StreamClock(), 0, 1000), 1000, 1030, BAG_NS + jump_ns)
    assert clock.now(1030 * MS) == BAG_NS + jump_ns + 1030 * MS


def test_the_imu_outranks_a_camera_until_it_falls_silent():
    clock = stream(stream(StreamClock(), 0, 500), 0, 500, BAG_NS - 300 * MS, "detections", "cam0")
    assert clock.now(500 * MS) == BAG_NS + 500 * MS
    assert clock.lags_ns("detections", 0) == {"cam0": 300 * MS}
    assert stream(clock, 500, 2000, BAG_NS - 300 * MS, "detections", "cam0").now(2 * S) == BAG_NS + 1700 * MS


@pytest.mark.parametrize("kind", ["detections", WITNESS])
def test_an_imu_that_no_camera_agrees_with_is_outvoted_until_it_does(kind):
    clock = stream(StreamClock(), 0, 500, 42 * S)
    for name, offset_ns in (("cam1", 42 * S), ("cam2", 42 * S), ("cam3", BAG_NS)):
        stream(clock, 0, 500, offset_ns, "prior", name)
    assert stream(clock, 0, 500, BAG_NS, kind, "cam3").now(500 * MS) == BAG_NS + 500 * MS
    assert stream(clock, 500, 5000, 42 * S).now(5 * S) == BAG_NS + 5 * S  # the target has left the view
    stream(stream(clock, 5000, 5500, BAG_NS + 9 * MS), 5000, 5500, BAG_NS, kind, "cam3")
    assert clock.now(5500 * MS) == BAG_NS + 5509 * MS


@pytest.mark.parametrize("backer", ["a neighbour", "the computer"])
def test_one_camera_does_not_outvote_an_imu_that_is_backed(backer):
    clock = stream(StreamClock(), 0, 500)
    if backer == "the computer":
        clock.computer_offset_ns = BAG_NS
    else:
        stream(clock, 0, 500, BAG_NS, WITNESS, "cam1")
    stream(stream(clock, 500, 3000), 2500, 3000, BAG_NS - 37 * S, "detections", "cam0")
    assert clock.now(3 * S) == BAG_NS + 3 * S


def test_a_neighbour_with_a_wrong_clock_is_outvoted():
    clock = StreamClock()
    for name, error_ns in (("cam0", 0), ("cam1", 5 * S), ("cam2", -2 * MS)):
        stream(clock, 0, 100, BAG_NS + error_ns, "prior", name)
    assert clock.now(100 * MS) == BAG_NS + 100 * MS
