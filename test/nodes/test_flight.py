from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.nodes.processes import simulation_processes
from quat_ici_ros.nodes.simulator.flight import default_network, open_flight
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.mounts import mounted

SECOND, PERIOD_NS, WALL_NS = 10**9, 50 * 10**6, 1_800_000_000_123_456_789


def recorded(folder, start_ns=0, duration_s=0.0, change=lambda recording: recording, **cameras):
    recording, truth = simulate(ring(3, **cameras), 2.5, start_ns=start_ns)
    write_recording(folder, change(recording), truth)
    return recording, open_flight(None, folder, 0, duration_s)


def test_the_chunks_hold_every_row_once_and_an_image_is_due_on_the_shared_clock(tmp_path):
    recording, flight = recorded(tmp_path, 7 * SECOND + 3, time_offset=0.4)
    chunks = list(flight.chunks())
    assert np.array_equal(np.concatenate([c.recording.pooled.imu.stamps_ns for c in chunks]), recording.imu.stamps_ns)
    for name, table in recording.detections.items():
        parts = [chunk.recording.detections[name] for chunk in chunks]
        assert sum(len(part.stamps_ns) for part in parts) == len(table.stamps_ns)
        for chunk, part in zip(chunks, parts, strict=True):
            assert all(chunk.start_ns <= stamp_ns + 0.4 * SECOND < chunk.end_ns for stamp_ns in part.stamps_ns)


@pytest.mark.parametrize(("start_ns", "shifted"), [(0, False), (14 * 10**17, False), (3 * 10**18 + 7, True)])
def test_stamps_are_shifted_only_where_ros_cannot_hold_them_and_by_whole_epochs(tmp_path, start_ns, shifted):
    shift_ns = recorded(tmp_path, start_ns)[1].shift_ns(WALL_NS)
    assert shift_ns % PERIOD_NS == 0
    assert start_ns + shift_ns == pytest.approx(WALL_NS if shifted else start_ns, rel=0, abs=PERIOD_NS)


def test_a_wild_stamp_does_not_make_the_flight_wait(tmp_path):
    def with_stray(recording):
        table = recording.detections["cam0"]
        stray = DetectionTable(
            np.r_[table.stamps_ns[0] - 900 * SECOND, table.stamps_ns[1:]], table.keypoints, table.pixels
        )
        return replace(recording, detections={**recording.detections, "cam0": stray})

    flight = recorded(tmp_path, 1000 * SECOND, 2.0, with_stray)[1]
    assert sum(chunk.end_ns - chunk.start_ns for chunk in flight.chunks()) == 2 * SECOND
    assert flight.spans[-1][0] == 1000 * SECOND


def test_the_report_is_made_from_the_very_flight_that_was_published():
    published, again = (open_flight(None, None, 5, 2.5) for _ in range(2))
    chunks, whole = list(published.chunks()), again.recording(again.spans[-1][1])
    assert np.allclose(
        np.concatenate([c.recording.pooled.imu.specific_forces for c in chunks]), whole.pooled.imu.specific_forces
    )
    for name, table in whole.detections.items():
        assert np.allclose(np.concatenate([c.recording.detections[name].pixels for c in chunks]), table.pixels)
    assert np.allclose(again.truths(0, SECOND)["drone"].positions[:20], chunks[0].truths["drone"].positions[::10])


def test_a_large_network_shares_processes_so_that_discovery_finds_them_all(tmp_path):
    write_recording(tmp_path, simulate(ring(40, 2), 0.2)[0])
    simulator, *estimators = simulation_processes(tmp_path / "network.yaml")
    cameras = [name for p in estimators for name in (p.parameters["camera"], *p.parameters.get("other_cameras", ()))]
    assert (simulator.executable, len(estimators)) == ("simulator", 14)
    assert cameras == [f"cam{index}" for index in range(40)]


def test_the_central_rule_has_no_nodes():
    with pytest.raises(InputError, match="quat-ici replay"):
        simulation_processes(default_network(), rule="central")


def test_a_recorded_imu_on_another_clock_is_published_beside_the_images(tmp_path):
    recording, _ = simulate(ring(2, target=mounted(time_offset=900.0)), 2, start_ns=10**12)
    write_recording(tmp_path, recording, None)
    chunks = list(open_flight(None, tmp_path, 0, 0.0).chunks())
    assert [len(chunk.recording.pooled.imu.stamps_ns) for chunk in chunks] == [200, 200]
    assert chunks[0].start_ns == 10**12
