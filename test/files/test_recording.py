import random
import re
from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.files.recording import read_ground_truth, read_recording, write_recording
from support.sample_files import SAVED_AS, VERSION_1, copy_sample, edit, plain, refusal

CSV_FILES = ("detections.csv", "imu.csv", "robots/rover.csv")
START_NS = 1_700_000_000_000_000_000


def contents(folder):
    return plain(read_recording(folder)), plain(read_ground_truth(folder))


CLEAN = contents(VERSION_1)


@pytest.fixture
def folder(tmp_path):
    return copy_sample(tmp_path)


def by_line(change):
    return lambda text: "".join(f"{change(line)}\n" for line in text.splitlines())


def on_rows(change):
    return lambda text: "\n".join([text.splitlines()[0], *change(text.splitlines()[1:])])


def on_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


LAID_OUT = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": by_line(lambda line: ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "spaces": lambda text: text.replace(" [", "[").replace(" s^", "s^").replace(",", "   "),
    "upper case": str.upper,
    "header in words": on_header(lambda line: line.replace("_", " ").title()),
    "title": lambda text: f"Flight 3, take 2\nExported,2024,,,\n\n{text}",
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "row of units": on_rows(lambda rows: ["ns,,,px,px", *rows]),
    "empty rows": lambda text: text.replace("\n", "\n,,,,\n"),
    "comments": lambda text: text.replace("\n", '\n# a "remark, here\n'),
    "reversed rows": on_rows(reversed),
    "doubled rows": on_rows(lambda rows: rows + rows),
    "the file twice": lambda text: text + text,
    "reversed columns": by_line(lambda line: ",".join(line.lstrip("#").split(",")[::-1])),
    "another column": by_line(lambda line: f'{line},"a note,\nin two lines"' if line[0] == "1" else f"{line},note"),
    "trailing separator": by_line(lambda line: f"{line},"),
    "exponents": lambda text: re.sub(r"(?<=,)-?\d+\.\d+", lambda number: f"{float(number[0]):.8E}", text),
    "whole stamps as floats": lambda text: re.sub(r"(?m)^1(\d{18})", r"1.\1e+18", text),
    "typographic minus": lambda text: text.replace(",-", ",−"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_however_it_was_saved(folder, form):
    for name in (*CSV_FILES, "groundtruth.tum"):
        (folder / name).write_bytes(SAVED_AS[form]((folder / name).read_text()))
    assert contents(folder) == CLEAN


@pytest.mark.parametrize("form", LAID_OUT)
def test_however_it_was_laid_out(folder, form):
    for name in CSV_FILES:
        (folder / name).write_text(LAID_OUT[form]((folder / name).read_text()))
    assert contents(folder) == CLEAN


def test_with_no_header_columns_are_in_the_standard_order(folder):
    for name in ("detections.csv", "imu.csv"):
        (folder / name).write_text((folder / name).read_text().partition("\n")[2])
    assert contents(folder) == CLEAN
    assert "imu.csv:1: the row is cut short" in refusal(contents, edit(folder / "imu.csv", ",-0.2,9.79", "").parent)


def test_an_imu_with_the_accelerometer_first(folder):
    rows = [line.split(",") for line in (folder / "imu.csv").read_text().splitlines()[1:]]
    lines = ["time,accel_x,accel_y,accel_z,gyro_x,gyro_y,gyro_z", *(",".join(r[:1] + r[4:] + r[1:4]) for r in rows)]
    (folder / "imu.csv").write_text("\n".join(lines))
    assert contents(folder) == CLEAN
    assert "the header lacks wx" in refusal(contents, edit(folder / "imu.csv", "gyro_x", "roll").parent)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: f"# ground truth\n# timestamp tx ty tz qx qy qz qw\n{text}",
        lambda text: f"# format: time [s] x y z and a quaternion in xyzw order\n{text}",
        lambda text: f"Motion capture of flight 3\n{text}",
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(".", ","),
        lambda text: text.replace(".", ",").replace(" ", ";"),
        lambda text: re.sub(r"(?m)^1(\d{9})\.(\d{9})", r"1.\1\2e+09", text),
        lambda text: "\n".join(text.splitlines()[::-1] * 2),
    ],
)
def test_ground_truth_as_people_write_it(folder, change):
    (folder / "groundtruth.tum").write_text(change((folder / "groundtruth.tum").read_text()))
    assert contents(folder) == CLEAN


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("detections.csv", "322.125", "-inf", ":4: u '-inf' is NaN, infinite"),
        ("imu.csv", "9.81", "", ":3: az is empty"),
        ("detections.csv", "301.25,250.5", "left,top", ":2: u 'left' is not a number"),
        ("detections.csv", "east", "eats", ":4: unknown camera 'eats'"),
        ("detections.csv", "east,0", "east,5", ":4: unknown keypoint 5"),
        ("detections.csv", "east,0", "east,0.5", ":4: keypoint '0.5' is not a whole number"),
        ("detections.csv", ",1012,301.25,250.5", "", ":2: the row is cut short"),
        ("detections.csv", "322.125", "322,125", ":4: the row has 6 values"),
        ("detections.csv", "322.125", '"1,322"', ":4: u '1,322' is ambiguous"),
        ("detections.csv", "322.125", '"322,5"', "Use one mark"),
        ("detections.csv", "322.125", '"322', ":4: not valid CSV"),
        ("detections.csv", "322.125", "\0\0", ":4: it holds NUL bytes"),
        ("detections.csv", "1700000000021000457", "1.70E+18", ":4: stamp_ns '1.70E+18' has lost digits"),
        ("detections.csv", "1700000000021000457", "1700000000.021", "If it is in seconds"),
        ("detections.csv", "1700000000021000457", "9" * 19, "too large"),
        ("detections.csv", "camera,keypoint", "keypoint", ":1: the header lacks camera"),
        ("detections.csv", "u,v", "u,v,U", "two columns are headed"),
        ("detections.csv", "rover,0", "spare,0", "a folder holds no CameraInfo"),
        pytest.param("detections.csv", "east", "e" * 400_000, ":4: over the limit", id="long line"),
        ("imu.csv", "x [rad s^-1]", "x [deg/s]", "is in deg/s"),
        ("imu.csv", "[ns]", "[ms]", "Convert it to nanoseconds"),
        ("imu.csv", "1700000000000000001", "#DIV/0!", ":2: stamp_ns '#DIV/0!' is not a number"),
        ("groundtruth.tum", "1700000000.000000007", "#N/A", ":1: timestamp '#N/A' is not a number"),
        ("imu.csv", "9.81", "NaN", ":3: az 'NaN'"),
        ("groundtruth.tum", "0.8 0.6", "0 0", ":2: the quaternion's length is 0"),
        ("groundtruth.tum", "1700000000.040000007", "1.7E+09", "has lost digits"),
        ("groundtruth.tum", "1700000000.040000007", "1700000000040000007", "Check its unit"),
        ("robots/rover.csv", "0.01,", "-0.01,", ":2: the covariance is not symmetric and positive"),
        ("robots/rover.csv", "cov_35", "other", "cov_35 is missing"),
    ],
)
def test_a_fault_is_named_with_its_line(folder, name, old, new, expected):
    edit(folder / name, old, new)
    message = refusal(contents, folder)
    assert expected in message
    assert message.startswith(str(folder))


@pytest.mark.parametrize("name", [*CSV_FILES, "network.yaml"])
def test_a_missing_or_empty_file_is_named(folder, name):
    (folder / name).write_text("")
    assert name in refusal(read_recording, folder)
    (folder / name).unlink()
    assert name in refusal(read_recording, folder)


def write_imu(folder, stamps):
    rows = (f"{stamp},0,0,{number},0,0,9.8\n" for number, stamp in enumerate(stamps))
    (folder / "imu.csv").write_text("stamp_ns,wx,wy,wz,ax,ay,az\n" + "".join(rows))
    return folder


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda stamp: stamp // 10**4 * 10**4, "rounded them to 15 digits"),
        (lambda stamp: stamp // 10**9 * 10**9, "rounded to seconds"),
        (lambda stamp: stamp // 10**3, "look like microseconds"),
        (lambda stamp: stamp // 10**6, "look like milliseconds"),
    ],
)
def test_stamps_that_were_rounded_or_are_in_another_unit(folder, change, expected):
    assert expected in refusal(read_recording, write_imu(folder, [change(START_NS + n * 5_003_217) for n in range(50)]))


@pytest.mark.parametrize("start_ns", [0, 2 * 10**9, START_NS])
@pytest.mark.parametrize("step_ns", [1_250_000, 10**7, 10**9])
def test_a_regular_grid_a_gap_and_a_wild_stamp_are_legal(folder, start_ns, step_ns):
    stamps = [start_ns + n * step_ns for n in (*range(30), *range(900, 930))]
    for given in (stamps, [-5, *stamps, 2**63 - 1]):
        assert read_recording(write_imu(folder, given)).imu.stamps_ns.tolist() == given


def test_lines_are_counted_through_a_long_file(folder):
    write_imu(folder, range(START_NS, START_NS + 20_000 * 1_000_003, 1_000_003))
    edit(folder / "imu.csv", ",100,0,0,9.8\n", ",100,0,0,9.8\n\n")
    assert read_recording(folder).imu.angular_rates[:, 2].tolist() == list(range(20_000))
    assert "imu.csv:19003: wz 'x'" in refusal(read_recording, edit(folder / "imu.csv", ",19000,", ",x,").parent)


def test_another_network_may_pick_some_cameras_and_says_so(folder, caplog):
    text = (folder / "network.yaml").read_text()
    (folder / "fewer.yaml").write_text(text[: text.index("  east:")].replace("    3: {size", "    5: {size"))
    assert "unknown keypoint 1012" in refusal(read_recording, folder, folder / "fewer.yaml")
    (folder / "fewer.yaml").write_text(text[: text.index("  east:")])
    assert plain(read_recording(folder, folder / "fewer.yaml").detections) == {"west": CLEAN[0]["detections"]["west"]}
    assert "leaving out 2 rows of east, rover" in caplog.text
    edit(folder / "detections.csv", "east", "north")
    assert "unknown camera 'north'" in refusal(read_recording, folder, folder / "fewer.yaml")


def test_a_robot_may_have_a_tum_file(folder):
    (folder / "robots/rover.csv").unlink()
    (folder / "groundtruth.tum").rename(folder / "robots/rover.tum")
    assert plain(read_recording(folder).robot_poses["rover"]) == CLEAN[1]
    assert read_ground_truth(folder) is None


def test_ground_truth_is_not_opened_with_the_recording(folder):
    (folder / "groundtruth.tum").write_bytes(bytes(100))
    assert plain(read_recording(folder)) == CLEAN[0]


def test_what_is_written_reads_back_equal(tmp_path):
    recording, noise = read_recording(VERSION_1), np.random.default_rng(0).normal(size=(2, 3, 3))
    recording = replace(recording, imu=ImuTable(recording.imu.stamps_ns, *noise))
    write_recording(tmp_path, recording, read_ground_truth(VERSION_1))
    assert contents(tmp_path) == (plain(recording), CLEAN[1])
    write_recording(tmp_path, recording)
    assert read_ground_truth(tmp_path) is None


def test_random_damage_raises_nothing_but_input_errors(folder):
    generator, refused = random.Random(2), 0
    for _ in range(120):
        path = folder / generator.choice([*CSV_FILES, "groundtruth.tum"])
        text = path.read_text()
        at = generator.randrange(len(text))
        junk = generator.choice(["", ",", ";", "\n", '"', "#", " ", "e99", "-", "\t", "é", "nan"])
        path.write_text(text[:at] + junk + text[at + generator.choice([0, 1, 9, 10_000]) :])
        try:
            contents(folder)
        except InputError:
            refused += 1
        path.write_text(text)
    assert refused > 60


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("cells", ["nan,nan", "NaN,1.5", ",", "2.5,", "NA,NA", "None,None"])
def test_a_keypoint_that_was_not_seen_is_left_out_and_counted(folder, caplog, cells, separator):
    header, *rows = (folder / "detections.csv").read_text().splitlines()
    unseen = f"1700000000000000005,east,0,{cells}"
    text = "\n".join([header, unseen, *rows[:2], unseen, *rows[2:], unseen, ""])
    (folder / "detections.csv").write_text(text.replace(",", separator))
    assert contents(folder) == CLEAN
    assert "leaving out 3 rows with no u or v" in caplog.text


@pytest.mark.parametrize("padding", ["", "\0" * 5000])
@pytest.mark.parametrize(
    ("name", "row"),
    [("imu.csv", "{},0.10,0.20,0.30,0.40,0.50,9.81"), ("groundtruth.tum", "{} 1.00 2.00 3.00 0.00 0.00 0.00 1.00")],
)
def test_a_last_row_that_a_crash_cut_is_left_out_wherever_the_cut_is(folder, caplog, name, row, padding):
    stamps = [1_700_000_000 + i if name.endswith(".tum") else START_NS + 1 + 10**7 * i for i in range(60)]
    *rows, last = (row.format(stamp) for stamp in stamps)
    whole = "".join(f"{each}\n" for each in rows)
    (folder / name).write_text(whole + padding)
    expected = contents(folder)
    assert not caplog.text
    for length in range(1, len(last)):
        caplog.clear()
        (folder / name).write_text(whole + last[:length] + padding)
        assert contents(folder) == expected, last[:length]
        assert f"{name}:60: leaving out 1 row" in caplog.text
    (folder / name).write_text(whole + last)
    assert contents(folder) != expected
