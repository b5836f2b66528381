"""A lab's mistakes on real DDS: named in time, wherever a user looks, and with honest poses meanwhile."""

import json
from dataclasses import replace

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from rcl_interfaces.msg import Log

from quat_ici_ros import msg
from quat_ici_ros.cli.sim import INTERRUPTED
from quat_ici_ros.core.findings import Finding
from quat_ici_ros.core.tables import DetectionTable
from quat_ici_ros.diagnosis import timing
from quat_ici_ros.diagnosis.cures import with_settings
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.nodes.transport import diagnostics, topics, wire
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.live import QUAT_ICI, Watch
from support.mistakes import with_detections
from support.short_flights import START_NS

NAMED_WITHIN_S, SCORED_S, AFTER_NAMING_S = 10.0, 5.0, 1.5  # of the flight
# Two cameras to a process at half speed have as much CPU each as one alone has in real time.
SHARING = ["--per-process", "2", "--speed", "0.5"]


def first_cause(findings):
    """A test machine may truly be too busy."""
    return next((finding.key for finding in findings if finding.code not in timing.CODES), None)


def fly(ros, folder, recording, truth, key, *options):
    """Runs `sim` until every camera has named the mistake, and ends it by Ctrl-C. Returns the poses and that time."""
    write_recording(folder / "flight", recording, truth)
    watch, log = Watch(ros, recording.network.cameras), ros.collect(Log, "/rosout")
    command = [*QUAT_ICI, "sim", "--recording", "flight", "--out", "out", *SHARING, *options]
    sim = ros.start(command, cwd=folder)
    ros.wait_for(lambda: watch.truth, "the flight")

    def flown_s():
        return (watch.truth[-1].stamp_ns - START_NS) / 1e9

    def is_named(camera):
        reported = any(first_cause(health.findings) == key for health in watch.reports[camera])
        return reported and any(line.name == f"{camera}_estimator" and f"[{key[0]}]" in line.msg for line in log)

    ros.wait_for(lambda: all(map(is_named, watch.cameras)) or not sim.running, "the finding")
    named_s = flown_s()
    print(f"{key} was named by all after {named_s:.1f} s")
    assert all(map(is_named, watch.cameras)), [line.msg for line in log]
    assert named_s < NAMED_WITHIN_S
    ros.wait_for(lambda: flown_s() > max(SCORED_S, named_s + AFTER_NAMING_S), "enough poses")
    assert sim.interrupt() == INTERRUPTED
    assert all(reports[-1].level != diagnostics.OK for reports in watch.reports.values())
    assert first_cause(map(Finding.from_json, json.loads((folder / "out" / "findings.json").read_text()))) == key
    return read_estimates(folder / "out"), named_s


def test_a_turned_imu_is_named_and_a_blind_camera_stays_honest(ros, tmp_path):
    filed = ring(3)
    true = with_settings(filed, {"target.imu.orientation_rpy_deg": [180, 0, 0]})
    recording, truth = simulate(true, NAMED_WITHIN_S + 2, 1, START_NS)
    seen = recording.detections["cam2"]
    blind = DetectionTable(seen.stamps_ns[:0], seen.keypoints[:0], seen.pixels[:0])
    recording = with_detections(replace(recording, network=filed), cam2=blind)
    told = ros.collect(msg.Adaptation, topics.adaptation("cam0"), topics.PRIOR_QOS, raw=True)
    estimates, _ = fly(ros, tmp_path, recording, truth, ("imu_turned", "drone"), "--link-rate", "0.5")
    assert not wire.decode_adaptation(told[-1]).dynamics.imu_used
    for name, table in estimates.items():
        result = score(table, truth, oriented=True, skip_s=0)
        assert max(result.nees_position, result.nees_orientation) < 3, (name, result)
        assert result.median_m < 0.03
        assert len(table.stamps_ns) > 0.75 * SCORED_S * filed.fusion.rate_hz


def test_a_camera_that_was_moved_is_named(ros, tmp_path):
    recording, truth = simulate(ring(3), NAMED_WITHIN_S + 2, 1, START_NS)
    x, y, z = recording.network.cameras["cam1"].position
    filed = with_settings(recording.network, {"cameras.cam1.position": [x, y, z + 0.3]})
    estimates, named_s = fly(ros, tmp_path, replace(recording, network=filed), truth, ("camera_pose", "cam1"))
    for name, table in estimates.items():
        assert score(table, truth, oriented=True, skip_s=0).nees_position < 3, name
        assert score(table, truth, oriented=True, skip_s=named_s).median_m < 0.03, name
