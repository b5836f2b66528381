"""Many estimators' statuses and a recording, as one list."""

from dataclasses import replace

import pytest

from quat_ici_ros.core.findings import Finding
from quat_ici_ros.core.values import TrackState
from quat_ici_ros.diagnosis.flight import flight_findings
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.health import source, status

RECORDING = simulate(ring(3), 2)[0]
NAMES = list(RECORDING.network.cameras)
IN_G = replace(RECORDING, imu=replace(RECORDING.imu, specific_forces=RECORDING.imu.specific_forces / 9.81))
TURNED = Finding("imu", "drone", "imu_turned", "It is turned.", "Turn it.")
MOVED = Finding("camera", "cam1", "camera_moved", "It moved.", "Calibrate.")
WITHHELD = Finding("target", "drone", "pose_withheld", "No pose.", "Look.")


def seeing(*suspects, **fields):
    sources = {name: source(suspect=name in suspects, suspect_s=2.0 * (name in suspects)) for name in NAMES}
    return status(sources=sources, **fields)


def findings(*statuses, recording=RECORDING, found=True):
    return flight_findings(recording.network, recording, dict(zip(NAMES, statuses, strict=False)), found)


def keys(*statuses, **options):
    return [finding.key for finding in findings(*statuses, **options)]


def test_repeats_strays_and_a_target_that_left_are_no_findings():
    rejections = {"duplicate": 900, "not_finite": 2, "too_old": 3}
    assert keys(seeing(rejections=rejections), seeing(state=TrackState.LOST, losses=1), seeing(images=0)) == []


def test_causes_go_by_how_many_report_them_and_then_by_their_order():
    both = seeing(findings=(TURNED, MOVED))
    assert keys(both, both, both) == [TURNED.key, MOVED.key]
    assert keys(both, seeing(findings=(MOVED,))) == [MOVED.key, TURNED.key]


def test_what_has_cleared_comes_after_what_stands_and_says_so():
    standing, cleared = findings(seeing(past_findings=(TURNED,)), seeing(findings=(MOVED,), past_findings=(TURNED,)))
    assert (standing, cleared.key) == (MOVED, TURNED.key)
    assert "cleared" in cleared.message


def test_a_fit_displaces_a_guess_about_its_part_and_no_other():
    assert keys(seeing(findings=(TURNED,)), recording=IN_G) == [TURNED.key]
    assert keys(seeing(findings=(MOVED,)), recording=IN_G) == [MOVED.key, ("accelerometer_implausible", "drone")]


def test_a_cause_displaces_its_symptoms_wherever_they_come_from():
    troubled = seeing("cam0", findings=(WITHHELD,))
    assert keys(troubled, recording=IN_G, found=False) == [("accelerometer_implausible", "drone")]
    assert keys(seeing(findings=(WITHHELD,))) == [WITHHELD.key]


def test_one_cameras_fault_does_not_explain_anothers():
    assert keys(seeing("cam1", "cam2", findings=(MOVED,))) == [MOVED.key, ("camera_disagrees", "cam2")]


def test_a_faulty_cameras_opinion_of_the_others_is_outvoted():
    assert keys(seeing("cam1", "cam2"), seeing("cam0"), seeing("cam0")) == [("camera_disagrees", "cam0")]


@pytest.mark.parametrize(
    ("reason", "detail", "part", "name"),
    [
        ("not_finite", "IMU: nan rad/s and nan m/s²", "imu", "drone"),
        ("out_of_range", "cam0: a pixel lies beyond what its lens model covers", "lens", "cam0"),
        ("no_camera_pose", "cam0: its robot gave no pose around an image's stamp", "robot", "cam0"),
        ("other_network", "a prior of cam1: its network file has another rate, frame or target", "link", None),
        ("unknown_keypoint", "cam0: the target has no keypoint 9", "detector", "cam0"),
        ("too_old", "cam1: a stamp 2 s in the past", "clock", None),
    ],
)
def test_input_that_is_often_refused_is_laid_to_its_part(reason, detail, part, name):
    (finding,) = findings(seeing(rejections={reason: 60}, last_rejections={reason: detail}))
    assert (finding.part, finding.name, finding.code) == (part, name, f"rejected_{reason}")
    assert finding.message == f"60 inputs were rejected as {reason}, such as {detail}."


def test_shed_priors_name_the_camera_whose_computer_was_behind():
    detail = "a prior of cam1 came late, while this computer was behind"
    (finding,) = findings(seeing(rejections={"busy": 6000}, last_rejections={"busy": detail}))
    assert (finding.part, finding.name, finding.code) == ("computer", "cam0", "rejected_busy")
    assert finding.message == f"6,000 inputs of cam0 were rejected as busy, such as {detail}."


def test_a_busy_computer_counts_if_it_cost_input_and_then_no_clock_is_blamed():
    busy = Finding("computer", "cam0", "computer_busy", "Busy.", "Unload it.")
    for refused, expected in ((1, []), (60, [busy])):
        statuses = {"cam0": seeing(rejections={"too_old": refused})}
        assert flight_findings(RECORDING.network, RECORDING, statuses, True, mistimed=[busy]) == expected


def test_a_doubt_about_the_network_counts_only_where_the_flight_bears_it_out():
    cameras = RECORDING.network.cameras
    odd = replace(cameras["cam1"], lens=replace(cameras["cam1"].lens, width=2 * cameras["cam1"].lens.width))
    recording = replace(RECORDING, network=replace(RECORDING.network, cameras={**cameras, "cam1": odd}))
    doubt = ("lens_off_centre", "cam1")
    assert keys(seeing(), recording=recording) == []
    assert keys(seeing("cam2"), recording=recording) == [("camera_disagrees", "cam2")]
    assert keys(seeing("cam1"), recording=recording) == [doubt, ("camera_disagrees", "cam1")]
    assert keys(seeing(), recording=recording, found=False) == [doubt, ("target_never_found", "drone")]
