"""`quat-ici sim`, run as a user runs it."""

import json
import os
import pty
import re
import signal
import sys
import termios
import time
from pathlib import Path

import numpy as np
import pytest

from support.ros import require_ros

require_ros()
# ruff: noqa: E402

from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.reports.view.result import open_result
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.live import QUAT_ICI, Watch, write_flight

CAMERAS = ["cam0", "cam1", "cam2"]
PERIOD_NS = 50_000_000


def children_of(pid):
    """By the name of their node."""
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found[re.search(r"__node:=(\w+)", stat.with_name("cmdline").read_text())[1]] = int(stat.parent.name)
        except (OSError, TypeError):  # it ended, or has not yet started its program
            continue
    return found


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def fly(ros, tmp_path, *options):
    """A simulation without end, once it tracks, and its children."""
    watch = Watch(ros, CAMERAS)
    sim = ros.start([*QUAT_ICI, "sim", "--network", write_flight(tmp_path), *options])
    watch.poses(20)
    return sim, children_of(sim.pid)


def test_the_default_simulation_ends_with_each_cameras_error(ros, tmp_path):
    sim = ros.start([*QUAT_ICI, "sim", "--duration", "4", "--link-rate", "0.5", "--out", "out"], cwd=tmp_path)
    assert sim.wait(120) == 0
    estimates = read_estimates(tmp_path / "out")
    assert sorted(estimates) == [f"cam{index}" for index in range(8)]
    assert all(len(table.stamps_ns) > 60 and table.stamps_ns[-1] == 4 * 10**9 for table in estimates.values())
    assert len(re.findall(r"cam\d .* mm", sim.output)) >= 16  # the table and the summary
    findings = json.loads((tmp_path / "out" / "findings.json").read_text())
    assert findings == [] or findings[0]["code"] == "computer_busy"  # as a test machine may truly be
    assert "<html" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("start_ns", "options"),
    [(1_403_715_524_907_143_168, ["--per-process", "3"]), (3 * 10**18 + 7, ["--speed", "0.8", "--per-process", "2"])],
    ids=["stamps as recorded", "stamps that ROS cannot hold, on simulated time"],
)
def test_a_recording_with_no_truth_gives_rows_on_its_own_grid(ros, tmp_path, start_ns, options):
    write_flight(tmp_path / "flight", duration_s=4, start_ns=start_ns, with_truth=False)
    sim = ros.start([*QUAT_ICI, "sim", "--recording", "flight", "--out", "out", *options], cwd=tmp_path)
    assert sim.wait(120) == 0
    truth = simulate(ring(3), 4, seed=1, start_ns=start_ns)[1]
    written = {path.name for path in (tmp_path / "out").iterdir() if not path.name.startswith(".")}
    assert written == {
        "report.html",
        "findings.json",
        "learnt_network.yaml",
        "playback.json",
        *(name + suffix for name in CAMERAS for suffix in (".csv", ".tum")),
    }
    for table in read_estimates(tmp_path / "out").values():
        assert table.stamps_ns[-1] == truth.stamps_ns[-1] // PERIOD_NS * PERIOD_NS
        assert set(np.diff(table.stamps_ns)) == {PERIOD_NS}
        assert len(table.stamps_ns) > 60
        assert score(table, truth, oriented=True, skip_s=1).median_m < 0.015
        velocities = truth.velocities[np.searchsorted(truth.stamps_ns, table.stamps_ns)]
        assert np.median(np.linalg.norm(table.velocities - velocities, axis=1)) < 0.1


def test_ctrl_c_ends_everything_and_keeps_the_results_and_a_second_simulation_is_refused(ros, tmp_path):
    sim, children = fly(ros, tmp_path, "--out", tmp_path / "out")
    assert sorted(children) == ["cam0_estimator", "cam1_estimator", "cam2_estimator", "simulator"]
    second = ros.start([*QUAT_ICI, "sim", "--network", tmp_path / "network.yaml", "--per-process", "3"])
    assert second.wait() == 2
    assert f"another simulation is running in ROS domain {ros.domain}" in second.output

    os.kill(children["cam1_estimator"], signal.SIGSTOP)  # one that does not answer is ended all the same
    assert sim.interrupt() == 0
    assert not any(map(is_alive, children.values()))
    assert "Traceback" not in sim.output
    assert len(read_estimates(tmp_path / "out")["cam0"].stamps_ns) >= 20


def test_no_child_outlives_a_killed_parent(ros, tmp_path):
    sim, children = fly(ros, tmp_path, "--per-process", "3")
    assert len(children) == 2
    sim.kill()
    ros.wait_for(lambda: not any(map(is_alive, children.values())), "the children to end")


def test_a_childs_death_is_explained(ros, tmp_path):
    sim, children = fly(ros, tmp_path, "--per-process", "2")
    os.kill(children["cam2_estimator"], signal.SIGKILL)
    assert sim.wait() == 1
    assert re.search(r"cam2_estimator was killed by SIGKILL.*\n.*found the target", sim.output)
    assert not any(map(is_alive, children.values()))


def test_keys_change_the_link_rate_and_the_terminal_is_left_as_it_was(ros, tmp_path):
    keyboard, terminal = pty.openpty()
    os.set_blocking(keyboard, False)
    settings, screen = termios.tcgetattr(terminal), []
    # Opening it makes the terminal the new session's own.
    on_terminal = ["sh", "-c", f'exec "$@" <{os.ttyname(terminal)} >{os.ttyname(terminal)}', "sh"]
    command = [*on_terminal, *QUAT_ICI, "sim", "--network", write_flight(tmp_path), "--per-process", "3"]
    sim = ros.start(command, environment={"TERM": "xterm", "COLUMNS": "100", "LINES": "30"})

    def shows(words):
        try:
            screen.append(os.read(keyboard, 1 << 16).decode(errors="replace"))
        except BlockingIOError:
            time.sleep(0.02)
        return words in "".join(screen)

    ros.wait_for(lambda: shows("3 tracking"), "the table")
    os.write(keyboard, b"---+")
    ros.wait_for(lambda: shows("link rate 0.8"), "the new rate")
    os.write(keyboard, b"\x03")
    ros.wait_for(lambda: shows("\0") or not sim.running, "the end")
    assert sim.wait() == 0
    assert termios.tcgetattr(terminal) == settings
    os.close(keyboard)
    os.close(terminal)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--link-rate", "1.5"], "'1.5' is not a number from 0 to 1"),
        (["--duration", "nan"], "'nan' is not a number"),
        (["--recording", "absent"], "absent"),
        (["--network", "absent.yaml"], "absent.yaml"),
        (["--out", "network.yaml/out"], "network.yaml/out"),
    ],
)
def test_bad_input_exits_2_before_anything_starts(ros, tmp_path, options, words):
    write_flight(tmp_path)
    sim = ros.start([*QUAT_ICI, "sim", *options], cwd=tmp_path)
    assert sim.wait() == 2
    assert words in sim.output
    assert "Traceback" not in sim.output


def test_without_ros_it_says_what_to_do(ros):
    hidden = "import sys; sys.modules['rclpy'] = None; from quat_ici_ros.cli.main import main; sys.exit(main(['sim']))"
    sim = ros.start([sys.executable, "-c", hidden])
    assert sim.wait() == 2
    assert "rclpy is not installed" in sim.output
    assert "replay" in sim.output


def test_it_serves_a_page_and_leaves_a_result_that_plays_back_whole(ros, tmp_path):
    pytest.importorskip("viser")
    network = write_flight(tmp_path / "flight")
    options = ["--duration", "1.5", "--per-process", "3", "--link-rate", "0.7", "--view", "--port", "0"]
    sim = ros.start([*QUAT_ICI, "sim", "--network", network, "--out", tmp_path / "out", *options])
    assert sim.wait(120) == 0
    assert "Open http://127.0.0.1:" in sim.output
    result = open_result(tmp_path / "out")
    assert (result.notes, result.record.links.rate, list(result.recording.detections)) == ([], 0.7, list(CAMERAS))
