"""From a network's messages to a moment, on a clock of the test's own."""

import numpy as np
import pytest

from support.ros import require_ros

require_ros()

from quat_ici_ros.core import rotations  # noqa: E402
from quat_ici_ros.core.corrections import CameraCorrection, Corrections  # noqa: E402
from quat_ici_ros.core.findings import Finding  # noqa: E402
from quat_ici_ros.core.network import UNLABELLED, Target  # noqa: E402
from quat_ici_ros.core.swarm import Swarm  # noqa: E402
from quat_ici_ros.core.values import LookAlikePrior, TrackState  # noqa: E402
from quat_ici_ros.nodes.transport import diagnostics, wire  # noqa: E402
from quat_ici_ros.nodes.transport.diagnostics import Health  # noqa: E402
from quat_ici_ros.nodes.viewer import healths  # noqa: E402
from quat_ici_ros.nodes.viewer.network import HeardNetwork  # noqa: E402
from quat_ici_ros.reports.view import panels  # noqa: E402
from quat_ici_ros.reports.view.camera_view import camera_view  # noqa: E402
from quat_ici_ros.reports.view.gate import Gate  # noqa: E402
from quat_ici_ros.simulation.layouts import PLAIN_LENS, ring  # noqa: E402
from quat_ici_ros.swarm.pool import pool_network  # noqa: E402
from support.health import source, status  # noqa: E402
from support.pages import marks, parse, tables  # noqa: E402
from support.still_lab import NETWORK, PERIOD_NS, ROBOT, TARGET, pixels_of, pose_message, prior_of  # noqa: E402

SWARM = Swarm.of(NETWORK)


def report(heard, camera, **fields):
    heard.take_report(diagnostics.encode(Health(camera, **{"status": status(), **fields})))


def fly(heard, epochs, tracked=True, offset_px=0.0):
    """Each epoch's messages arrive at its end. Returns the last one's time."""
    for epoch in epochs:
        heard.arrival_s = (end_ns := (epoch + 1) * PERIOD_NS) / 1e9
        heard.cameras["cam2"].add_robot_pose(end_ns, ROBOT[:3], ROBOT[3:], None)
        for name in NETWORK.cameras:
            heard.take_prior(name, wire.encode_prior(prior_of(name, end_ns, offset_px), "map"))
            report(heard, name, link_rates={other: 1.0 for other in NETWORK.cameras if other != name})
        if tracked:
            heard.take_pose("drone", "cam0", pose_message(end_ns))
    return heard.arrival_s


def seen(heard, camera, now_s):
    return camera_view(heard.moment(camera, now_s), camera, Gate(SWARM), False)


@pytest.fixture(autouse=True)
def time_to_decode(monkeypatch):
    monkeypatch.setattr(healths, "DECODING_S", 1e9)


@pytest.fixture
def heard():
    return HeardNetwork(SWARM, 0.0)


def test_poses_rays_and_then_cameras_go_stale(heard):
    assert {each.state for each in heard.moment("cam0", 1).members.values()} == {"waiting"}
    now_s = fly(heard, range(20, 30))
    live, later, dead = (heard.moment("cam0", now_s + wait_s) for wait_s in (0.1, 1.1, 3.6))
    assert (list(live.tracks), len(live.tracks["drone"].poses.stamps_ns), live.notes) == (["drone"], 10, [])
    assert all(each.view and each.state == "tracking" for each in live.members.values())
    assert (later.tracks, later.missing, later.image) == ({}, ["drone"], "No detections are heard from it now.")
    assert not any(each.view for each in later.members.values())
    assert later.members["cam2"].pose is None
    assert all(each.state == "silent" and not each.hears for each in dead.members.values())
    assert dead.findings is None
    assert "No estimator is heard" in dead.notes[0]


@pytest.mark.parametrize(("offset_px", "words"), [(0.0, "4 used"), (30.0, "4 rejected")])
def test_a_camera_on_a_robot_with_a_lens_from_a_topic_is_drawn_from_its_rays(heard, offset_px, words):
    now_s = fly(heard, range(20, 25), offset_px=offset_px)
    assert "No detections" in (html := seen(heard, "cam2", now_s))
    assert "No lens is known from cam2/camera_info" in html
    heard.cameras["cam2"].set_lens(PLAIN_LENS)
    html = seen(heard, "cam2", now_s)
    np.testing.assert_allclose(marks(html, "detection"), pixels_of("cam2") + offset_px, atol=0.2)
    np.testing.assert_allclose(marks(html, "predicted"), pixels_of("cam2"), atol=0.2)
    assert words in html
    assert "Drawn from the rays" in html


def test_a_detector_is_seen_with_no_estimator_no_lens_and_no_labels(heard):
    heard.arrival_s = 9.0
    for u in (100.0, 900.0):  # one point a message
        heard.cameras["cam2"].add_image(5, [UNLABELLED], np.array([[u, 200.0]]))
    html = seen(heard, "cam2", 9.1)
    np.testing.assert_allclose(marks(html, "detection"), [[100, 200], [900, 200]], atol=0.6)
    assert "2 no track" in html
    assert not len(marks(seen(heard, "cam2", 9.6), "detection"))


def test_an_image_waits_for_its_pose_unless_its_clock_is_apart(heard):
    now_s = fly(heard, range(20, 25))
    for stamp_s in (now_s - 0.01, now_s + 0.02):
        heard.cameras["cam0"].add_image(round(stamp_s * 1e9), range(4), pixels_of("cam0"))
    heard.cameras["cam1"].add_image(round((now_s + 37) * 1e9), range(4), pixels_of("cam1"))
    assert "4 used" in seen(heard, "cam0", now_s)
    html = seen(heard, "cam1", now_s)
    assert "+37.00 s from the newest" in html
    assert "4 no track" in html


def test_reports_give_findings_corrections_and_figures(heard):
    origin = NETWORK.cameras["cam1"].position
    learnt = Corrections(0, {"cam1": CameraCorrection(origin, (0.0, 0.0, 0.2), shift_sigma=0.001)})
    for heard.arrival_s, used, gated in ((1.0, 100, 0), (2.0, 130, 10)):
        own = status(corrections=learnt, sources={"cam1": source(rays_used=used, rays_gated=gated, suspect=True)})
        for name in ("cam1", "cam0"):
            busy = Finding("computer", name, "computer_busy", f"{name} is busy.", "Take load off it.")
            report(heard, name, status=own, findings=(busy,), link_rates={"cam2": 0.0, "cam9": 0.5})
        report(heard, "onboard", status=status(state=TrackState.LOST), problems=("Only words.",))
        moment = heard.moment("cam0", heard.arrival_s)
    np.testing.assert_allclose(moment.members["cam1"].pose[:3], np.add(origin, (0, 0, 0.2)))
    html = panels.cameras(moment, True)
    (rows,) = tables(parse(f"<div>{html}</div>"))
    assert list(rows["cam1"].values()) == ["cam1", "tracking suspect", "1/2", "75%", "1.04 px"]
    assert (rows["onboard"]["State"], rows["cam2"]["State"]) == ("lost", "waiting")
    assert "shift 200.0 ± 1.0 mm" in html
    html = panels.findings(moment, True)
    assert (html.count("Take load off it."), html.count("likewise"), html.count("Only words.")) == (1, 1, 1)


def test_poses_are_taken_from_a_few_cameras_and_others_when_those_fail():
    heard = HeardNetwork(Swarm.of(ring(6)), 0.0)
    followed = heard.to_follow({}, 0.0)
    assert followed == {"drone": ["cam0", "cam1", "cam2"]}
    for name, state in (("cam0", "lost"), ("cam2", "tracking"), ("cam4", "tracking"), ("cam5", "searching")):
        report(heard, name, status=status(state=TrackState(state)))
    assert heard.to_follow(followed, 1.0) == {"drone": ["cam2", "cam4", "cam0"]}


def test_states_are_current_even_when_there_is_no_time_to_decode(heard, monkeypatch):
    monkeypatch.setattr(healths, "DECODING_S", -1.0)  # one report a picture
    for name in NETWORK.cameras:
        report(heard, name, status=status(state=TrackState.LOST), link_rates={"other": 1.0})
    moments = [heard.moment("cam0", 0.1 * step) for step in (1, 2, 3)]
    assert {each.state for each in moments[0].members.values()} == {"lost"}
    assert [sum(bool(each.hears) for each in moment.members.values()) for moment in moments] == [1, 2, 3]
    assert [any("not read yet" in note for note in moment.notes) for moment in moments] == [True, True, False]


def test_another_network_file_is_pointed_out(heard):
    prior = prior_of("cam0", PERIOD_NS)
    heard.take_prior("cam0", wire.encode_prior(prior._replace(fingerprint=7), "map"))
    heard.take_prior("cam1", wire.encode_prior(prior, "map"))  # its rays start elsewhere
    assert "cam0, cam1: runs with another network file" in heard.moment("cam0", 0.1).notes[0]


def test_bad_messages_are_counted_and_never_drawn(heard):
    prior = prior_of("cam0", PERIOD_NS)
    for factor in (np.nan, 0.0):
        bad = prior._replace(views=(prior.views[0]._replace(rays=prior.views[0].rays * (1, *[factor] * 9)),))
        heard.take_prior("cam0", wire.encode_prior(bad, "map"))
        assert heard.moment("cam0", 0.1).members["cam0"].view is None
    heard.take_prior("cam0", wire.encode_prior(prior, "map")[:-9])
    heard.take_report(b"another node's")
    heard.take_report(diagnostics.encode(Health("cam0", status())).replace(b"support", b"sup_ort"))
    assert "(4 unusable messages so far)" in " ".join(heard.moment("cam0", 0.1).notes)
    with pytest.raises(wire.WireError, match="not finite"):
        heard.take_pose("drone", "cam0", pose_message(PERIOD_NS, variance=np.inf))
    assert heard.moment("cam0", 0.1).tracks == {}


def test_a_looping_bag_starts_the_trail_again(heard):
    for stamp_ns in (*range(10 * PERIOD_NS, 20 * PERIOD_NS, PERIOD_NS), PERIOD_NS, 2 * PERIOD_NS):
        heard.take_pose("drone", "cam0", pose_message(stamp_ns))
    assert heard.moment("cam0", 0.1).tracks["drone"].poses.stamps_ns.tolist() == [PERIOD_NS, 2 * PERIOD_NS]


def test_a_slow_simulation_is_given_longer():
    heard = HeardNetwork(SWARM, 0.0, speed=0.1)
    heard.take_pose("drone", "cam0", pose_message(PERIOD_NS))
    assert [bool(heard.moment("cam0", now_s).tracks) for now_s in (4, 6)] == [True, False]


def test_look_alikes_and_strays_are_joined_into_one_image():
    fly_kind = Target("fly", "constant_velocity", {7: (0.0, 0.0, 0.0)}, count=3)
    swarm = Swarm.among(NETWORK, [fly_kind])
    heard, prior = HeardNetwork(swarm, 0.0), prior_of("cam0", 2 * PERIOD_NS)
    (view,) = prior.views
    towards = rotations.normalised(TARGET[:3] - view.origin)
    own = view._replace(rays=np.r_[7, towards, view.rays[0, 4:]][None])
    stray = view._replace(rays=np.r_[UNLABELLED, view.rays[0, 1:]][None])
    named = prior._replace(fingerprint=swarm.networks["fly"].fingerprint, views=(own,))
    heard.take_prior("cam0", wire.encode_look_alike(LookAlikePrior(named, 1, 0, 0, 0), "map"))
    pooled = prior._replace(fingerprint=pool_network(swarm).fingerprint, views=(stray,))
    heard.take_prior("cam0", wire.encode_prior(pooled, "map"))
    for stamp_ns in (PERIOD_NS, 2 * PERIOD_NS):
        heard.take_pose("fly_1", "cam0", pose_message(stamp_ns))
    moment = heard.moment("cam0", 0.1)
    assert (list(moment.tracks), moment.missing, moment.notes) == (["fly_1"], [], [])
    html = camera_view(moment, "cam0", Gate(swarm), False)
    assert "1 used" in html
    assert "1 no track" in html
