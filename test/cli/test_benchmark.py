import sys

import pytest

from quat_ici_ros.cli.benchmark import markdown
from quat_ici_ros.cli.main import main
from quat_ici_ros.evaluation.benchmark import replays
from quat_ici_ros.evaluation.benchmark.figures import Figure
from quat_ici_ros.files.recording import read_recording, write_recording
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")
def test_a_given_recording_is_measured_and_a_missing_peer_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    flight, out = tmp_path / "[red]flight", tmp_path / "figures.md"
    write_recording(flight, *simulate(ring(3), 2.0))
    assert main(["benchmark", "--parts", "replay", "smoother", "--recordings", str(flight), "--out", str(out)]) == 0
    assert "smoother: [red]flight: not measured: gtsam is not installed" in capsys.readouterr().out
    part, what, _, beside, flight_s, _ = out.read_text().splitlines()[4].strip("| ").split(" | ")
    assert (part, beside, flight_s) == ("replay: [red]flight", "the flight", "2.00")
    assert what.startswith("replay of 3 cameras")


@pytest.mark.skipif(sys.platform != "linux", reason="pins processes to a core")
def test_another_version_gets_the_same_command_and_robots_a_flight_of_their_own(tmp_path, capsys, monkeypatch):
    asked = []

    def measure(commands, runs):
        asked.append([command[command.index("replay") :] for command in commands])
        robots = [
            sum(bool(each.robot) for each in read_recording(own[3]).network.cameras.values()) for own in asked[-1]
        ]
        return [2.0 + robots[0], 1.0 + robots[1] + 100 * (commands[0][0] == sys.executable)]

    monkeypatch.setattr(replays, "cpu_seconds_in_turns", measure)
    write_recording(flight := tmp_path / "flight", *simulate(ring(8), 1.0))
    options = ["--recordings", str(flight), "--out", str(out := tmp_path / "figures.md"), "--release", "/bin/true"]
    assert main(["benchmark", "--parts", "release", "robots", *options]) == 0
    assert asked[0][0][:4] == asked[0][1][:4] == ["replay", "--link-rate", "0.3", str(flight)]
    release, robots = out.read_text().splitlines()[4:]
    assert release.endswith("| 1.00 s | the other version | 2.00 | 0.50× |")
    assert "6 of 8 cameras on robots, CPU | 107 s | fixed cameras | 2.00 |" in robots
    assert main(["benchmark", "--parts", "release", *options[:2]]) == 1
    assert "give --release" in capsys.readouterr().out


def test_measuring_nothing_fails(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "stonesoup", None)
    assert main(["benchmark", "--parts", "fusion", "--out", str(tmp_path / "figures.md")]) == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("option", ["--recordings", "--release", "--out"])
def test_a_bad_path_is_reported_before_anything_runs(option, tmp_path, capsys):
    assert main(["benchmark", option, str(tmp_path / "absent" / "name")]) == 2
    printed = capsys.readouterr()
    assert "absent" in printed.err
    assert printed.out == ""


def test_the_markdown_table():
    figures = [Figure("time", 0.012345, "s", "peer", 1234.5, is_speed=True), Figure("  size", 812, "bytes")]
    assert markdown("A machine", [("a|b", figures)]).splitlines()[4:] == [
        r"| a\|b | time | 0.0123 s | peer | 1234 | 100000.0× faster |",
        "|  | size | 812 bytes |  |  |  |",
    ]
