"""Rates, reasons and log lines from an estimator's totals, and their way through `diagnostic_msgs`."""

from dataclasses import replace

import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import deserialize_message, serialize_message

from quat_ici_ros.core.findings import Finding
from quat_ici_ros.core.values import TrackState
from quat_ici_ros.diagnosis.inputs import TopicFault
from quat_ici_ros.diagnosis.timing import Lags
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.nodes.estimator.health import HealthLogger, HealthMeter, Reading
from quat_ici_ros.nodes.transport import diagnostics
from quat_ici_ros.simulation.layouts import ring
from support.reports import as_message, healths_in

NETWORK = ring(3)
BLANK = replace(Estimator(NETWORK, "cam0").status(), imu_silent=False)
TURNED = Finding("imu", "drone", "imu_turned", "It is turned by 90°.", "Turn it.", {"target.imu.x": [0, 0, 90]})


def after(seconds, state=TrackState.TRACKING, sources=None, **totals):
    """The totals of a camera that hears cam1 always and cam2 a quarter of the time."""
    usual = {"cam0": {"rays_used": 80 * seconds}, "cam1": {"priors": 20 * seconds}, "cam2": {"priors": 5 * seconds}}
    sources = {name: replace(BLANK.sources[name], **usual[name] | (sources or {}).get(name, {})) for name in usual}
    totals = {"epochs": 20 * seconds, "imu_samples": 200 * seconds, "images": 30 * seconds, **totals}
    return replace(BLANK, state=state, sources=sources, **totals)


def measure(status, lags=None, wiring=None, seeing=True):
    meter = HealthMeter(NETWORK, NETWORK.cameras["cam0"])
    meter.measure(Reading(10**9, after(1), 30 * seeing), Lags(), {})
    return meter.measure(Reading(3 * 10**9, status, status.images * seeing), Lags(0.0, **lags or {}), wiring or {})


class Log(list):
    info = warning = list.append


def test_rates_and_lags():
    health = measure(after(3), {"detections": 0.03, "priors": {"cam1": 0.005}})
    assert (health.imu_hz, health.images_hz, health.epochs_hz) == (200, 30, 20)
    assert (health.link_rates, health.link_lags_s) == ({"cam1": 1, "cam2": 0.25}, {"cam1": 0.005})
    assert (health.detections_lag_s, health.problems, health.level) == (0.03, (), diagnostics.OK)


@pytest.mark.parametrize(
    ("changes", "lags", "first"),
    [
        ({"sources": {"cam0": {"rays_used": 80, "rays_gated": 150}}}, {}, "every detection is gated: 150"),
        ({"images": 30}, {}, "no detections"),
        ({"epochs": 20}, {}, "time stands still"),
        ({"imu_silent": True}, {}, "no IMU"),
        ({"sources": {"cam1": {"priors": 20}, "cam2": {"priors": 5}}}, {}, "no neighbour heard"),
        ({"rejections": {"future": 9}}, {"priors": {"cam2": -4}}, "cam2's priors are 4.0 s ahead of the IMU's"),
        ({"rejections": {"no_lens": 30}, "last_rejections": {"no_lens": "why"}}, {}, "as no_lens, such as why"),
        ({"sources": {"cam2": {"suspect": True, "bias_deg": 3.0}}}, {}, "its rays are 3° off"),
        ({"rejections": {"duplicate": 90}}, {}, "no pose fits"),
        ({"findings": (TURNED,), "sources": {"cam2": {"suspect": True}}}, {}, "turned by 90°"),
    ],
)
def test_the_likeliest_reason_comes_first(changes, lags, first):
    health = measure(after(3, TrackState.LOST, **changes), lags)
    assert first in health.problems[0]
    assert health.problems == tuple(map(str, health.findings))
    assert health.level == diagnostics.ERROR


def test_a_target_that_left_the_view_is_no_finding_and_not_ok_either():
    health = measure(after(3, TrackState.LOST, {"cam0": {"rays_used": 80}}), seeing=False)
    assert (health.findings, health.level) == ((), diagnostics.ERROR)


@pytest.mark.parametrize("changes", [{"findings": (TURNED,)}, {"epochs": 20}])
def test_a_track_that_cannot_be_trusted_is_not_ok(changes):
    assert measure(after(3, **changes)).level == diagnostics.WARN


def test_changes_are_logged_once_and_by_name():
    health_logger = HealthLogger(log := Log())
    bumped = {"cam2": {"suspect": True}}
    story = [after(3), after(3, sources=bumped), after(3, TrackState.LOST, bumped, resets=1), after(3, resets=1)]
    for second, status in enumerate(status for status in story for _ in range(2)):
        health_logger.note(measure(status), second)
    assert [line.partition(":")[0] for line in log] == [
        "found the target",
        "cam2 is suspect",
        "the clock jumped",
        "lost the target",
        "found the target again",
        "cleared",
    ]
    assert log[-1] == "cleared: camera_disagrees of cam2"


def test_rejections_and_problems_are_logged_every_ten_seconds():
    health_logger = HealthLogger(log := Log())
    for second in range(25):
        status = after(3, TrackState.SEARCHING, rejections={"duplicate": 100 * second + 1}, images=30)
        health_logger.note(measure(status, wiring={"detections": TopicFault("/x")}), second)
    assert [line.split()[1] for line in log if "duplicate" in line] == ["1", "1000", "1000"]
    assert sum(line.startswith("not tracking: There is no publisher on /x. Check") for line in log) == 3
    assert len(log) == 6


def test_a_report_survives_the_wire():
    status = after(
        3,
        findings=(TURNED,),
        past_findings=(replace(TURNED, name=None, settings={}),),
        rejections={"future": 2},
        last_rejections={"future": 'a/b: "c"'},
        sources={"cam1": {"last_heard_ns": 2**60 + 1}},
    )
    health = replace(measure(status, {"priors": {"cam1": 0.005}}), position_sigma_m=0.25)
    message = as_message(health, 5)
    assert healths_in(deserialize_message(serialize_message(message), type(message))) == [health]
    assert message.status[0].level == DiagnosticStatus.WARN
    assert message.status[0].message == "tracking: It is turned by 90°. Turn it."


def test_an_older_nodes_report_is_read_with_its_problems():
    message = as_message(measure(after(3, findings=(TURNED,))))
    message.status[0].values = [pair for pair in message.status[0].values if "findings" not in pair.key]
    (health,) = healths_in(message)
    assert (health.problems, health.findings, health.level) == ((str(TURNED),), (), diagnostics.WARN)


@pytest.mark.parametrize(
    "entry", ["[]", "{}", "7", '{"part": "imu", "name": [1], "code": "", "message": "", "cure": ""}']
)
def test_a_report_with_a_broken_finding_is_passed_over(entry):
    message = as_message(measure(after(3, findings=(TURNED,))))
    next(pair for pair in message.status[0].values if pair.key == "findings/0").value = entry
    assert healths_in(message) == []


def test_other_nodes_reports_and_broken_ones_are_passed_over():
    message = as_message(measure(after(3)))
    message.status.append(DiagnosticStatus(name="battery", hardware_id="pack"))
    assert len(healths_in(message)) == 1
    next(pair for pair in message.status[0].values if pair.key == "epochs").value = "many"
    assert healths_in(message) == []


def test_a_pose_that_is_withheld_for_moments_leaves_the_log_quiet_and_a_real_loss_is_told():
    health_logger = HealthLogger(log := Log())
    withheld = after(3, TrackState.LOST, findings=(Finding("camera", None, "pose_withheld", "No pose.", "Check."),))
    for epoch in range(400):
        status = withheld if epoch % 40 >= 38 else after(3)
        health_logger.note_state(status.state, epoch / 20)
        if epoch % 20 == 19:
            health_logger.note(measure(status), epoch / 20)
    assert log == ["found the target"]
    for epoch in range(400, 580):
        health_logger.note_state(TrackState.LOST if epoch % 20 < 15 else TrackState.TRACKING, epoch / 20)
    assert [line.partition(":")[0] for line in log[1:]] == ["lost the target", "found the target again"]
    health_logger = HealthLogger(log := Log())
    for second in range(4):
        health_logger.note(measure(withheld), second)
    assert log[0].startswith("lost the target")
    assert "not tracking: No pose. Check. [pose_withheld]" in log


def test_a_pose_that_comes_and_goes_is_not_ok():
    assert measure(after(3, withheld=2)).level == diagnostics.OK
    health = measure(after(3, withheld=15))
    assert (health.level, [finding.code for finding in health.findings]) == (diagnostics.WARN, ["pose_withheld"])


def test_failed_diagnoses_are_reported_and_logged_every_ten_seconds():
    health_logger = HealthLogger(log := Log())
    for second in range(15):
        health = measure(after(3, diagnoses_failed=second + 1, last_diagnosis_error="LinAlgError: singular"))
        health_logger.note(health, second)
    assert sum(line.endswith("LinAlgError: singular") for line in log) == 2
    assert healths_in(as_message(health)) == [health]
