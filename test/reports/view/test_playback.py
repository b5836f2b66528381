"""Results played back, without a browser: what a moment holds, and what the page would say of it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core import rotations
from quat_ici_ros.core.errors import InputError
from quat_ici_ros.core.network import UNLABELLED, Fusion
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_swarm
from quat_ici_ros.files.recording import write_recording, write_swarm_recording
from quat_ici_ros.reports.results import Results
from quat_ici_ros.reports.view import panels
from quat_ici_ros.reports.view.camera_view import camera_view
from quat_ici_ros.reports.view.gate import REJECTED, UNTESTED, USED, Gate
from quat_ici_ros.reports.view.playback import Playback
from quat_ici_ros.reports.view.record import Origin
from quat_ici_ros.reports.view.result import open_result
from quat_ici_ros.reports.view.scene import Options, Scene
from quat_ici_ros.reports.view.server import serving
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.scene import simulate
from quat_ici_ros.simulation.swarm import SwarmScene
from quat_ici_ros.simulation.swarm_runner import run_swarm
from support.pages import marks, parse, tables, text_of

RELEASED = Path(__file__).parents[2] / "files" / "version_1"
LINK_OPTIONS = ["--link-rate", "0.5", "--seed", "3"]


def replay(folder, *options):
    assert main(["replay", str(folder / "flight"), "--out", str(folder / "out"), *options]) == 0
    return folder


def play(folder, **options):
    return Playback(open_result(folder, **options))


def verdicts(playback, times_s):
    """By camera, over these times."""
    gate, found = Gate(playback.swarm), {}
    for moment in (playback.moment("", time_s) for time_s in times_s):
        for name, member in moment.members.items():
            if member.view:
                (predicted,) = gate.predict(moment.tracks, [member.view.stamp_ns])
                found.setdefault(name, []).extend(gate.judge(member.view, predicted).kinds)
    return {name: np.array(kinds) for name, kinds in found.items()}


def seen(playback, camera, time_s, zoom=False):
    return camera_view(playback.moment(camera, time_s), camera, Gate(playback.swarm), zoom)


def furthest_px(html):
    """From any detection to the nearest prediction."""
    return np.linalg.norm(marks(html, "detection")[:, None] - marks(html, "predicted"), axis=2).min(axis=1).max()


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """The file has cam2 turned by a degree. Some detections are false."""
    folder = tmp_path_factory.mktemp("flown")
    recording, truth = simulate(ring(5), 12, seed=1, false_rate=0.2)
    cameras = dict(recording.network.cameras)
    turned = rotations.multiply(rotations.exp(np.radians([0, 0, 1.0])), np.array(cameras["cam2"].orientation_xyzw))
    cameras["cam2"] = replace(cameras["cam2"], orientation_xyzw=tuple(turned.tolist()))
    write_recording(folder / "flight", replace(recording, network=replace(recording.network, cameras=cameras)), truth)
    return replay(folder, *LINK_OPTIONS)


@pytest.fixture
def copied(flown, tmp_path):
    return shutil.copytree(flown, tmp_path / "copy")


def test_the_page_rejects_the_share_of_rays_that_the_estimators_did(flown):
    playback = play(flown / "out")
    moment, kinds = playback.moment("cam0", 12), verdicts(playback, np.arange(6, 12, 0.05))
    assert moment.notes == []
    for name in ("cam0", "cam1", "cam3", "cam4"):
        assert 0.8 < moment.members[name].used < 0.97
        assert np.mean(kinds[name] == USED) == pytest.approx(moment.members[name].used, abs=0.04)
        assert set(kinds[name]) == {USED, REJECTED}


def test_a_correction_is_shown_and_applied_from_when_it_was_learnt(flown):
    playback = play(flown / "out")
    early, late = (playback.moment("cam2", time_s) for time_s in (0.5, 11.5))
    assert early.members["cam2"].correction is None
    assert late.members["cam2"].correction.turn_deg == pytest.approx(1, abs=0.25)
    true_orientation = np.array(ring(5).cameras["cam2"].orientation_xyzw)
    errors = [
        np.linalg.norm(rotations.difference(each.members["cam2"].pose[3:], true_orientation)) for each in (early, late)
    ]
    assert errors[1] < errors[0] / 3
    assert np.mean(verdicts(playback, np.arange(10, 12, 0.05))["cam2"] == USED) > 0.8
    assert "cam2 " in text_of(parse(f"<div>{panels.cameras(late, False)}</div>")[-1])


def test_links_are_those_that_the_replay_drew(flown):
    playback, links = play(flown / "out"), Links(0.5, 3)
    for time_s in (1, 1.05, 7.3):
        moment = playback.moment("cam0", time_s)
        epoch = int(moment.tracks["drone"].poses.stamps_ns[-1]) // 50_000_000 - 1
        for name, member in moment.members.items():
            assert member.hears == {other: links.is_up(other, name, epoch) for other in moment.members if other != name}


def test_a_pose_is_not_shown_beyond_its_epoch(copied):
    for path in (copied / "out").glob("cam*.csv"):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(lines[:100] + lines[140 if path.stem == "cam3" else 160 :]))
    shutil.copy(copied / "out" / "cam3.csv", copied / "out" / "onboard.csv")
    playback = play(copied / "out")
    gap, partly = playback.moment("cam0", 6), playback.moment("cam0", 7.7)
    assert (gap.tracks, gap.missing, {each.state for each in gap.members.values()}) == ({}, ["drone"], {"lost"})
    assert tables(parse(panels.targets(gap, ["drone"])))[0]["● drone"]["Position (m)"] == "no pose"
    assert partly.tracks["drone"].estimator == "cam3"
    assert [name for name, each in partly.members.items() if each.state == "tracking"] == ["cam3", "onboard"]
    html = seen(playback, "cam0", 6)
    assert len(marks(html, "detection")) > 0 == len(marks(html, "predicted"))
    assert "Nothing is tracked" in html
    assert set(verdicts(playback, [6])["cam0"]) == {UNTESTED}


def test_it_outlives_a_move_and_an_edit_of_the_network_file(flown, copied):
    (copied / "flight" / "network.yaml").write_text("edited: since")
    record = json.loads((copied / "out" / "playback.json").read_text())
    (copied / "out" / "playback.json").write_text(json.dumps({**record, "recording": record["recording"][:1]}))
    assert seen(play(copied / "out"), "cam1", 5) == seen(play(flown / "out"), "cam1", 5)


@pytest.mark.parametrize("change", ["has gone", "has changed since"])
def test_another_recording_is_never_taken_for_the_flights(copied, change):
    record = json.loads((copied / "out" / "playback.json").read_text())
    (copied / "out" / "playback.json").write_text(json.dumps({**record, "recording": ["../flight"]}))
    shutil.rmtree(copied / "flight")
    if change != "has gone":
        write_recording(copied / "flight", simulate(ring(5), 1, seed=2)[0])
        (note,) = play(copied / "out", recording=copied / "flight").moment("cam0", 0).notes
        assert "are not those that this result was made from" in note
    moment = play(copied / "out").moment("cam0", 5)
    assert [change in note and "--recording" in note for note in moment.notes] == [True]
    assert all(each.view is None and each.hears and each.pose is not None for each in moment.members.values())
    assert list(moment.tracks) == ["drone"]


def test_a_result_of_the_first_release_opens_and_says_what_it_lacks(copied):
    for name in ("playback.json", "findings.json", "learnt_network.yaml"):
        (copied / "out" / name).unlink()
    bare = play(copied / "out").moment("", 5)
    assert (list(bare.tracks), bare.findings) == (["target"], None)
    assert "give --network and --recording" in bare.notes[0]
    assert "Not known" in panels.findings(bare, False)
    placed = play(copied / "out", network=copied / "flight" / "network.yaml").moment("cam0", 5)
    assert all(each.pose is not None and each.view is None for each in placed.members.values())
    whole = play(copied / "out", recording=copied / "flight")
    assert whole.moment("cam0", 5).notes == [bare.notes[1]]
    assert "does not record links, corrections or findings" in bare.notes[1]
    assert np.mean(verdicts(whole, np.arange(6, 7, 0.05))["cam0"] == USED) > 0.7
    released = play(RELEASED / "result", network=RELEASED / "network.yaml")
    assert released.moment("west", 0).members["west"].state == "tracking"


def test_unlabelled_targets_among_lamps(tmp_path):
    swarm = read_swarm(config_dir() / "swarm.yaml")
    write_swarm_recording(tmp_path / "flight", *SwarmScene(swarm, 1, lamps=[(0.5, 0.5, 2.5)]).next(1.2))
    playback, camera = play(replay(tmp_path) / "out"), next(iter(swarm.cameras))
    moment = playback.moment(camera, 1.15)
    assert set(moment.image.keypoints) == {UNLABELLED}
    assert len(moment.tracks) > 1
    assert set(moment.tracks) | set(moment.missing) == set(swarm.tracked)
    kinds = np.concatenate(list(verdicts(playback, np.arange(0.9, 1.2, 0.05)).values()))
    assert 0.6 < np.mean(kinds == USED) < 0.98
    assert (UNTESTED if moment.missing else REJECTED) in kinds
    assert set(np.concatenate(list(verdicts(playback, [0]).values()))) == {UNTESTED}


def test_a_simulated_flight_with_robots_is_made_again_from_its_seed(tmp_path):
    path = config_dir() / "moving_cameras.yaml"
    recording, truths = SwarmScene(read_swarm(path), 4).next(2)
    runs, parts = run_swarm(recording)
    for seed, is_same in ((5, False), (4, True)):
        results = Results(recording.swarm, recording, runs, truths, origin=Origin(seed=seed))
        results.write(tmp_path, tmp_path, path, parts)
        playback = play(tmp_path)
        assert any("gave other detections" in note for note in playback.moment("rover0", 1).notes) != is_same
    first, last = (playback.moment("rover1", time_s) for time_s in (0.5, 1.9))
    assert np.linalg.norm(first.members["rover1"].pose[:3] - last.members["rover1"].pose[:3]) > 0.1
    assert "Links are not available" in last.notes[0]
    assert np.median([furthest_px(seen(playback, "rover1", time_s)) for time_s in np.arange(1, 1.9, 0.1)]) < 4


def test_a_close_up_magnifies_the_offsets(flown):
    playback = play(flown / "out")
    whole, close = (parse(f"<div>{seen(playback, 'cam0', 5, zoom)}</div>") for zoom in (False, True))
    spreads = [
        np.ptp([float(each.get("cx")) for each in root.iter("circle") if each.get("class") == "predicted"])
        for root in (whole, close)
    ]
    assert spreads[1] > 3 * spreads[0]


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("playback.json", lambda text: text[:100], "playback.json: not as replay or sim wrote it"),
        ("playback.json", lambda text: text.replace('"version": 1', '"version": 2'), "its version is 2"),
        ("playback.json", lambda text: text.replace('"links"', '"lynx"'), "it lacks 'links'"),
        ("playback.json", lambda text: text.replace('"rate": 0.5', '"rate": NaN'), "nan is out of range"),
        ("playback.json", lambda text: text.replace('"lenses/cam0.yaml":', '"../x.yaml":'), "no part of a network"),
        ("playback.json", lambda text: text.replace("rate_hz", "rate"), "playback.json: in its network, network.yaml"),
        ("findings.json", lambda _: '[{"part": "imu"}]', "findings.json: .* an entry lacks 'name'"),
        ("findings.json", lambda _: "{}", "it is no list"),
        ("cam0.csv", lambda text: text.replace("px,py", "x1,x2"), "cam0.csv"),
    ],
)
def test_a_damaged_result_is_refused_by_name(copied, name, change, words):
    path = copied / "out" / name
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=words):
        play(copied / "out")


def test_what_is_no_result_or_another_networks_is_refused(flown):
    with pytest.raises(InputError, match=r"holds no <camera>\.csv"):
        play(flown / "flight")
    with pytest.raises(InputError, match="but the network's cameras are"):
        play(flown / "out", network=config_dir() / "moving_cameras.yaml")
    with pytest.raises(InputError, match="but the network's targets are"):
        play(flown / "out", network=config_dir() / "swarm.yaml")


def test_the_scene_of_a_large_network_far_from_the_origin_keeps_to_the_chosen_camera(tmp_path):
    pytest.importorskip("viser")
    network, far = ring(32, 12, fusion=Fusion(rule="central")), np.array([5e5, 5e6, 100.0])
    recording, _ = simulate(network, 0.3, seed=1, false_rate=0.3)
    cameras = {
        name: replace(each, position=tuple((each.position + far).tolist())) for name, each in network.cameras.items()
    }
    write_recording(tmp_path / "flight", replace(recording, network=replace(network, cameras=cameras)))
    playback = play(replay(tmp_path) / "out")
    moment, kinds = playback.moment("cam3", 0.25), verdicts(playback, [0.25])
    with serving("127.0.0.1", 0) as server:
        scene = Scene(server, playback.landmarks, 32)
        scene.draw(moment, Gate(playback.swarm), ["drone"], Options(["rays"], 3, "cam3", ["rays"]))
        rays, frustums = (server.scene.get_handle_by_name(name).points for name in ("/rays", "/cameras"))
    rejected = sum(np.sum(each == REJECTED) for name, each in kinds.items() if name != "cam3")
    assert rejected > 0
    assert len(rays) == len(kinds["cam3"]) + rejected
    apexes, places = frustums[::10, 0], np.array([each.position for each in network.cameras.values()])
    np.testing.assert_allclose(apexes - apexes[0], places - places[0], atol=1e-5)
