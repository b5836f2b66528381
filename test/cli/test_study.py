import csv
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.cli.terminal.options import available_cores
from quat_ici_ros.files.locations import config_dir

QUICK = ["--runs", "2", "--duration", "0.5"]
# A shell's background jobs inherit an ignored SIGINT.
INTERRUPTIBLE_MAIN = """
import signal, sys
from quat_ici_ros.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


def study(out, *options):
    assert main(["study", "--out", str(out), *map(str, options)]) == 0
    with (out / "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_default_cases_and_every_kind_of_figure(tmp_path, capsys):
    rows = study(tmp_path, "--runs", 2, "--duration", 0.3, "--jobs", 1)
    assert ",".join(rows[0]) == "path,rule,link_rate,position_rmse_m,orientation_rmse_deg,nees"
    rates, rules = ("0.05", "0.2", "0.4", "0.6", "0.8"), ("ici", "ici_batch", "ci", "bound")
    cases = [*((rule, rate) for rule in rules for rate in rates), ("central", "1.0")]
    assert sorted((row["path"], row["rule"], row["link_rate"]) for row in rows) == sorted(
        (path, *case) for path in "ab" for case in cases
    )
    for row in rows:
        assert 0.01 < float(row["position_rmse_m"]) < 0.4
        assert 1 < float(row["orientation_rmse_deg"]) < 15
        assert math.isnan(float(row["nees"])) == (row["rule"] == "bound")
    page = (tmp_path / "report.html").read_text()
    for title in ("blind", "Path b, ici at link rate 0.2", "Orientation RMSE on a, ici at link rate 0.6", "95% band"):
        assert title in page
    assert "ici_batch" in capsys.readouterr().out


def test_neither_cores_nor_narrowing_change_a_result(tmp_path):
    wide = study(tmp_path / "wide", *QUICK, "--jobs", 2, "--rules", "ci", "ici", "--link-rates", 0.4, 0.2)
    narrow = study(tmp_path / "narrow", *QUICK, "--jobs", 1, "--paths", "b", "--rules", "ci", "--link-rates", 0.4, 0.4)
    assert len(wide) == 8
    assert narrow == wide[-1:]


def test_a_users_network_with_moving_cameras(tmp_path, capsys):
    shutil.copytree(config_dir() / "lenses", tmp_path / "lenses")
    network = shutil.copy(config_dir() / "moving_cameras.yaml", tmp_path / "[red]<b>lab.yaml")
    options = "--runs", 2, "--duration", 2, "--jobs", 1, "--paths", "a", "--rules", "ici", "bound", "--link-rates", 0.5
    ici, bound = study(tmp_path / "out", "--network", network, *options)
    assert float(bound["position_rmse_m"]) < 0.01
    assert float(ici["position_rmse_m"]) == pytest.approx(float(bound["position_rmse_m"]), rel=0.4)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "rover3" in page
    assert "<b>" not in page
    assert "[red]<b>lab.yaml: 6 cameras" in capsys.readouterr().out


@pytest.mark.parametrize(
    "option",
    ["--runs 0", "--runs x", "--link-rates 20", "--link-rates nan", "--rules ekf", "--paths c", "--duration 0"],
)
def test_a_bad_option_exits_2_and_is_named(tmp_path, capsys, option):
    with pytest.raises(SystemExit, match="2"):
        main(["study", "--out", str(tmp_path), *option.split()])
    assert f"argument {option.split()[0]}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--network", "absent.yaml"], "absent.yaml"),
        (["--duration", "3600"], "--duration"),
        (["--out", __file__], __file__),
    ],
)
def test_bad_input_exits_2_before_any_work(tmp_path, capsys, options, cause):
    assert main(["study", "--out", str(tmp_path), *options]) == 2
    assert cause in capsys.readouterr().err


def processes_in_group(group):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, its_group = stat.read_text().rpartition(")")[2].split()[:3]
            if int(its_group) == group and state != "Z":
                found.append((stat.parent / "cmdline").read_text())
        except OSError:
            continue
    return found


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.skipif(available_cores() < 2 or sys.platform != "linux", reason="needs two cores and /proc")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_study_leaves_no_worker_and_the_earlier_result(tmp_path, how):
    (tmp_path / "results.csv").write_text("earlier")
    command = [sys.executable, "-c", INTERRUPTIBLE_MAIN, "study", "--out", str(tmp_path), "--jobs", "2"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        wait_until(lambda: sum("spawn_main" in line for line in processes_in_group(process.pid)) == 2)
        if how == "ctrl-c":
            os.killpg(process.pid, signal.SIGINT)
        else:
            process.kill()
        errors = process.communicate(timeout=60)[1]
        wait_until(lambda: not processes_in_group(process.pid))
    finally:
        if processes_in_group(process.pid):
            os.killpg(process.pid, signal.SIGKILL)
    assert (tmp_path / "results.csv").read_text() == "earlier"
    if how == "ctrl-c":
        assert (process.returncode, errors.strip(), [path.name for path in tmp_path.iterdir()]) == (
            130,
            "",
            ["results.csv"],
        )
