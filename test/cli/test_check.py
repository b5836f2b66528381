import json

from quat_ici_ros.cli.main import main
from support.sample_files import VERSION_1, copy_sample, edit


def test_json_holds_each_lens_and_the_defaults(capsys):
    assert main(["check", str(VERSION_1 / "network.yaml"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    west = report["cameras"]["west"]
    assert [west[key] for key in ("width", "height", "fx", "fy", "cx", "cy")] == [640, 480, 500, 501, 320.5, 240.5]
    assert west["distortion"] == [-0.2, 0.05, 0.001, -0.002]
    assert report["cameras"]["rover"]["detections"]["topic"] == "rover/detections"
    assert report["cameras"]["spare"]["fx"] is None
    assert report["warnings"] == []


def test_a_recording_is_checked_with_its_data(tmp_path, capsys):
    folder = copy_sample(tmp_path)
    (folder / "imu.csv").write_text((folder / "imu.csv").read_text().replace(",9.", ",0.0"))
    edit(folder / "network.yaml", "[-0.5, 0.5, -0.5, 0.5]", "[-1, 1, -1, 1]")
    assert main(["check", str(folder), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["recording"]["imu"]["rate_hz"] == 40
    for warning, expected in zip(report["warnings"], ["normalised", "no gravity", "spare: no detection"], strict=True):
        assert expected in warning


def test_the_table_says_where_cameras_look_and_keeps_the_users_text(tmp_path, capsys):
    folder = copy_sample(tmp_path)
    edit(folder / "network.yaml", "class_id: drone", 'class_id: "[/bold]:smile:"')
    assert main(["check", str(folder)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "rover plumb_bob 640x480 500.0 0.10 0.00 0.30 0° 20° west" in text
    assert "[/bold]:smile:" in text
    assert text.endswith("is valid, with 1 warning.")


def test_poses_may_be_missing_before_calibration(tmp_path, capsys):
    folder = copy_sample(tmp_path)
    edit(folder / "network.yaml", "    position: [3, 0, 2]\n    orientation_rpy_deg: [-90, 0, 90]\n", "")
    assert main(["check", str(folder)]) == 2
    assert main(["check", str(folder), "--before-calibration"]) == 0
    assert "east: no pose yet" in capsys.readouterr().out
    assert main(["check", str(folder / "network.yaml"), "--before-calibration", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cameras"]["east"]["position"] is None


def test_bad_input_exits_2_with_one_line(tmp_path, capsys):
    path = edit(copy_sample(tmp_path) / "network.yaml", "rate_hz: 25", "rate_hz: 0")
    for given in (path, tmp_path / "absent.yaml", tmp_path):
        assert main(["check", str(given), "--json"]) == 2
        output = capsys.readouterr()
        assert (output.out, output.err.count("\n")) == ("", 1)
        assert str(given) in output.err
