import json
from dataclasses import replace

from quat_ici_ros.cli.main import main
from quat_ici_ros.evaluation.errors import score
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support import bags


def test_a_bag_with_a_mistake_is_smoothed_as_if_cured_and_says_so(tmp_path, capsys):
    recording, truth = simulate(ring(4), 5.0, 0, 17 * 10**17)
    recording = replace(recording, imu=replace(recording.imu, specific_forces=recording.imu.specific_forces / 9.81))
    write_recording(tmp_path / "csv", recording)
    bag, out = bags.write_bag(tmp_path / "bag", bags.topics_of(recording), "sqlite3"), tmp_path / "out"
    assert main(["smooth", str(bag), "--network", str(tmp_path / "csv" / "network.yaml"), "--out", str(out)]) == 0
    assert [finding["part"] for finding in json.loads((out / "findings.json").read_text())] == ["imu"]
    for text in (capsys.readouterr().out, (out / "report.html").read_text()):
        assert "as if these changes had been made" in text
    assert "by the corrected cameras" in (out / "report.html").read_text()
    assert score(read_estimates(out)["smoothed"], truth, True).rmse_m < 0.003


def test_a_flight_with_no_target_gives_an_empty_path_and_a_finding(tmp_path):
    write_recording(tmp_path / "flight", *simulate(ring(3), 1.0, miss_rate=0.98))
    assert main(["smooth", str(tmp_path / "flight"), "--out", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out" / "smoothed.tum").read_text() == ""
    assert json.loads((tmp_path / "out" / "findings.json").read_text())


def test_a_missing_recording_is_refused(tmp_path, capsys):
    assert main(["smooth", str(tmp_path / "absent"), "--out", str(tmp_path / "out")]) == 2
    assert "absent" in capsys.readouterr().err
