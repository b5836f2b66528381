"""Several targets whose detections carry their keypoints' ids."""

from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros import Finding, Links, Rejection, Swarm, SwarmEstimator, run_swarm, simulate
from quat_ici_ros.core.tables import ImuTable
from quat_ici_ros.diagnosis.timing import delay_finding
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.swarm.calibration import APART_NS, _end_to_end
from quat_ici_ros.swarm.findings import swarm_findings
from support.swarms import ALPHA, BRAVO, judged, labelled_flight, with_more

SWARM = Swarm.among(ring(3), (ALPHA, BRAVO))


def test_one_targets_fault_and_stray_lights_change_no_number_of_another():
    recording, truths = labelled_flight()
    alone = run_swarm(recording, Links(0.6)).runs
    imu = recording.imus["alpha"]
    spoilt = replace(recording, imus={"alpha": ImuTable(imu.stamps_ns, 57.3 * imu.angular_rates, -imu.specific_forces)})
    together = run_swarm(with_more(spoilt, "cam1", [1_234_567_890], [[10, 10]]), Links(0.6)).runs
    for camera, table in alone["bravo"].estimates.items():
        assert np.array_equal(table.positions, together["bravo"].estimates[camera].positions)
    assert not np.array_equal(alone["alpha"].estimates["cam0"].positions, together["alpha"].estimates["cam0"].positions)
    for name, run in alone.items():
        share, score = judged(run, truths[name], 1, 2.9)
        assert (share, score.rmse_m < 0.03, score.nees_position < 2) == (1, True, True)


def test_flights_are_laid_end_to_end_on_the_shared_clock_though_a_camera_counts_from_boot():
    network = ring(2)
    cameras = {**network.cameras, "cam1": replace(network.cameras["cam1"], time_offset=1.7e9)}
    flight, _ = simulate(replace(network, cameras=cameras), 1, start_ns=1_700_000_100 * 10**9)
    joined = _end_to_end([flight] * 8)
    for name, table in joined.detections.items():
        assert len(table.stamps_ns) == 8 * len(flight.detections[name].stamps_ns)
        assert np.ptp(table.stamps_ns) == pytest.approx(7 * APART_NS + 8e9, abs=1e9)


def test_what_is_no_targets_is_counted_and_the_rest_of_the_image_is_used():
    estimator = SwarmEstimator(SWARM, "cam0")
    assert estimator.add_detections(10**9, [0, 99, 10], [[5, 5], [6, 6], [7, 7]]) is Rejection.UNKNOWN_KEYPOINT
    assert estimator.add_detections(10**9 + 1, [0, 1], [[5, 5]]) is Rejection.MALFORMED
    assert estimator.add_detections(10**9 + 2, None, None) is Rejection.MALFORMED
    priors = estimator.share(10**9 + 5 * 10**7)
    assert [prior.views[0].rays[:, 0].tolist() for prior in priors] == [[0], [10]]
    assert estimator.add_prior(priors[0]._replace(camera="cam1", fingerprint=1)) is Rejection.OTHER_NETWORK
    assert estimator.status()["bravo"].rejections == {"unknown_keypoint": 1, "malformed": 2, "other_network": 1}


@pytest.mark.parametrize("change", [{"name": "alpha"}, {"keypoints": ALPHA.keypoints}, {"count": 2}])
def test_a_swarm_made_in_code_is_checked_too(change):
    with pytest.raises(ValueError, match=r"share a name|no IMU"):
        Swarm.among(ring(2), (ALPHA, replace(BRAVO, **change)))


def test_a_cure_names_its_own_targets_section_and_a_cameras_fault_is_told_once():
    settings = {"target.imu.orientation_rpy_deg": [0, 0, 90]}
    turned = Finding("imu", "bravo", "imu_turned", "It is turned.", "Set target.imu.orientation_rpy_deg", settings)
    moved = Finding("camera", "cam1", "camera_pose", "cam1 was moved.", "Fasten it.")
    found = swarm_findings(SWARM, {"alpha": [moved], "bravo": [turned, moved]})
    assert found[0] == moved
    assert str(found[1]) == "bravo: It is turned. Set targets.bravo.imu.orientation_rpy_deg"
    assert (len(found), list(found[1].settings)) == (2, ["targets.bravo.imu.orientation_rpy_deg"])


def test_a_delay_is_the_cameras_only_if_every_imu_shows_it():
    delayed = {name: [delay_finding(network, 0.08, [])] for name, network in SWARM.networks.items()}
    (common,) = swarm_findings(SWARM, delayed)
    assert common.settings == {f"cameras.cam{index}.time_offset": -0.08 for index in range(3)}
    (own,) = swarm_findings(SWARM, delayed | {"alpha": []})
    assert (own.name, own.settings) == ("bravo", {"targets.bravo.imu.time_offset": 0.08})
