"""Rates, reasons and log lines from an estimator's totals, and their way through `diagnostic_msgs`."""

from dataclasses import replace

import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import deserialize_message, serialize_message

from quat_ici_ros.core.values import TrackState
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.nodes.estimator.health import HealthLogger, HealthMeter
from quat_ici_ros.nodes.transport import diagnostics
from quat_ici_ros.simulation.layouts import ring

NETWORK = ring(3)
BLANK = replace(Estimator(NETWORK, "cam0").status(), imu_silent=False)


def after(seconds, state=TrackState.TRACKING, sources=None, **totals):
    """The totals of a camera that hears cam1 always and cam2 a quarter of the time."""
    usual = {"cam0": {"rays_used": 80 * seconds}, "cam1": {"priors": 20 * seconds}, "cam2": {"priors": 5 * seconds}}
    sources = {name: replace(BLANK.sources[name], **usual[name] | (sources or {}).get(name, {})) for name in usual}
    totals = {"epochs": 20 * seconds, "imu_samples": 200 * seconds, "images": 30 * seconds, **totals}
    return replace(BLANK, state=state, sources=sources, **totals)


def measure(status, lags=None, wiring=None):
    meter, lags = HealthMeter(NETWORK, NETWORK.cameras["cam0"]), {"imu": 0, **(lags or {})}
    meter.measure(after(1), 10**9, lambda kind, source: None, {})
    return meter.measure(status, 3 * 10**9, lambda kind, source: lags.get(source), wiring or {})


class Log(list):
    info = warning = list.append


def test_rates_and_lags():
    health = measure(after(3), {"cam0": 30_000_000, "cam1": 5_000_000})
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
        (
            {"rejections": {"future": 9}},
            {"cam2": -4 * 10**9},
            "stamps of cam2's priors are far from the IMU's: 4 s ahead",
        ),
        ({"rejections": {"no_lens": 9}, "last_rejections": {"no_lens": "why"}}, {}, "rejected as no_lens: why"),
        ({"sources": {"cam2": {"suspect": True, "bias_deg": 3.0}}}, {}, "cam2 is suspect: its rays are 3°"),
        ({"rejections": {"duplicate": 9}}, {}, "no pose fits"),
    ],
)
def test_the_likeliest_reason_comes_first(changes, lags, first):
    health = measure(after(3, TrackState.LOST, **changes), lags)
    assert health.problems[0].startswith(first)
    assert health.level == diagnostics.ERROR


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
        "cam2 is trusted again",
    ]


def test_rejections_and_problems_are_logged_every_ten_seconds():
    health_logger = HealthLogger(log := Log())
    for second in range(25):
        status = after(3, TrackState.SEARCHING, rejections={"not_finite": 100 * second + 1}, images=30)
        health_logger.note(measure(status, wiring={"detections": "no publisher on /x: look"}), second)
    assert [line.split()[1] for line in log if "not_finite" in line] == ["1", "1000", "1000"]
    assert log.count("not tracking: no publisher on /x: look") == 3
    assert len(log) == 6


def test_a_report_survives_the_wire():
    status = after(
        3,
        rejections={"future": 2},
        last_rejections={"future": 'a/b: "c"'},
        sources={"cam1": {"last_heard_ns": 2**60 + 1}},
    )
    health = replace(measure(status, {"cam1": 5_000_000}), position_sigma_m=0.25)
    message = diagnostics.build(health, 5)
    assert diagnostics.parse(deserialize_message(serialize_message(message), type(message))) == [health]
    assert message.status[0].level == DiagnosticStatus.WARN
    assert message.status[0].message.startswith("tracking: rejected as future")


def test_other_nodes_reports_and_broken_ones_are_passed_over():
    message = diagnostics.build(measure(after(3)))
    message.status.append(DiagnosticStatus(name="battery", hardware_id="pack"))
    assert len(diagnostics.parse(message)) == 1
    next(pair for pair in message.status[0].values if pair.key == "epochs").value = "many"
    assert diagnostics.parse(message) == []
