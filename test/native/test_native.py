"""Each compiled kernel against the numpy function that defines it."""

import os
import subprocess
import sys
from dataclasses import astuple, dataclass, replace
from decimal import ROUND_DOWN, ROUND_UP, Context, Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quat_ici_ros import Links, run_network
from quat_ici_ros.batch import equations
from quat_ici_ros.calibration.online.frame import FrameError
from quat_ici_ros.core import rotations
from quat_ici_ros.core.corrections import CameraCorrection
from quat_ici_ros.core.values import Belief, Prior, View
from quat_ici_ros.diagnosis.fits import poses  # noqa: F401 (it holds a twin)
from quat_ici_ros.diagnosis.fits.tracks import Track
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.filtering.propagation import Inputs, Propagator
from quat_ici_ros.filtering.update import CameraError, ImageResidual
from quat_ici_ros.native import NATIVE, READABLE
from quat_ici_ros.nodes.transport import twist, wire
from quat_ici_ros.nodes.transport.cdr import packed_texts
from quat_ici_ros.sensors.camera_model import RobotPose
from quat_ici_ros.sensors.rays import make_rays
from quat_ici_ros.simulation.faults import turned
from quat_ici_ros.tracking.association import Association, Associator
from quat_ici_ros.tracking.camera_record import CameraTrust
from quat_ici_ros.tracking.motion_noise import Evidence
from support.estimation import LENSES, MODELS, flight, random_covariance, random_mean

pytestmark = pytest.mark.skipif(NATIVE is None, reason="the C extension is not built")
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
seeds = pytest.mark.parametrize("seed", range(8))
KEYPOINTS = np.array([[0, 0.2, 0.1, 0, 0], [3, -0.1, 0.2, 0.05, 1e-4], [4, 0, -0.2, 0.1, 0]])


def assert_same(actual, expected, tolerance=1e-9):
    """Infinity must match exactly. NaN matches only NaN, and cannot widen the tolerance."""
    if isinstance(expected, tuple):
        assert type(actual) is type(expected)
        for left, right in zip(actual, expected, strict=True):
            assert_same(left, right, tolerance)
    elif expected is None or isinstance(expected, type):
        assert actual is expected
    else:
        actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
        assert actual.shape == expected.shape
        finite = np.isfinite(expected)
        assert_array_equal(actual[~finite], expected[~finite])
        scale = np.abs(expected[finite]).max(initial=0)
        assert_allclose(actual[finite], expected[finite], rtol=1e3 * tolerance, atol=tolerance * scale, equal_nan=False)


def outcome(function, *arguments):
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except np.linalg.LinAlgError as error:
        return type(error)


def both(name, *arguments):
    result = outcome(getattr(NATIVE, name), *arguments)
    assert_same(result, outcome(READABLE[name], *arguments))
    return result


@pytest.mark.parametrize(
    ("actual", "expected"),
    [([np.nan, 1], [1, 1]), ([1, 1], [np.nan, 1]), ([np.nan, 2], [np.nan, 1]), ([np.inf, 2], [np.inf, 1]), (0, None)],
)
def test_the_comparison_of_twins_can_fail(actual, expected):
    with pytest.raises(AssertionError):
        assert_same(actual, expected)


def random_belief(random, model):
    return Belief(random_mean(random, model), 1e-4 * random_covariance(random, model.size, 1))


def random_view(random, mean, stamp_ns):
    """Sound rays and outliers, two for one keypoint, and at times a camera that looks away."""
    R_world_camera = rotations.to_matrix(rotations.normalised(random.normal(size=4)))
    origin, rows = mean[:3] - 4 * R_world_camera[:, 2], KEYPOINTS[[0, 1, 1, 2]]
    points = (mean[:3] + rotations.rotate(mean[3:7], rows[:, 1:4]) - origin) @ R_world_camera
    pixels = LENSES["plumb_bob"].project(points) + random.normal(size=(4, 2)) * random.choice([1, 1, 1, 100], (4, 1))
    table = make_rays(LENSES["plumb_bob"], R_world_camera, 2.0, np.c_[rows[:, 0], pixels])
    declared = (1e-6 * random_covariance(random, 6, 1), 1e-5) if random.random() < 0.5 else (None, 0.0)
    return View(int(stamp_ns), origin if random.random() < 0.9 else 2 * mean[:3] - origin, table, *declared)


def random_inputs(random):
    stamps = np.cumsum(random.choice([5, 5, 5, 5, 30, 100, 300], 12)) * 1_000_000 - random.integers(1, 9_000_000)
    samples = [(int(stamp), *random.normal(size=6)) for stamp in stamps[random.integers(2) :]]
    return Inputs(0, int(random.choice([5e7, 5e8])), samples, [])


def degenerate(covariance):
    """Covariances that no check would pass."""
    singular, unknown = covariance.copy(), covariance.copy()
    singular[0], singular[:, 0], unknown[1, 1] = 0, 0, np.nan
    return [0 * covariance, -3 * covariance, singular, unknown]


def random_prior(random, model, views=1):
    belief = random_belief(random, model)
    view = random_view(random, belief.mean, 7)
    pair = view._replace(pose_covariance=None), view._replace(pose_covariance=random_covariance(random, 6))
    return Prior("cäm", 2**63 + 1, -5, belief, pair * views, False, 2.5, 11, -(10**18), 0.25)


def spoilt(data):
    """The message itself, with any word spoilt, and cut anywhere."""
    words = b"\xff" * 4, bytes(4), b"\1\0\0\0", b"\0\0\x80\x7f"
    changed = [data[:at] + word + data[at + 4 :] for at in range(0, len(data), 4) for word in words]
    return [data, *changed, *(data[:length] for length in range(0, len(data), 3))]


def test_reading_a_prior():
    data = wire.encode_prior(random_prior(np.random.default_rng(0), next(iter(MODELS.values()))), "map")
    assert NATIVE.sound_prior(data)[1] == len(data)
    for each in spoilt(data):
        ours, theirs = NATIVE.sound_prior(each), READABLE["sound_prior"](each)
        assert (ours and (ours[0][:3], ours[0][-3:])) == (theirs and (theirs[0][:3], theirs[0][-3:]))
        assert_same(*(read and (read[0]._replace(camera=None), read[1]) for read in (ours, theirs)))


@pytest.mark.parametrize("frame", ["", "map", "world"])
def test_reading_an_imu_sample(frame):
    data = wire.encode_imu(-5, frame, (1.0, 2.0, 3.0), (4.0, 5.0, 6.0))
    assert NATIVE.sound_imu(data) == (-5, (1, 2, 3), (4, 5, 6))
    for each in spoilt(data):
        both("sound_imu", each)


@every_model
@pytest.mark.parametrize("frame", ["", "map", "world"])
def test_writing_a_prior(model, frame):
    prior, names = random_prior(np.random.default_rng(0), model, views=16), packed_texts((frame, "cam"))
    view = prior.views[0]
    for each in (prior, prior._replace(belief=None), prior._replace(views=(), support=np.inf)):
        ours, theirs = NATIVE.packed_prior(each, names), READABLE["packed_prior"](each, names)
        assert len(ours) == len(theirs)
        assert_same(*(wire.decode_prior(data)._replace(camera=None) for data in (ours, theirs)), 1e-7)
        assert each.belief or ours == theirs  # a factor's last bit may differ
    unsendable = [prior._replace(belief=Belief(prior.belief.mean, bad)) for bad in degenerate(prior.belief.covariance)]
    unsendable += [prior._replace(stamp_ns=2**31 * 10**9), prior._replace(support_ns=-(2**70))]
    unsendable += [prior._replace(views=(view._replace(rays=view.rays + shift),)) for shift in (1e10, np.nan)]
    for each in [*unsendable, prior._replace(support=1e39)]:
        assert both("packed_prior", each, names) is None


@pytest.mark.parametrize("stamp_ns", [0, -1, -(2**31) * 10**9, 2**31 * 10**9 - 1, 2**31 * 10**9, 2**70, np.int64(5)])
@pytest.mark.parametrize("frames", [("",), ("map",), ("world", "cam0/drone")])
def test_writing_doubles(stamp_ns, frames):
    values = stamp_ns, packed_texts(frames), (np.arange(7.0), np.arange(400.0).reshape(20, 20).T)
    assert NATIVE.packed_doubles(*values) == READABLE["packed_doubles"](*values)


@every_model
@pytest.mark.parametrize("reading", [None, (0.3, -0.2, 0.9)])
def test_the_twist_in_the_body(model, reading):
    mean, covariance = random_belief(np.random.default_rng(0), model)
    for each in (covariance, *degenerate(covariance)[:3]):
        assert_same(twist.body_twist(mean, each, reading, 1e-4), READABLE["body_twist"](mean, each, reading, 1e-4))


def test_no_kernel_is_without_its_twin():
    assert {name for name in dir(NATIVE) if not name.startswith("_")} == {*READABLE, "propagate", "transition"}


def test_the_products_of_the_normal_equations(monkeypatch):
    monkeypatch.setattr(equations, "CHUNK_ENTRIES", 100)
    random, starts = np.random.default_rng(0), 9 * np.arange(9)
    columns = np.repeat(random.integers(9, size=(12, 5)), random.integers(1, 4, 12), axis=0)
    block = columns, random.normal(size=(len(columns), 2, 5)), random.random(len(columns))
    assert_same(*(add(np.ones(81), starts, *block) for add in (NATIVE.add_products, READABLE["add_products"])))
    for lower, rows in ((np.ones(40), starts), (np.ones(81), starts[:5]), (np.ones(81), -starts)):
        with pytest.raises(IndexError):
            NATIVE.add_products(lower, rows, *block)


ROTATIONS = {"skew": [3], "exp": [3], "log": [4], "left_jacobian": [3], "to_matrix": [4], "rotate": [4, 3]}
ROTATIONS |= {"multiply": [4, 4], "difference": [4, 4]}


@pytest.mark.parametrize(("name", "widths"), ROTATIONS.items())
def test_rotations_broadcast_alike(name, widths):
    random = np.random.default_rng(0)
    for shapes in [((), ()), ((5,), ()), ((), (5,)), ((2, 1, 3), (4, 1)), ((0,), (1,)), ((2, 1, 2, 1, 2), (2, 2))]:
        arrays = [random.normal(size=(*shape, 2 * width)) for shape, width in zip(shapes, widths, strict=False)]
        both(name, *(array[..., ::2] for array in arrays))
    edges = np.r_[np.eye(4), -np.eye(4), np.zeros((1, 4)), [[1e-200, 0, 0, 1]], np.full((1, 4), np.nan)]
    both(name, *(rows[..., :width] for rows, width in zip((edges, edges[:, None]), widths, strict=False)))
    for wrong in (np.zeros(()), np.zeros(2), np.zeros((4, 5)), np.zeros((1,) * 9 + (widths[0],))):
        with pytest.raises(ValueError, match="an array has"):
            getattr(NATIVE, name)(wrong, *map(np.zeros, widths[1:]))
    if len(widths) == 2:
        with pytest.raises(ValueError, match="wrong shape"):
            getattr(NATIVE, name)(np.zeros((2, widths[0])), np.zeros((3, widths[1])))


@seeds
@pytest.mark.parametrize("name", ["ici", "ci"])
def test_fusion(name, seed):
    random, size = np.random.default_rng(seed), (1, 2, 6, 9, 15, 15, 15, 30)[seed]
    covariances = np.array([random_covariance(random, size) for _ in range(5)])
    both(name, random.normal(size=(5, size)), covariances)
    both(name, random.normal(size=(3, size)), [np.eye(size), np.diag(1.0 + np.arange(size) % 2), np.eye(size) / 2])


@pytest.mark.parametrize("gap", [0.3, 1e-3, 1e-5, 1e-9])
@seeds
def test_ici_of_alike_estimates(gap, seed):
    """As neighbours' are: one wins outright, or only just, or neither does."""
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(random_covariance(random, 15, 1))
    for lead in (-3, -0.1, 0.1, 3):
        ratios = np.exp(gap * (random.normal(size=15) + lead))
        both("ici", random.normal(size=(2, 15)), [root @ root.T, root * ratios @ root.T])


@every_model
def test_align_and_correct(model):
    random = np.random.default_rng(0)
    beliefs = [random_belief(random, model) for _ in range(4)]
    both("align", beliefs, 0.01)
    both("correct", *beliefs[0], random.normal(size=model.size))


@every_model
def test_align_on_degenerate_beliefs(model):
    def distances(beliefs):
        """How far a NaN spreads through a covariance is of no matter, once its distance keeps it from being fused."""
        result = NATIVE.align(beliefs, 0.0)[2]
        assert_same(result, outcome(READABLE["align"], beliefs, 0.0)[2])
        return result

    own = random_belief(np.random.default_rng(0), model)
    for covariance in degenerate(own.covariance):
        spoilt = own._replace(covariance=covariance)
        assert distances([spoilt, spoilt]) == [0, np.inf]
        distances([own, spoilt])
    nowhere = own._replace(mean=np.r_[np.nan, own.mean[1:]])
    assert distances([own, nowhere, own]) == pytest.approx([0, np.inf, 0])
    assert both("align", [own], 0.0)[2] == [0]


@pytest.mark.parametrize(
    "quaternion", [(0, 0, 0, -1), (1, 0, 0, 0), (-1, 0, 0, 0), (0, -0.6, 0.8, 0), (1e-200, 0, 0, 1)]
)
def test_align_at_no_turn_and_at_a_half_turn(quaternion):
    own = Belief(np.r_[0, 0, 0, rotations.IDENTITY, 0, 0, 0], random_covariance(np.random.default_rng(0), 9))
    both("align", [own, own._replace(mean=np.r_[1, 0, 0, quaternion, 0, 0, 0])], 0.0)


@pytest.mark.parametrize("name", ["ici", "ci"])
def test_fusion_of_degenerate_estimates(name):
    means, sound = np.arange(8.0).reshape(2, 4), random_covariance(np.random.default_rng(0), 4)
    both(name, means, [sound, sound])
    both(name, means[:1], [sound])
    for spoilt in degenerate(sound):
        assert both(name, means, [sound, spoilt]) is both(name, means, [spoilt, sound]) is np.linalg.LinAlgError


@pytest.mark.parametrize("lens", LENSES.values(), ids=LENSES)
def test_make_rays(lens):
    random = np.random.default_rng(0)
    rotation, rectification = rotations.to_matrix(rotations.normalised(random.normal(size=(2, 4))))
    detections = np.c_[np.arange(201), np.r_[random.uniform(-300, 1500, (200, 2)), [[lens.cx, lens.cy]]]]
    detections[:3, 1] = np.nan, np.inf, 1e30
    both("make_rays", replace(lens, rotation=tuple(rectification.ravel())), rotation, 1.5, detections)


@every_model
@seeds
def test_propagate(model, seed):
    random, propagator = np.random.default_rng(seed), Propagator(model, 4.0, 9.0)
    belief, inputs, noisier = random_belief(random, model), random_inputs(random), model.noisier(2.0, 3.0)
    for given in (inputs, inputs._replace(samples=[]), inputs._replace(samples=inputs.samples[:1])):
        for span in ((0, inputs.end_ns), (2_000_000, 31_000_000), (7, 8), (inputs.end_ns * 3 // 4, inputs.end_ns)):
            steps = both("steps_between", given.samples, given.start_ns, given.end_ns, *span)
            mean, jacobian, noise = expected = noisier.transition_readably(belief.mean, np.ptp(span) * 1e-9, steps)
            assert_same(propagator.transition(belief.mean, given, *span), expected)
            after = Belief(mean, both("carried", belief.covariance, jacobian, noise, 1.0))
            assert_same(propagator.propagate(belief, given, *span), after)
            assert_same(propagator.propagate_readably(belief, given, *span), after)


def test_a_users_model_may_give_any_noise_but_no_wrong_shape():
    P, F, Q = np.random.default_rng(0).normal(size=(3, 7, 7))
    both("carried", P @ P.T, F, Q, 2.5)
    with pytest.raises(ValueError, match="shape"):
        NATIVE.carried(P, F[:6], Q, 1.0)


@dataclass
class Height:
    stamp_ns: int

    def linearise(self, mean):
        return np.array([1e-3]), np.eye(1, self.size, 2), 1e-4 * np.eye(1)


@every_model
@pytest.mark.parametrize("is_users", [False, True])
def test_through_epoch(model, is_users):
    """With whole images, outliers, doubled and foreign keypoints, an observation, and stamps outside the span."""
    random, taken = np.random.default_rng(0), set()
    motion = SimpleNamespace(transition=model.transition) if is_users else model
    for gate in (1.0, 16.0, 1e9):
        belief, inputs = random_belief(random, model), random_inputs(random)
        given, views = (belief.mean.copy(), belief.covariance.copy()), []
        for index, rows in enumerate(([0], [0, 1, 3], [0, 1, 2, 3], [3, 0], [0, 1, 3], [1], [], [0], [0])):
            view = random_view(random, belief.mean, (index // 2 - 0.5) * 1e5 if index < 8 else 1e9)
            views.append((index % 3, view._replace(rays=view.rays[rows] + np.eye(1, 10) * (index == 5) * 9)))
        views.insert(8, (-1, height := Height(400_000)))
        height.size, results = model.size, []
        for function in (NATIVE.through_epoch, READABLE["through_epoch"]):
            record = Associator(SimpleNamespace(keypoints=KEYPOINTS), gate, [CameraError(1e-6 * i) for i in range(3)])
            after = function(belief, views, inputs, 0, Propagator(motion), record)
            fits = tuple(astuple(replace(each, view=each.view.stamp_ns)) for each in record.associations)
            results.append((after, fits, record.log_likelihood, record.observations_used))
            taken |= {len(each.chosen) == each.rays for each in record.associations}
        assert_same(*results)
        assert_same(tuple(belief), given, 0)
    assert taken == {True, False}


@seeds
def test_poses_of_cameras(seed):
    random = np.random.default_rng(seed)
    before, after = (
        RobotPose(random.normal(size=3), rotations.normalised(random.normal(size=4)), random_covariance(random, 6, 1))
        for _ in range(2)
    )
    robot = both("pose_between", before, after if seed else before, random.random())
    both("mounted", robot, before.position, rotations.to_matrix(after.orientation_xyzw), after.covariance)
    mean, correction = (
        random_mean(random, MODELS["inertial"]),
        CameraCorrection(*map(tuple, random.normal(size=(3, 3)))),
    )
    view = random_view(random, mean, 0)
    both("moved_rays", correction, view.origin, view.rays[: seed % 5])
    both("frame_covariance", FrameError(view.origin, random_covariance(random, 7, 1), seed % 2), mean, random.random())


@seeds
def test_pose_equations(seed):
    random = np.random.default_rng(seed)
    positions, levers = random.normal(size=(2, 5, 3)), random.normal(0, 0.2, (2, 5, 7, 3))
    origins, directions = random.normal(size=(2, 5, 7, 3))
    origins[0, 0], variances = positions[0, 0] + levers[0, 0, 0], random.choice([1e-2, 1.0, np.inf], (5, 7))
    both("pose_equations", positions, levers, origins, rotations.normalised(directions), variances, 6.0)


@seeds
def test_rays_at(seed):
    """Between rays, on them, in their gaps, beyond either end, and for a keypoint that has none."""
    random, count = np.random.default_rng(seed), 1 + 5 * seed
    times, keypoints = np.cumsum(random.choice([0.0015, 0.03, 0.7], count)), np.sort(random.choice([0, 1, 3], count))
    track = Track(keypoints, times, *random.normal(size=(2, count, 3)), random.random(count), np.zeros(7), 1.5, 2.0)
    asked = np.r_[times, times + 7e-4, times - 7e-4, random.uniform(-1, times[-1] + 1, 50)]
    assert np.isfinite(both("rays_at", track, asked, np.tile(np.arange(5), (len(asked), 1))).variances).any()


@pytest.mark.parametrize("first", [0, 3])
def test_move_pivot(first):
    random = np.random.default_rng(first)
    P, values, step = random_covariance(random, 17, 1), random.normal(size=11), random.normal(size=3)
    twins = P.copy(), values.copy()
    NATIVE.move_pivot(P, values, first, step)
    READABLE["move_pivot"](*twins, first, step)
    assert_same((P, values), twins)
    with pytest.raises(ValueError, match="no such camera"):
        NATIVE.move_pivot(P, values, 6, step)


def test_check_pose_gives_the_same_verdict_on_any_spoilt_number():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(200):
        pose = random.normal(size=3), rotations.normalised(random.normal(size=4)), np.diag([1, 1, 0, 0, 0, 1.0]).ravel()
        array = pose[random.integers(3)]
        array[random.integers(array.size)] = random.choice([np.nan, 1e9, -1.0, 0.0, 0.5])
        verdicts |= {both("check_pose", *pose), both("check_pose", *pose[::-1])}
    assert len(verdicts) == 6


@pytest.mark.parametrize("shape", [(1, 1), (72, 72), (0, 0), (5, 6, 6), (2, 3, 3, 3), (0, 6, 6)])
def test_symmetric_inverse(shape):
    random = np.random.default_rng(0)
    roots = random.normal(size=(*shape[:-1], 2 * shape[-1])) * 10 ** random.uniform(-2, 2, (*shape[:-1], 1))
    matrices = roots @ roots.swapaxes(-1, -2)
    both("symmetric_inverse", matrices)
    both("symmetric_inverse", -matrices)
    assert (both("symmetric_inverse", 0 * matrices) is np.linalg.LinAlgError) == bool(matrices.size)


@every_model
@seeds
def test_update_with_rays(model, seed):
    random = np.random.default_rng(seed)
    belief, error = random_belief(random, model), CameraError(*random.uniform(0, 1e-5, 2))
    view = random_view(random, belief.mean, 0)
    for chosen in ([0, 1, 3], [2], []):
        result = both("update_with_rays", belief, view, KEYPOINTS, error, chosen, None)
    both("update_with_rays", belief, view, KEYPOINTS, error, [0, 1, 3], random.normal(0, 0.01, model.size))
    assert result.distances == pytest.approx(result.innovations)


@every_model
def test_update_with_degenerate_rays(model):
    random = np.random.default_rng(1)
    belief = random_belief(random, model)
    view = random_view(random, belief.mean, 0)
    behind, inside = view._replace(origin=2 * belief.mean[:3] - view.origin), view._replace(origin=belief.mean[:3])
    assert both("update_with_rays", belief, behind, KEYPOINTS, CameraError(), [0, 1], None).residual is None
    both("update_with_rays", belief, inside, 0 * KEYPOINTS, CameraError(), [0], None)
    result = both("update_with_rays", belief, view, KEYPOINTS[:1], CameraError(), [0, 1], None)
    assert [*result.innovations[1:], result.furthest] == [np.inf] * 4
    for covariance in degenerate(1e3 * belief.covariance):
        both("update_with_rays", belief._replace(covariance=covariance), view, KEYPOINTS, CameraError(), [0, 1], None)


@pytest.mark.parametrize(
    ("ids", "expected"), [([0, 3, 3, 4], ([0, 1, 2, 3], 3)), ([7, 4, np.nan, 4], ([1, 3], 1)), ([], ([], 0))]
)
def test_candidates(ids, expected):
    assert both("candidates", View(0, np.zeros(3), np.c_[ids, np.ones((len(ids), 9))]), KEYPOINTS) == expected


@every_model
def test_inflated_and_total_variance(model):
    random = np.random.default_rng(0)
    covariance = random_covariance(random, model.size, 1)
    for other in (random_covariance(random, 3, 1), *degenerate(covariance)):
        both("inflated", covariance, other, *random.random(3))
        for part in (slice(0, 3), slice(3, 6), slice(4, None), slice(None, None, -2)):
            both("total_variance", other, part)


def random_associations(random, count):
    """From three cameras: with outliers, gated rays, unseen targets, equal stamps and long silences."""
    stamp_ns = 1_700_000_000_000_000_000
    for _ in range(count):
        stamp_ns += int(random.choice([0, 4e6, 2e7, 2e7, 2e7, -1e7, 7e9], p=[0.14] * 6 + [0.16]) * random.random())
        error = tuple(random.normal(0, random.choice([1e-3, 0.1]), 3))
        direction = tuple(rotations.normalised(random.normal(size=3)))
        variances = random.uniform((1e-7, 0, 0), 1e-5) * (1, random.integers(2), 1)
        residual = ImageResidual(error, direction, random.uniform(1, 9), *variances, random.random())
        chosen = list(range(random.integers(4)))
        yield Association(
            int(random.integers(3)),
            View(stamp_ns, np.zeros(3), np.zeros((5, 10))),
            CameraError(*random.uniform(0, 1e-5, 2)),
            chosen,
            4,
            5,
            residual if chosen or random.random() < 0.5 else None,
            tuple(map(tuple, random.normal(0, 1.5, (2, 3)))),
        )


@seeds
def test_the_records_and_votes_of_cameras(seed):
    random, cameras, doubt, dissents = np.random.default_rng(seed), [CameraTrust()] * 3, 0.0, set()
    assert both("calibration_error", cameras, 0, 0.0, 0.0) is None
    associations = list(random_associations(random, 90))
    for epoch in map(associations.__getitem__, map(slice, range(0, 90, 3), range(3, 93, 3))):
        end_ns, support = epoch[-1].view.stamp_ns + 1000, random.uniform(0, 3)
        cameras = [replace(each, suspect=random.random() < 0.2, outvoted=random.random() < 0.3) for each in cameras]
        usual, several, given, results = random.choice([0, 1e-5]), random.random() < 0.7, cameras, []
        before = tuple(map(astuple, given))
        for kernels in (SimpleNamespace(**READABLE), NATIVE):
            cameras = list(given)
            heard, after = kernels.record_images(cameras, epoch, end_ns - 10**8, end_ns, support, doubt)
            errors = kernels.allowed_errors(cameras, usual, several)
            kernels.cast_votes(cameras, heard, errors)
            results.append((heard, after, tuple(map(astuple, errors)), tuple(map(astuple, cameras))))
        assert_same(*results)
        assert [each[3:5] for each in results[0][3]] == [each[3:5] for each in results[1][3]]  # stamps, to the digit
        assert tuple(map(astuple, given)) == before
        for age_ns in (0, 2 * 10**9, 7 * 10**9):
            both("calibration_error", cameras, end_ns + age_ns, support, usual)
            dissents.add(both("count_votes", cameras, end_ns + age_ns)[2] > 0)
        doubt = after
    assert dissents == {True, False}


@seeds
def test_correlated(seed):
    random, evidence = np.random.default_rng(seed), Evidence()
    for epoch in range(30):
        associations = list(random_associations(random, epoch % 8))
        for association in associations[: 8 * (seed % 2)]:  # a lag, which drives the level to its bound
            association.correction = ((3.0, 0.0, 0.0), (0.0, 0.0, 0.0))
        expected = READABLE["correlated"](evidence, associations, 0.05)
        evidence = both("correlated", evidence, associations, 0.05)
        assert evidence[2:] == expected[2:]


@pytest.mark.parametrize("count", range(7))
def test_count_votes_and_median_bias_variance(count):
    random = np.random.default_rng(count)
    for _ in range(20):
        cameras = [
            CameraTrust(heard_ns=heard_ns, vote=vote, compared_s=10 * share**4, bias_variance=variance - 0.2)
            for vote, share, variance in random.random((count, 3)).tolist()
            for heard_ns in [[None, 0, 8 * 10**9, 10**10][random.integers(4)]]
        ]
        both("count_votes", cameras, 10**10)
        both("median_bias_variance", cameras, 0.6)


@pytest.mark.parametrize(
    ("keypoints", "pixels"),
    [
        ([], []),
        ([3], [(1, 2)]),
        ([3, 0, 3, 3.0, 7, 7], [(5, 6), (1, 2), (1, 9), (5, 6), (0, 0), (0, 0)]),
        ([0, 0, 0, "0", None], [(np.nan, 1), (1, -np.inf), (6e5, -6e5), (1, 1), (1, 1)]),
        (np.array([4, 0]), np.ones((2, 2), np.float32)),
        ([0], [("1.5", True)]),
        ([0], [("left", 1)]),
        ([0], [(None, 1)]),
        ([0], [(1, 2, 3)]),
        ([0], [1.0]),
        ([[0]], [(1, 2)]),
        ([0, [0]], [(1, 2), (1, 2)]),
        ([0, 3], [(1, 2)]),
        ([0], None),
    ],
)
def test_split_detections(keypoints, pixels):
    outcomes = []
    for function in (NATIVE.split_detections, READABLE["split_detections"]):
        try:
            outcomes.append(repr(function(keypoints, pixels, frozenset({0, 3, 4}))))
        except (TypeError, ValueError):
            outcomes.append("malformed")
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("form", [(9, "f"), (12, "f"), (1, "f"), (0, "f"), (14, "g"), (1, "g"), (15, "g"), (17, "g")])
def test_printed_to_the_last_digit(form):
    random, powers = np.random.default_rng(0), 10.0 ** np.arange(-50, 20)
    halves = np.outer(random.integers(10 ** (min(form[0], 15) + 1), size=20) // 10 + 0.5, powers).ravel()
    edges = np.r_[powers, halves, 0, 0.125, 2.5, 5e-324, 1e300, np.inf, np.nan]
    usual = random.normal(size=20_000) * 10.0 ** random.integers(-18, 6, 20_000)
    numbers = np.r_[usual, usual.round(3), edges, -edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)]
    arguments = numbers.reshape(-1, 2), [(1, *form), (0, *form), (1, *form)], ", "
    assert NATIVE.printed(*arguments) == READABLE["printed"](*arguments)


def test_printed_refuses_what_it_has_no_room_for():
    assert NATIVE.printed([[-1.7e308]], [(0, 99, "f")] * 2, "") == [2 * f"{-1.7e308:.99f}"]
    for cell in ((1, 3, "f"), (-1, 3, "f"), (0, 100, "f"), (0, 3, "e")):
        with pytest.raises(ValueError, match="unknown"):
            NATIVE.printed([[1.0]], [cell], ",")


@pytest.mark.parametrize("in_seconds", [False, True])
def test_stamped_text(in_seconds):
    sizes = [0, 1, 9, 10, 10**9 - 1, 10**9, 1_403_715_524_907_143_168, 2**63 - 1]
    stamps = [*sizes, *(-size for size in sizes), -(2**63)]
    table, cells = np.random.default_rng(0).normal(size=(len(stamps), 2)), [(1, 9, "f"), (0, 14, "g")]
    for count in (0, len(stamps)):
        arguments = stamps[:count], in_seconds, table[:count], cells, " "
        assert NATIVE.stamped_text(*arguments) == READABLE["stamped_text"](*arguments)
    with pytest.raises(ValueError, match="one stamp"):
        NATIVE.stamped_text(stamps[1:], in_seconds, table, cells, " ")


def test_plain_columns_round_long_numbers_as_python_does():
    """Beside a tie between two doubles, the last of 19 digits decides."""
    random, cells = np.random.default_rng(0), []
    for low in (random.uniform(1, 10, 5000) * 10.0 ** random.integers(-11, 19, 5000)).tolist():
        tie = (Decimal(low) + Decimal(np.nextafter(low, np.inf))) / 2
        cells += [f"{Context(digits, way).plus(tie):f}" for digits in (17, 19, 20) for way in (ROUND_DOWN, ROUND_UP)]
    (column,) = NATIVE.plain_columns(cells, ",", "d")
    assert np.frombuffer(column).tolist() == list(map(float, cells))


def test_plain_columns_to_the_last_bit():
    random = np.random.default_rng(0)
    numbers = (random.normal(size=20_000) * 10.0 ** random.integers(-8, 12, 20_000)).tolist()
    stamps = random.integers(2**63 - 1, size=len(numbers)).tolist()
    lines = [
        f"{stamp},{x!r},{x:.{stamp % 20}f},{x:.0f},cam{stamp % 3}" for stamp, x in zip(stamps, numbers, strict=True)
    ]
    columns = NATIVE.plain_columns(lines, ",", "qddqs")
    assert columns == READABLE["plain_columns"](lines, ",", "qddqs")
    assert np.frombuffer(columns[1]).tolist() == numbers


@pytest.mark.parametrize("kind", "dqts")
@pytest.mark.parametrize("separator", ",. ")
def test_plain_columns_of_odd_cells(kind, separator):
    cells = ["", " ", "-", ".", "-.", "-0", "-0.0", ".5", "5.", "1.2.3", "+1", " 1", "1 ", "1_0", "1e3", "1e", "--1"]
    cells += ["0x1", "nan", "-inf", "1e999", "é", "\u0661", '"1"', "1#", "1,2", "1\0"]
    cells += ["0" * 30 + "7", "9" * 400, "0." + "1" * 30, "0." + "0" * 25, "0." + "0" * 25 + "1"]
    cells += ["1.5", "0.000000001", "1.0000000001", "9223372036.854775807", "9223372036.854775808", "18446744074.0"]
    cells += [str(each) for each in (2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 2**64 + 1)]
    for cell in cells:
        for lines in ([f"1{separator}{cell}"], [f"{cell}{separator}1"], [f"1{separator}1", cell], []):
            for kinds in (f"s{kind}", f"{kind}s"):
                arguments = lines, separator, kinds
                assert NATIVE.plain_columns(*arguments) == READABLE["plain_columns"](*arguments), lines


@pytest.mark.parametrize("count", [0, 1, 9])
def test_turned_samples(count):
    random = np.random.default_rng(count)
    samples = [(2**62 + index, *random.normal(size=6).tolist()) for index in range(count)]
    rotation = rotations.to_matrix(rotations.exp(random.normal(size=3)))
    ours, theirs = NATIVE.turned_samples(samples, rotation), READABLE["turned_samples"](samples, rotation)
    assert [each[0] for each in ours] == [each[0] for each in theirs] == [each[0] for each in samples]
    assert_allclose([each[1:] for each in ours], [each[1:] for each in theirs], atol=1e-14)
    with pytest.raises(TypeError):
        NATIVE.turned_samples([*samples, (1, 2.0)], rotation)


def test_uniform_at():
    for key in (0, 12345, 2**64 - 1):
        for position in (0, 1, -7, 34_000_000_000, np.int64(5), 2**70):
            assert NATIVE.uniform_at(key, position) == READABLE["uniform_at"](key, position)


def test_a_duplicate_shares_its_fields_and_nothing_else():
    camera = CameraTrust(3, bias=(1.0, 2.0, 3.0))
    twin = NATIVE.duplicate(camera)
    assert twin == READABLE["duplicate"](camera)
    assert twin.bias is camera.bias
    twin.rays_used = 4
    assert camera.rays_used == 3
    for unfit in (Evidence(), 1.0, Links()):
        with pytest.raises(TypeError, match="slots"):
            NATIVE.duplicate(unfit)


def test_records_are_read_by_name_and_wrong_ones_refused():
    @dataclass(slots=True)
    class Other:
        alpha: int
        rays: np.ndarray

    rays = np.zeros((2, 10))
    for record in (View(0, np.zeros(3), rays), Other(1, rays), View(0, np.zeros(3), rays)):
        assert NATIVE.candidates(record, KEYPOINTS) == ([0, 1], 1)
    for record in (None, (0, 0, rays), Evidence(), object.__new__(Other)):
        with pytest.raises(AttributeError):
            NATIVE.candidates(record, KEYPOINTS)
    association = next(random_associations(np.random.default_rng(0), 1))
    with pytest.raises(TypeError):
        NATIVE.record_images([CameraTrust(weight="heavy")] * 3, [association], 0, 1, 2.0, 0.0)
    with pytest.raises(IndexError):
        NATIVE.record_images([], [association], 0, 1, 2.0, 0.0)
    with pytest.raises(TypeError, match="6 values"):
        NATIVE.record_images([CameraTrust()], [association])


def test_checks_give_the_same_verdict_on_any_spoilt_number():
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(600):
        belief = random_belief(random, MODELS["inertial"])
        view = random_view(random, belief.mean, 0)._replace(pose_covariance=np.diag([1, 1, 0, 0, 0, 1.0]))
        array = (*belief, view.origin, view.rays, view.pose_covariance)[random.integers(5)]
        array.flat[random.integers(array.size)] = random.choice([np.nan, -np.inf, 1e9, -1.0, 0.0, 0.5])
        verdicts |= {both("check_belief", *belief, 16, 15), both("check_view", view, KEYPOINTS)}
    verdicts.add(both("check_view", view._replace(rays=np.zeros((257, 10))), KEYPOINTS))
    for wrong in (np.zeros(10), np.zeros((0, 10)), np.zeros((2, 9)), np.zeros((1, 1, 1, 10))):
        verdicts |= {
            both("check_view", view._replace(rays=wrong), KEYPOINTS),
            both("check_belief", wrong, wrong, 16, 15),
        }
    assert verdicts == set(range(8))


def test_arrays_of_any_layout_are_read_and_wrong_shapes_refused():
    covariances = np.array([np.diag([1, 4]), np.diag([4, 1])])
    expected = NATIVE.ici(np.eye(2), covariances.astype(float))
    for means in ([[1, 0], [0, 1]], np.eye(2, dtype="f4"), np.eye(2, dtype=">f8"), np.eye(4)[::2, ::2], np.eye(2).T):
        assert_same(NATIVE.ici(means, covariances), expected)
    for means in (np.eye(3), np.zeros(2), np.zeros((0, 2)), np.zeros((2, 65))):
        with pytest.raises(ValueError, match=r"shape|fusion takes"):
            NATIVE.ici(means, covariances)


def test_a_whole_flight_is_the_same_without_the_extension(tmp_path):
    recording = turned(flight(seconds=1.5, cameras=4)[0], "cam1", (0, 0, 3))
    write_recording(tmp_path / "flight", recording)
    command = [sys.executable, "-m", "quat_ici_ros", "replay", tmp_path / "flight", "--out", tmp_path / "out"]
    subprocess.run([*command, "--link-rate", "0.6"], env={**os.environ, "QUAT_ICI_PURE_PYTHON": "1"}, check=True)
    readable = read_estimates(tmp_path / "out")
    for name, table in run_network(recording, Links(0.6)).estimates.items():
        assert len(table.stamps_ns) > 20
        assert_allclose(table.positions, readable[name].positions, atol=1e-6)
