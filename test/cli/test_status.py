import io
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from rich.console import Console

from quat_ici_ros.cli.main import main
from quat_ici_ros.cli.terminal.health import health_view
from quat_ici_ros.core.findings import Finding
from quat_ici_ros.core.values import TrackState
from quat_ici_ros.files.locations import config_dir
from support.health import source, status
from support.ros import Ros, require_ros

require_ros()

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus  # noqa: E402
from rclpy.node import Node  # noqa: E402

from quat_ici_ros.msg import Prior  # noqa: E402
from quat_ici_ros.nodes.transport.diagnostics import Health  # noqa: E402
from quat_ici_ros.nodes.transport.monitor import Report  # noqa: E402
from support.reports import as_message  # noqa: E402

STATUS = [sys.executable, "-m", "quat_ici_ros", "status"]
pytestmark = pytest.mark.light


def healthy(name, **fields):
    sound = {"position_sigma_m": 0.0042, "imu_hz": 200.0, "images_hz": 25.0, "detections_lag_s": 0.012}
    return Health(name, **{"status": status(sources={name: source()}), **sound, **fields})


def rendered(reports, width=100, height=None, **options):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(health_view(reports, width=width, height=height, **options))
    return console.file.getvalue().splitlines()


def report_forever(ros, healths, topic="/diagnostics"):
    publisher = ros.node.create_publisher(DiagnosticArray, topic, 10)
    foreign = DiagnosticArray(status=[DiagnosticStatus(name="battery", hardware_id="cam7")])
    ros.node.create_timer(0.2, lambda: [publisher.publish(message) for message in [foreign, *map(as_message, healths)]])


def test_a_row_holds_the_cameras_figures():
    health = healthy("cam0", link_rates={"cam1": 0.6, "cam2": 0.0})
    lines = rendered({"cam0": Report(health)}, errors={"cam0": 0.0039})
    assert lines[0] == "1 camera: 1 tracking"
    assert " ".join(lines[3].split()) == "cam0 tracking 1/2 3.90 mm 4.20 mm 30% 25 Hz 200 Hz 12 ms 1.04 px 0"


def test_silent_cameras_are_named_and_show_no_stale_figures():
    lines = rendered({"cam0": Report(healthy("cam0"), age_s=12.0), "cam1": Report(None)})
    assert lines[3].split() == ["cam0", "silent", "12", "s", "–"]
    assert lines[5].startswith("cam0: fell silent")
    assert lines[6].startswith("cam1: never heard")


def test_a_shared_problem_is_said_once():
    reports = {name: Report(healthy(name, problems=("no IMU: check it",))) for name in ("a", "b")}
    assert rendered(reports)[5:] == ["a, b: no IMU: check it"]


def test_findings_are_merged_whatever_their_figures_and_a_cause_displaces_anothers_symptom():
    late = Finding("link", "b", "neighbour_late", "b is 2 s late.", "Ask b.")
    turned = [Finding("imu", "drone", "imu_turned", f"Turned by {angle}°.", "Turn it.") for angle in (90, 89)]
    busy = Finding("computer", "b", "computer_busy", "Busy.", "Unload it.")
    findings = {"a": (late, turned[0]), "b": (busy, turned[1])}
    reports = {name: Report(healthy(name, findings=each)) for name, each in findings.items()}
    assert rendered(reports)[5:] == ["a, b: Turned by 90°. Turn it.", "b: Busy. Unload it."]


def test_text_from_the_network_stays_text():
    text = "[red]x[/b]\x1b[2J"
    output = "\n".join(rendered({text: Report(healthy(text, problems=(text,)))}))
    assert output.count("[red]x[/b]?[2J") == 3
    assert "\x1b" not in output


@pytest.mark.parametrize(("width", "height"), [(80, 23), (44, 12), (200, 50)])
def test_many_cameras_fit_the_terminal_with_the_troubled_first(width, height):
    reports = {f"cam{i}": Report(healthy(f"cam{i}", problems=(f"problem {i} " * 9,))) for i in range(200)}
    reports["last"] = Report(healthy("last", status=status(state=TrackState.LOST)))
    lines = rendered(reports, width, height)
    assert len(lines) <= height
    assert lines[3].split()[:2] == ["last", "lost"]
    assert "…" not in "".join(lines)


@pytest.mark.parametrize("option", [["--namespace", "my lab"], ["--namespace", "a\0"], ["--timeout", "nan"]])
def test_a_bad_option_exits_2(option, capsys):
    assert main(["status", *option]) == 2
    assert option[0] in capsys.readouterr().err


def test_once_exits_0_only_if_every_camera_tracks():
    with Ros() as ros:
        healths = [healthy("cam10", link_rates={"cam2": 1.0}), healthy("cam2", link_rates={"cam10": 1.0})]
        report_forever(ros, healths, "/lab/diagnostics")
        well = ros.start([*STATUS, "--once", "--namespace", "lab", "--timeout", "30"])
        short = ros.start([*STATUS, "--namespace", "/lab/", "--network", config_dir() / "network.yaml"])
        ros.wait_for(lambda: not (well.running or short.running), "both to end")
        assert (well.wait(), short.wait()) == (0, 1)
        assert [line.split()[0] for line in well.output.splitlines()[3:]] == ["cam2", "cam10"]
        assert well.output.splitlines()[1].split()[-3:] == ["Lag", "Residual", "Rejected"]
        assert "cam0, cam1, cam3, cam4, cam5, cam6 and 1 more: never heard" in short.output


def test_hearing_nothing_points_to_the_namespace_that_has_estimators():
    with Ros() as ros, Ros() as empty:
        estimator = Node("cam0_estimator", namespace="/lab", context=ros.node.context)
        estimator.create_publisher(Prior, "cam0/prior", 1)
        beside, alone = ros.start([*STATUS, "--timeout", "4"]), empty.start([*STATUS, "--timeout", "0.2"])
        assert (beside.wait(), alone.wait()) == (1, 1)
        assert "quat-ici status --namespace /lab" in beside.output
        assert f"ROS domain {empty.domain}" in alone.output
        assert "ROS_DOMAIN_ID" in alone.output
        estimator.destroy_node()


def test_in_a_terminal_it_follows_a_camera_into_silence_and_ends_on_ctrl_c():
    terminal, its_end = pty.openpty()
    os.set_blocking(terminal, False)
    screen = bytearray()

    def shows(text):
        with suppress(BlockingIOError):
            screen.extend(os.read(terminal, 65536))
        return text.encode() in screen

    with Ros() as ros:
        healths = [healthy("cam0"), healthy("cam1")]
        report_forever(ros, healths)
        environment = {**ros.environment, "TERM": "xterm", "NO_COLOR": "1"}
        process = subprocess.Popen(STATUS, env=environment, stdin=its_end, stdout=its_end, stderr=its_end)
        try:
            ros.wait_for(lambda: shows("2 tracking"), "both cameras")
            healths.pop()
            ros.wait_for(lambda: shows("cam1: fell silent"), "the silent camera")
            process.send_signal(signal.SIGINT)
            ros.wait_for(lambda: shows("Traceback") or process.poll() is not None, "the end")
            assert process.wait() == 0
        finally:
            process.kill()
            os.close(terminal)
            os.close(its_end)
