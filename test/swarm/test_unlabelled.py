"""Detections with no labels: bodies known by their shape, lights by their IMUs, and silence where neither tells."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from quat_ici_ros import (
    Links,
    Swarm,
    SwarmEstimator,
    SwarmRecording,
    read_swarm,
    run_network,
    run_swarm,
    simulate,
    simulate_swarm,
)
from quat_ici_ros.core.network import DetectionSource
from quat_ici_ros.core.state import ORIENTATION, POSITION
from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.evaluation.errors import pose_errors
from quat_ici_ros.evaluation.identity import swaps
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.sensors.camera_model import CameraModel
from quat_ici_ros.simulation import faults
from quat_ici_ros.simulation.encounters import ENCOUNTERS, PAIRS, Encounter, fly, unlabelled_swarm
from quat_ici_ros.simulation.feeds import CENTRAL, camera_feeds
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.paths import FlightPath
from quat_ici_ros.simulation.swarm import SwarmScene
from quat_ici_ros.swarm.labelling.assignment import assign
from quat_ici_ros.swarm.labelling.lamps import Lamps
from quat_ici_ros.swarm.labelling.lights import LightTracker
from quat_ici_ros.swarm.labelling.shapes import shape_doubts
from support.swarms import ALPHA, BRAVO, SECOND, centrally, codes, encounter, judged, poses, with_more, with_targets

CROSSING = ENCOUNTERS["cross"].paths
LIGHTS = PAIRS["lights"]
SQUARE = replace(ALPHA, keypoints={0: (0.2, 0.2, 0), 1: (0.2, -0.2, 0), 2: (-0.2, -0.2, 0), 3: (-0.2, 0.2, 0)})
TWIN = replace(ALPHA, name="twin", keypoints={key + 20: place for key, place in ALPHA.keypoints.items()})


def without_imu(target):
    return replace(target, motion="constant_velocity", imu=None)


def flown(targets, paths=CROSSING, seconds=4, absences=None):
    recording, truths = fly(unlabelled_swarm(targets, 4), Encounter(paths, absences or {}), seconds, 1)
    return centrally(recording), truths


@pytest.mark.parametrize(("pair", "found_s"), [("bodies", 1), ("lights", 3)])
def test_each_keeps_its_name_among_lamps_through_a_crossing(pair, found_s):
    recording, truths = encounter(pair)
    for index, (name, run) in enumerate(run_swarm(recording, Links(0.6)).runs.items()):
        share, score = judged(run, truths[name], found_s, 3.9)
        assert (share, score.rmse_m < 0.015, score.nees_position < 2, codes(run)) == (1, True, True, set())
        assert not any(swaps(each, list(truths.values()), index, SECOND // 20) for each in run.estimates.values())


def test_each_ray_is_sent_at_most_once_and_each_message_fits_a_datagram(monkeypatch):
    from quat_ici_ros.nodes.transport.wire import encode_prior

    sent, share = [], SwarmEstimator.share
    monkeypatch.setattr(SwarmEstimator, "share", lambda *arguments: sent.extend(own := share(*arguments)) or own)
    run_swarm(encounter("bodies", seconds=1)[0])
    rays = [(view.stamp_ns, *ray) for prior in sent for view in prior.views for ray in view.rays.tolist()]
    assert max(Counter((stamp_ns, *ray) for stamp_ns, _, *ray in rays).values()) == 1
    assert {ray[1] for ray in rays} == {-1, *ALPHA.keypoints, *BRAVO.keypoints}
    assert max(len(encode_prior(prior, "map")) for prior in sent) < 1400


def test_a_file_with_one_target_takes_unlabelled_detections_too():
    recording, truth = simulate(ring(3, target=ALPHA, detections=DetectionSource(keypoint=-1)), 2, 1)
    assert {*recording.detections["cam0"].keypoints.tolist()} == {-1}
    share, score = judged(run_network(recording), truth, 1, 1.9)
    assert (share, score.rmse_m < 0.01) == (1, True)


def test_lights_that_fly_alike_stay_silent_and_say_why():
    beside = replace(CROSSING[0], centre=(0.0, 0.6, 1.5))
    for run in run_swarm(flown(LIGHTS, (CROSSING[0], beside), 5)[0]).runs.values():
        assert (poses(run), codes(run)) == (0, {"identity_in_doubt"})


def test_a_light_is_not_named_after_an_imu_that_flies_elsewhere_or_a_lamp_after_one_at_rest():
    recording, _ = flown(LIGHTS, seconds=5, absences={0: [(0, 9)]})
    only_alpha = Swarm.among(recording.swarm.pooled, LIGHTS[:1])
    run = run_swarm(SwarmRecording(only_alpha, recording.detections, {"alpha": recording.imus["alpha"]})).runs["alpha"]
    assert (poses(run), codes(run)) == (0, {"target_unidentified"})
    assert poses(run_swarm(flown(LIGHTS[:1], (FlightPath((0, 0, 1)),), 3, {0: [(0, 9)]})[0]).runs["alpha"]) == 0


def test_a_light_is_not_named_after_the_imu_of_one_that_follows_it_unseen():
    drones = [replace(LIGHTS[0], name=f"drone{i}", keypoints={i: (0.0, 0.0, 0.0)}) for i in range(5)]
    scene = SwarmScene(unlabelled_swarm(drones, 5), 2)
    parts = scene.next_apart(6)[0]
    seen = scene.joined({"drone0": parts["drone0"]}, 6).detections
    unseen = SwarmRecording(unlabelled_swarm(drones[1:], 5), seen, {t.name: parts[t.name].imu for t in drones[1:]})
    assert [poses(run) for run in run_swarm(centrally(unseen)).runs.values()] == [0] * 4


def test_the_lights_of_a_body_that_cannot_be_named_are_no_look_alikes():
    recording, _ = flown((SQUARE,), seconds=3)
    ball = replace(PAIRS["look-alikes"][0], keypoints={40: (0.0, 0.0, 0.0)})
    assert sum(map(poses, run_swarm(with_targets(recording, SQUARE, ball)).runs.values())) == 0


def test_lights_that_change_places_unseen_do_not_change_names():
    recording, truths = flown(LIGHTS, seconds=9, absences={0: [(2.8, 4.6)], 1: [(2.8, 4.6)]})
    for index, (name, run) in enumerate(run_swarm(recording).runs.items()):
        assert swaps(run.estimates["central"], list(truths.values()), index, SECOND // 20) == 0
        assert judged(run, truths[name], 8.4, 8.9)[0] == 1


def test_a_light_whose_imu_goes_wrong_is_caught_at_most_an_epoch_later_than_with_labels():
    recording, truths = flown(LIGHTS, seconds=5)
    imu, with_labels = recording.imus["alpha"], run_swarm(recording).recordings["alpha"]
    forces = imu.specific_forces + np.outer(imu.stamps_ns > 3.9 * SECOND, [6, 0, 0])
    wrong = ImuTable(imu.stamps_ns, imu.angular_rates, forces)
    runs = run_swarm(replace(recording, imus={**recording.imus, "alpha": wrong})).runs

    def poses_off(run):
        return np.sum(np.linalg.norm(pose_errors(run.estimates["central"], truths["alpha"]).position, axis=1) > 0.05)

    assert poses_off(runs["alpha"]) <= poses_off(run_network(replace(with_labels, imu=wrong))) + 1 <= 4
    assert judged(runs["bravo"], truths["bravo"], 3.5, 4.9)[0] == 1


def test_bodies_of_one_shape_are_told_apart_by_their_imus_and_not_without():
    recording, truths = flown((ALPHA, TWIN))
    for name, run in run_swarm(recording).runs.items():
        share, score = judged(run, truths[name], 3.5, 3.9)
        assert (share, score.rmse_m < 0.01) == (1, True)
    for run in run_swarm(flown((without_imu(ALPHA), without_imu(TWIN)), seconds=2.5)[0]).runs.values():
        assert (poses(run), codes(run)) == (0, {"identity_in_doubt"})


def test_a_symmetric_body_is_never_published():
    run = run_swarm(flown((SQUARE,), seconds=2.5)[0]).runs["alpha"]
    assert (poses(run), codes(run)) == (0, {"identity_in_doubt"})


@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        (
            (
                ALPHA,
                BRAVO,
                *(replace(each, name=f"l{each.name}", keypoints={50 + i: (0, 0, 0)}) for i, each in enumerate(LIGHTS)),
            ),
            [],
        ),
        ((SQUARE,), ["target_symmetric"]),
        ((ALPHA, TWIN), []),
        ((ALPHA, without_imu(TWIN)), ["targets_alike"]),
        (tuple(map(without_imu, LIGHTS)), ["targets_alike"]),
    ],
)
def test_shapes_that_would_keep_a_target_silent_are_warned_of(targets, expected):
    assert [finding.code for finding in shape_doubts(unlabelled_swarm(targets))] == expected


def test_a_ray_that_two_of_a_bodys_lights_hold_does_not_spoil_its_start():
    recording, truths = simulate_swarm(read_swarm(config_dir() / "swarm.yaml"), 0.8, 0)
    share, score = judged(run_swarm(recording, Links(0.5)).runs["bravo"], truths["bravo"], 0, 0.75)
    assert (share > 0.5, score.p99_m < 0.04) == (True, True)


def errors_after_a_slip_m(turn_deg):
    """Of a body at rest, whose track is turned and put with its first keypoint on the second's light."""
    recording, truths = flown((without_imu(ALPHA),), (FlightPath((0.2, 0.1, 1.2)),), 3)
    estimator, errors_m = SwarmEstimator(recording.swarm, None), []
    feeds, member = camera_feeds(recording.swarm.cameras, recording, {CENTRAL: estimator}), estimator.named["alpha"]
    for end_ns in range(0, 3 * SECOND, SECOND // 20):
        for feed in feeds:
            feed.deliver(end_ns)
        estimates = estimator.close(end_ns).get("alpha", [])
        errors_m += [np.linalg.norm(each.position - truths["alpha"].positions[0]) for each in estimates]
        if end_ns == SECOND // 2:
            mean, turn = member.track.belief.mean, Rotation.from_euler("z", turn_deg, degrees=True)
            true = Rotation.from_quat(mean[ORIENTATION])
            mean[POSITION] += true.apply(ALPHA.keypoints[1]) - (turn * true).apply(ALPHA.keypoints[0])
            mean[ORIENTATION] = (turn * true).as_quat()
    return np.array(errors_m)


@pytest.mark.parametrize("turn_deg", [0, 70])
def test_a_track_that_fits_one_keypoint_to_anothers_light_does_not_keep_itself_alive(turn_deg):
    errors_m = errors_after_a_slip_m(turn_deg)
    assert np.count_nonzero(errors_m > 0.03) <= 3
    assert len(errors_m) > 20
    assert errors_m[-1] < 0.03


@pytest.mark.parametrize("turn_deg", [140, 180])
def test_a_track_that_is_turned_over_and_fits_three_lights_of_four_is_ended_and_found_again(turn_deg):
    errors_m = errors_after_a_slip_m(turn_deg)
    assert np.count_nonzero(errors_m > 0.03) <= 8
    assert errors_m[-20:].max() < 0.03


def test_a_keypoint_that_is_hidden_from_one_camera_beside_a_glint_ends_no_track():
    scene = SwarmScene(unlabelled_swarm((without_imu(ALPHA),), 4), 1, paths={"alpha": CROSSING[0]})
    parts, truths = scene.next_apart(3)
    table = parts["alpha"].detections["cam0"]
    table.pixels[(table.keypoints == 2) & (table.stamps_ns > SECOND)] += (0, 25)
    run = run_swarm(scene.joined(parts, 3)).runs["alpha"]
    share, score = judged(run, truths["alpha"], 1, 2.9)
    assert (share, score.rmse_m < 0.03) == (1, True)


def test_a_body_at_rest_is_found_even_after_it_was_taken_for_lamps():
    recording, truths = flown((ALPHA,), (FlightPath((0.2, 0.1, 1.2)),), 6.5)
    late = {
        name: t if name == "cam0" else t.take(t.stamps_ns > 2.5 * SECOND) for name, t in recording.detections.items()
    }
    run = run_swarm(replace(recording, detections={name: late[name] for name in ("cam0", "cam1")})).runs["alpha"]
    share, score = judged(run, truths["alpha"], 5.2, 6.4)
    assert (share, score.rmse_m < 0.02) == (1, True)


def test_an_image_full_of_glints_is_not_searched_and_is_named_while_the_tracks_go_on(monkeypatch):
    recording, truths = encounter("bodies", seconds=2)
    stamps = np.unique(recording.detections["cam1"].stamps_ns)[20:30]
    glints = np.random.default_rng(0).uniform(0, 960, (200 * len(stamps), 2))
    recording = with_more(recording, "cam1", np.repeat(stamps, 200), glints)
    recording = with_more(recording, "cam2", [SECOND + 1] * 2000, glints)
    searched, add = [], LightTracker.add
    monkeypatch.setattr(
        LightTracker, "add", lambda own, blobs: searched.append(len(blobs.view.rays)) or add(own, blobs)
    )
    for name, run in run_swarm(centrally(recording)).runs.items():
        share, score = judged(run, truths[name], 0.8, 1.9)
        assert (share, score.rmse_m < 0.01) == (1, True)
        assert {each.key for each in run.statuses["central"].findings} == {("glints", "cam1"), ("glints", "cam2")}
    assert max(searched) < 20


@pytest.mark.parametrize("pair", ["bodies", "lights"])
def test_a_knocked_camera_still_gets_its_labels_and_so_is_named(pair):
    recording, truths = encounter(pair, seconds=9, cameras=5)
    knocked = faults.knocked(recording.pooled, "cam1", 3.5, (0, 2.5, 0))
    run = run_swarm(centrally(replace(recording, detections=knocked.detections))).runs["alpha"]
    assert [name for name, source in run.statuses["central"].sources.items() if source.suspect_s > 0.5] == ["cam1"]
    share, score = judged(run, truths["alpha"], 3, 8.9)
    assert (share > 0.95, score.rmse_m < 0.015, score.nees_position < 2) == (True, True, True)


def test_several_targets_and_a_stray_may_fall_on_one_new_spot():
    camera, lamps = CameraModel(unlabelled_swarm(LIGHTS).cameras["cam0"]), Lamps(16.0)
    for stamp_ns, is_explained in enumerate([[False], [True, True, False], [False]]):
        view = camera.view((stamp_ns, [(-1, 300.0 + i / 2, 200.0) for i in range(len(is_explained))]))
        spots, is_lamp = lamps.find(view)
        lamps.learn(view, spots, is_explained)
    assert (spots[0].sightings, is_lamp) == (2, [False])


def test_points_that_come_one_a_message_make_one_image():
    estimator = SwarmEstimator(unlabelled_swarm(LIGHTS), "cam0")
    for pixel in ([100, 100], [300, 200], [100, 100]):
        assert estimator.add_detections(SECOND, [-1], [pixel]) is None
    assert [len(view.rays) for prior in estimator.share(SECOND + 5 * 10**7) for view in prior.views] == [2]


def test_a_detection_that_two_may_own_goes_to_neither():
    assert assign({(0, 0): 9.0, (1, 0): 8.0, (2, 1): 9.0}, [0, 1, 2]) == ([(2, 1)], [0])
    assert assign({(0, 0): 9.0, (0, 1): 8.0, (1, 0): 8.0, (1, 1): 9.0}, [0, 1]) == ([], [0, 1])
    assert assign({(0, 0): 9.0, (0, 1): 2.0, (1, 0): 8.5, (1, 1): 9.0}, [0, 1]) == ([(0, 0), (1, 1)], [])
    assert assign({(0, 0): 9.0, (1, 0): 8.0}, [0, 0]) == ([(0, 0)], [])
