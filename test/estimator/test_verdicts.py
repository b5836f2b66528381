"""Which cameras are left out or mended, from one diagnosis to the next."""

from quat_ici_ros.diagnosis.fits.camera_findings import image_scale_finding, swap_finding
from quat_ici_ros.diagnosis.window import WINDOW_NS, Diagnosis, Window
from quat_ici_ros.estimator.diagnosing.verdicts import Verdicts
from quat_ici_ros.simulation.layouts import ring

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
