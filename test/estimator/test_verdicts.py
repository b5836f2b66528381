"""Which cameras are left out or mended, from one diagnosis to the next."""

from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

from quat_ici_ros import Belief, Finding, TrackState
from quat_ici_ros.diagnosis.fits.camera_findings import image_scale_finding, swap_finding
from quat_ici_ros.diagnosis.window import WINDOW_NS, Diagnosis, Window
from quat_ici_ros.estimator.diagnosing.diagnostician import Diagnostician
from quat_ici_ros.estimator.diagnosing.verdicts import Verdicts
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.tracking.camera_record import CameraTrust
from quat_ici_ros.tracking.track import Track
from quat_ici_ros.tracking.trust import Trust

NETWORK = ring(4)
NAMES = list(NETWORK.cameras)


def window(images):
    return Window({name: [None] * images for name in NAMES})


def test_an_exchanged_pair_is_mended_in_either_order_and_its_witnesses_return():
    verdicts = Verdicts(NETWORK, NAMES)
    for now_ns, pair in enumerate([["cam0", "cam1"], ["cam1", "cam0"]], 1):
        assert not verdicts.cures({})
        verdicts.add(Diagnosis((swap_finding(pair),), False, frozenset(pair)), window(10), now_ns)
    assert set(verdicts.cures({})) == {0, 1}
    assert verdicts.faulty_cameras == set()


def test_the_lens_of_a_camera_that_was_sound_is_blamed_only_by_a_whole_window():
    verdicts = Verdicts(NETWORK, NAMES)
    verdicts.add(Diagnosis(cameras_sound=True), window(50), 1)
    zoomed = Diagnosis((image_scale_finding([NETWORK.cameras["cam2"]], 0.5, 0.01),), False, frozenset({"cam2"}))
    for now_ns in (2, 3):
        verdicts.add(zoomed, window(50), now_ns)
    assert [finding.key for finding in verdicts.findings] == [("camera_pose", "cam2")]
    assert (verdicts.faulty_cameras, verdicts.cures({})) == ({"cam2"}, {})
    verdicts.add(zoomed, window(50), 2 + WINDOW_NS)
    assert (verdicts.faulty_cameras, set(verdicts.cures({}))) == (set(), {2})


@pytest.mark.parametrize(
    ("withheld", "names_it", "is_cured"), [(False, False, False), (False, True, True), (True, False, True)]
)
def test_all_lenses_do_not_take_the_blame_for_a_convicted_camera_while_the_others_agree(withheld, names_it, is_cured):
    knocked = Finding("camera", "cam2", "camera_pose", "It was moved.", "Calibrate it.")
    zoomed = image_scale_finding(list(NETWORK.cameras.values()), 0.98, 0.001)
    result = Future()
    result.set_result(Diagnosis((zoomed, knocked) if names_it else (zoomed,), False, frozenset(NAMES)))
    diagnostician = Diagnostician(NETWORK, None, NAMES, SimpleNamespace(submit=lambda *_: result))
    for now_ns in (1, 2):
        diagnostician.verdicts.add(Diagnosis((knocked,), False, frozenset({"cam2"})), window(50), now_ns)
    cameras = [CameraTrust(outvoted=True) if name == "cam2" else CameraTrust(vote=1.0) for name in NAMES]
    still = Belief(np.zeros(16), np.eye(15))
    track = Track(Trust(cameras, True), TrackState.TRACKING, still, withheld=withheld)
    assert not diagnostician.vouches_since(3)
    diagnostician.consult(track, 3, True, lambda: window(50))
    assert bool(diagnostician.verdicts.cures({})) == is_cured
