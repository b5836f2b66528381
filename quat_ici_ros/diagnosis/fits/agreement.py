"""How well the cameras agree under a hypothesis, which is only a map from their pixels to rays.

Each keypoint is triangulated at each instant. The residuals are the angles by which rays miss their point, and the
errors of the distances between points. Every camera's ordinary errors of pose and clock are fitted too, at a cost.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats, Ints
from ...core.network import Camera
from ...core.state import symmetric_inverse
from ...core.values import RAY_DIRECTION, RAY_KEYPOINT
from ...sensors.rays import make_rays
from .tracks import Rays, Track, length, rays_at, unit

# A camera's corrections. The last three are the logarithms of its image's scale and focal length, and a radial term.
TURN, SHIFT, CLOCK, IMAGE_SCALE, FOCAL, RADIAL, PER_CAMERA = slice(0, 3), slice(3, 6), 6, 7, 8, 9, 10
ORDINARY = np.array([*[np.radians(0.4)] * 3, *[0.02] * 3, 0.008])  # sigmas of turn, shift and clock in a fair set-up
ORDINARY_SIZE = 0.01  # the same for the target's scale
KEYPOINT_SIGMA = 0.001  # m, of a distance between keypoints in the file
LENS_FLOOR = 0.001  # rad that a real lens leaves after its calibration
ROUGH = 0.015  # rad: what ordinary errors amount to, where they are not fitted
SLIGHT = np.radians(0.4)  # a smaller miss is no mistake
CAUCHY = 6.0  # χ² at which a residual has half its weight
OUTLIER_COST = 20.0  # a χ² that a sound ray hardly reaches
UNEXPLAINED_COST = 2.5  # per degree of freedom that a hypothesis gives up
LASTING_S = 0.1  # rays closer in time than this share the errors of their lens and detector
LEAST_INSTANTS, LEAST_SPAN_S = 4, 0.5  # that a camera must share with others, to be blamed
MOST_STEPS = 12  # of Gauss-Newton, which bound the cost


@dataclass(frozen=True)
class Hypothesis:
    """The corrections are `centre + basis @ z` for standard normal `z`: each camera's, then the target's log scale."""

    centre: Floats
    basis: Floats
    z: Floats
    sources: Ints  # whose detections each camera really made
    toggled: Flags  # whether its pixels are raw though declared rectified, or the reverse
    used: Flags
    shaped: bool = True  # whether the target has the file's shape

    @property
    def values(self) -> Floats:
        return self.centre + self.basis @ self.z

    @property
    def corrections(self) -> Floats:
        return self.values[:-1].reshape(-1, PER_CAMERA)

    @property
    def turns(self) -> Floats:
        """Each camera's, as a quaternion. What is fitted comes after the centre's, so that it stays small."""
        centre = self.centre[:-1].reshape(-1, PER_CAMERA)[:, TURN]
        fitted = rotations.exp(self.corrections[:, TURN] - centre)
        return rotations.multiply(fitted, rotations.exp(centre)) if centre.any() else fitted

    def freed(self, directions: Floats, start: Floats | float = 0.0) -> "Hypothesis":
        """With more columns in its basis, and `start` added to its centre."""
        z = np.concatenate([self.z, np.zeros(directions.shape[1])])
        return replace(self, centre=self.centre + start, basis=np.concatenate([self.basis, directions], 1), z=z)


class Fit(NamedTuple):
    hypothesis: Hypothesis
    cost: float  # with the ordinary errors and what is left unexplained
    freedom: float  # degrees of freedom of the misses
    misfit: float  # χ² per degree of freedom of the misses
    shape_misfit: float
    outlier_shares: Floats  # of each camera's rays
    information: Floats  # of all the corrections, from the data alone
    gradient: Floats
    distances: Floats  # (instants, pairs) between the triangulated keypoints; NaN where there is none

    def gains(self, freed: Iterable[Hypothesis]) -> Iterator[float]:
        """By how much one Gauss-Newton step would lower the cost, with the further columns of each one's basis.

        The columns that all share are eliminated once, which leaves a small system for each.
        """
        basis, z = self.hypothesis.basis, self.hypothesis.z
        slope, coupling, covariance = basis.T @ self.gradient + z, self.information @ basis, self._covariance()
        shared = float(slope @ covariance @ slope)
        gradient = self.gradient - coupling @ (covariance @ slope)
        information = self.information - coupling @ covariance @ coupling.T
        for hypothesis in freed:
            further = hypothesis.basis[:, len(z) :]
            own = further.T @ gradient
            yield shared + float(own @ symmetric_inverse(further.T @ information @ further + np.eye(len(own))) @ own)

    def sigmas(self) -> Floats:
        basis = self.hypothesis.basis
        return np.asarray(np.sqrt(np.sum(basis @ self._covariance() * basis, axis=1)))

    def _covariance(self) -> Floats:
        """Of the hypothesis's `z`."""
        basis = self.hypothesis.basis
        return symmetric_inverse(basis.T @ self.information @ basis + np.eye(basis.shape[1]))


class Crossing(NamedTuple):
    """Rays and the points nearest to them."""

    points: Floats  # (instants, keypoints, 3)
    ranges: Floats  # (instants, keypoints, cameras)
    misses: Floats  # (instants, keypoints, cameras, 3): chords on the unit sphere
    squares: Floats  # their χ²; 0 for a ray that no other crosses
    weights: Floats  # of the misses
    covariances: Floats  # of the points
    counts: Ints  # of rays; 0 where there is one only


def cross(rays: Rays, floor: float, rounds: int = 3) -> Crossing:
    """Triangulates by reweighted least squares. `floor` is added to every ray's noise."""
    directions, origins, variances = rays
    counts = np.isfinite(variances).sum(axis=2)
    counts[counts < 2] = 0
    precisions = (counts > 0)[..., None] / (variances + floor**2)
    feet = origins - directions * np.einsum("...i,...i", directions, origins)[..., None]
    weights, ranges = precisions, np.ones_like(precisions)
    for _ in range(rounds):
        pull = weights / ranges**2
        total = pull.sum(axis=2)[..., None, None] * (1 + 1e-9) + 1e-9
        covariances = symmetric_inverse(total * np.eye(3) - (pull[..., None] * directions).swapaxes(2, 3) @ directions)
        points = (pull[:, :, None] @ feet @ covariances)[:, :, 0]
        sights = points[:, :, None] - origins
        ranges, used_ranges = np.maximum(length(sights), 0.05), ranges
        misses = sights / ranges[..., None] - directions
        squares = precisions * np.einsum("...i,...i", misses, misses)
        weights, used = precisions / (1 + squares / CAUCHY), weights
    return Crossing(points, used_ranges, misses, squares, used, covariances, counts)


def is_curved(camera: Camera) -> bool:
    """Whether rectifying would change its pixels."""
    lens = camera.lens
    return lens is not None and (lens.is_fisheye or any(lens.distortion) or lens.rectified().fx != lens.fx)


def robust(squares: Floats) -> Floats:
    return np.asarray(CAUCHY * np.log1p(squares / CAUCHY))


class Agreement:
    """The cameras' rays at some instants, under any hypothesis."""

    def __init__(
        self, cameras: Sequence[Camera], tracks: Sequence[Track], body: Floats, times: Floats, keypoints: Ints
    ) -> None:
        self.cameras, self.tracks, self.body, self.times, self.keypoints = cameras, tracks, body, times, keypoints
        self.pairs = np.triu_indices(keypoints.shape[1], 1)
        self.lengths = length(body[keypoints[:, self.pairs[0]]] - body[keypoints[:, self.pairs[1]]])
        self.orientations = rotations.to_matrix(unit(np.array([camera.orientation_xyzw for camera in cameras])))
        self._other_way = [
            replace(camera, detections=replace(camera.detections, rectified=not camera.detections.rectified))
            for camera in cameras
        ]
        centres = [
            (c.pixel_lens.cx / c.pixel_lens.fx, c.pixel_lens.cy / c.pixel_lens.fy) if c.pixel_lens else (0, 0)
            for c in cameras
        ]
        self._centres = (self.orientations[..., :2] @ np.array(centres)[..., None])[..., 0]  # from the image's corner
        self._sampled: dict[tuple[int, float], tuple[Rays, Floats]] = {}
        self._pixels: dict[tuple[int, float], Floats] = {}
        ordinary = np.zeros((len(cameras), PER_CAMERA))
        ordinary[:, : len(ORDINARY)] = [np.hypot(ORDINARY, track.declared) for track in tracks]
        sigmas, everyone = np.r_[ordinary.ravel(), ORDINARY_SIZE], np.ones(len(cameras), dtype=bool)
        basis = np.diag(sigmas)[:, sigmas > 0]
        self.as_filed = Hypothesis(
            0 * sigmas, basis, np.zeros(basis.shape[1]), np.arange(len(cameras)), ~everyone, everyone
        )
        # The keypoints of one image share their errors of lens and of interpolation, so they count as one.
        found = np.isfinite(self.rays(self.as_filed).variances)
        seen = found.sum(axis=2) > 1
        shared = (found & seen[..., None]).any(axis=1).T
        self.is_judged = np.array([own.sum() >= LEAST_INSTANTS and np.ptp(times[own]) > LEAST_SPAN_S for own in shared])
        shares = 1 / np.maximum(seen.sum(axis=1), 1)[:, None]
        self._pair_shares = np.minimum(4 * shares**2, 1)
        self._shares = shares * np.minimum(np.diff(times, prepend=-np.inf) / LASTING_S, 1)[:, None]
        self._pair_freedom = float(np.sum(self._pair_shares * (seen[:, self.pairs[0]] & seen[:, self.pairs[1]])))
        self.freedom = self._freedom(found.sum(axis=2))

    def has_pixels(self, index: int) -> bool:
        """A view does not say how a robot was turned, so its rays cannot be taken back to pixels."""
        return self.cameras[index].lens is not None and self.cameras[index].robot is None

    def rays(self, hypothesis: Hypothesis) -> Rays:
        corrections = hypothesis.corrections
        parts = [self._camera_rays(hypothesis, index, own) for index, own in enumerate(corrections)]
        directions, origins, variances = (np.stack(column, axis=2) for column in zip(*parts, strict=True))
        turns = rotations.to_matrix(hypothesis.turns)
        directions = unit((turns @ directions[..., None])[..., 0])
        return Rays(directions, origins + corrections[:, SHIFT], np.where(hypothesis.used, variances, np.inf))

    def rough_cost(self, rays: Rays) -> tuple[float, float]:
        """Quick, with nothing fitted: the cost of the misses, and their degrees of freedom."""
        crossing = cross(rays, ROUGH, rounds=2)
        return float(np.sum(self._shares * robust(crossing.squares).sum(axis=2))), self._freedom(crossing.counts)

    def miss(self, hypothesis: Hypothesis, cameras: Sequence[int]) -> tuple[float, float]:
        """The angle by which these cameras' rays, as filed, often miss the points of a hypothesis.

        And for how many seconds that is more than slight, while the rays disagree under no hypothesis at all.
        """
        rays = self.rays(self.as_filed)
        filed = cross(rays, ROUGH)
        crossing = cross(self.rays(hypothesis), ROUGH) if hypothesis.used.sum() > 1 else filed
        angles = length(unit(crossing.points[:, :, None] - rays.origins) - rays.directions)[..., cameras]
        found = np.isfinite(rays.variances)[..., cameras] & (crossing.counts > 0)[..., None]
        if not found.any():
            return 0.0, 0.0
        step_s = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0
        is_plain = ((filed.weights > 0) & (length(filed.misses) > SLIGHT / 2)).any(axis=(1, 2))
        instants = np.sum(is_plain & (found & (angles > SLIGHT)).any(axis=(1, 2)))
        return float(np.quantile(angles[found], 0.7)), float(instants * step_s)

    def fit(self, hypothesis: Hypothesis, to_beat: float = np.inf) -> Fit:
        """Gauss-Newton, which gives up once it is plain that the cost will stay above `to_beat`."""
        best, descent = self._linearise(hypothesis)
        for _ in range(MOST_STEPS):
            basis, z = best.hypothesis.basis, best.hypothesis.z
            slope = basis.T @ best.gradient + z
            step = np.linalg.solve(basis.T @ best.information @ basis + np.eye(len(z)), slope)
            # Under robust weights a step gains more than it promises, and there are more steps to come.
            if slope @ step < 0.3 or best.cost - 6 * slope @ step > to_beat:
                break
            for shortened in (step, step / 4):
                fit, lower = self._linearise(replace(hypothesis, z=z - shortened))
                if lower < descent:
                    break
            else:
                break
            best, descent = fit, lower
        return best

    def fit_alone(self, hypothesis: Hypothesis, index: int) -> Fit:
        """With no ordinary errors in the other cameras: a cure must suit them as they are filed."""
        ordinary = np.arange(len(hypothesis.z)) < len(self.as_filed.z)
        kept = ~ordinary | hypothesis.basis[index * PER_CAMERA :][SHIFT].any(axis=0)
        return self.fit(replace(hypothesis, basis=hypothesis.basis[:, kept], z=hypothesis.z[kept]))

    def _freedom(self, counts: Ints) -> float:
        return float(np.sum(self._shares * np.maximum(2 * counts - 3, 0)))

    def _sample(self, hypothesis: Hypothesis, index: int) -> tuple[tuple[int, float], Rays, Floats]:
        """A camera's rays at the centre of its clock's correction, and their rates."""
        key = source, offset = int(hypothesis.sources[index]), float(hypothesis.centre[index * PER_CAMERA + CLOCK])
        if key not in self._sampled:
            step_s = 0.05
            times = (self.times - offset + np.array([[0], [-step_s], [step_s]])).ravel()
            columns = rays_at(self.tracks[source], times, np.tile(self.keypoints, (3, 1)))
            now, *around = (
                Rays(*part) for part in zip(*(each.reshape(3, -1, *each.shape[1:]) for each in columns), strict=True)
            )
            found = [np.isfinite(rays.variances)[..., None] for rays in around]
            before, after = (np.where(f, r.directions, now.directions) for f, r in zip(found, around, strict=True))
            self._sampled[key] = now, (after - before) / (step_s * np.maximum(1.0 * found[0] + found[1], 1))
        return key, *self._sampled[key]

    def _camera_rays(self, hypothesis: Hypothesis, index: int, corrections: Floats) -> Rays:
        """With all but the turn and the shift applied."""
        key, rays, rates = self._sample(hypothesis, index)
        source, late = key[0], corrections[CLOCK] - key[1]
        if source == index and not hypothesis.toggled[index] and not corrections[IMAGE_SCALE:].any():
            return rays._replace(directions=rays.directions - late * rates)
        made_with = self.cameras[source].pixel_lens
        lens = (self._other_way if hypothesis.toggled[index] else self.cameras)[index].pixel_lens
        assert made_with is not None
        assert lens is not None
        found = np.flatnonzero(np.isfinite(rays.variances))
        if key not in self._pixels:
            self._pixels[key] = made_with.project(rays.directions.reshape(-1, 3)[found] @ self.orientations[source])
        centre, focal = np.array([lens.cx, lens.cy]), np.array([lens.fx, lens.fy])
        image_scale, focal_scale = np.exp(np.clip(corrections[[IMAGE_SCALE, FOCAL]], -3, 3))
        flat = ((self._pixels[key] + 0.5) / image_scale - 0.5 - centre) / (focal * focal_scale)
        pixels = centre + focal * flat * (1 - corrections[RADIAL] * np.sum(flat**2, axis=1, keepdims=True))
        directions, variances = rays.directions.reshape(-1, 3).copy(), np.full(rays.variances.size, np.inf)
        if len(found):
            made = make_rays(lens, self.orientations[index], 1.0, np.column_stack([found, pixels]))
            rows, zoom = made[:, RAY_KEYPOINT].astype(int), image_scale * focal_scale * lens.fx / made_with.fx
            directions[rows], variances[rows] = made[:, RAY_DIRECTION], rays.variances.ravel()[rows] / zoom**2
        origins = rays.origins + np.subtract(self.cameras[index].position, self.cameras[source].position)
        directions = directions.reshape(rates.shape) - (source == index) * late * rates
        return Rays(directions, origins, variances.reshape(rays.variances.shape))

    def _by_corrections(self, hypothesis: Hypothesis, rays: Rays, ranges: Floats, across: Floats) -> Floats:
        """The derivatives (instants, keypoints, cameras, 3, PER_CAMERA) of the misses, with the points held.

        Those by the lens are a pinhole's. Their error slows the fit a little, and hardly moves where it ends.
        """
        jacobian = np.zeros((*rays.directions.shape, PER_CAMERA))
        jacobian[..., TURN], jacobian[..., SHIFT] = rotations.skew(rays.directions), -across / ranges[..., None, None]
        for index in np.flatnonzero(hypothesis.sources == np.arange(len(self.cameras))).tolist():
            jacobian[:, :, index, :, CLOCK] = self._sample(hypothesis, index)[2]
        axes = self.orientations[..., 2]
        depths = np.maximum(np.sum(rays.directions * axes, axis=-1, keepdims=True), 0.3)
        outwards = depths * (depths * rays.directions - axes)
        jacobian[..., IMAGE_SCALE] = outwards + depths * (across @ self._centres[..., None])[..., 0]
        jacobian[..., FOCAL], jacobian[..., RADIAL] = outwards, outwards * (depths**-2 - 1)
        return jacobian

    def _miss_equations(
        self, hypothesis: Hypothesis, rays: Rays, crossing: Crossing, across: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The misses' information and gradient, with the points eliminated, and how each value moves the points."""
        instants, keypoints, cameras = rays.variances.shape
        jacobian = self._by_corrections(hypothesis, rays, crossing.ranges, across)
        pulls = (crossing.weights / crossing.ranges)[..., None, None] * (across @ jacobian)
        pulls = pulls.swapaxes(2, 3).reshape(instants, keypoints, 3, -1)
        point_moves = -crossing.covariances @ pulls
        size = cameras * PER_CAMERA
        information, gradient = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
        shared_pulls = (self._shares[..., None, None] * pulls).reshape(-1, size)
        information[:size, :size] = shared_pulls.T @ point_moves.reshape(-1, size)
        roots = np.sqrt(self._shares[..., None] * crossing.weights)[..., None]
        rows = np.moveaxis(roots[..., None] * jacobian, 2, 0).reshape(cameras, -1, PER_CAMERA)
        misses = np.moveaxis(roots * crossing.misses, 2, 0).reshape(cameras, 1, -1)
        gradient[:size] = (misses @ rows).ravel()
        for index, block in enumerate(rows.swapaxes(1, 2) @ rows):
            own = slice(index * PER_CAMERA, (index + 1) * PER_CAMERA)
            information[own, own] += block
        return information, gradient, point_moves

    def _linearise(self, hypothesis: Hypothesis) -> tuple[Fit, float]:
        """The fit at these values, and the uncapped cost that steps must lower."""
        rays = self.rays(hypothesis)
        crossing = cross(rays, LENS_FLOOR)
        across = np.eye(3) - rays.directions[..., None] * rays.directions[..., None, :]
        information, gradient, point_moves = self._miss_equations(hypothesis, rays, crossing, across)
        distances, by_values, errors = self._shape_errors(hypothesis, rays, crossing, across, point_moves)
        shares = self._pair_shares * np.isfinite(distances) * hypothesis.shaped
        weighted = (shares / (1 + errors**2 / CAUCHY)).reshape(-1, 1) * by_values
        information += weighted.T @ by_values
        gradient += weighted.T @ errors.ravel()

        freedom, pair_freedom = self._freedom(crossing.counts), float(shares.sum())
        terms = [(self._shares[..., None], robust(crossing.squares)), (shares, robust(errors**2))]
        miss_cost, shape_cost = (float(np.sum(share * np.minimum(cost, OUTLIER_COST))) for share, cost in terms)
        rest = float(hypothesis.z @ hypothesis.z)
        rest += UNEXPLAINED_COST * (max(self.freedom - freedom, 0) + max(self._pair_freedom - pair_freedom, 0))
        own = (crossing.squares > CAUCHY).sum(axis=(0, 1)) / ((crossing.weights > 0).sum(axis=(0, 1)) + 1)
        misfits = miss_cost / max(freedom, 1), shape_cost / max(pair_freedom, 1), own
        fit = Fit(hypothesis, miss_cost + shape_cost + rest, freedom, *misfits, information, gradient, distances)
        return fit, rest + sum(float(np.sum(share * cost)) for share, cost in terms)

    def _shape_errors(
        self, hypothesis: Hypothesis, rays: Rays, crossing: Crossing, across: Floats, point_moves: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The distances between keypoints, and the derivatives and values of their errors, in sigmas."""
        first, second = self.pairs
        chords = crossing.points[:, first] - crossing.points[:, second]
        along = unit(chords)[:, :, None, :]
        # The lens's floor moves all keypoints of an image alike, so it is left out of their noise.
        noise = (crossing.weights / crossing.ranges) ** 2 * np.where(np.isfinite(rays.variances), rays.variances, 0)
        spreads = crossing.covariances @ np.sum(noise[..., None, None] * across, axis=2) @ crossing.covariances
        variances = (along @ (spreads[:, first] + spreads[:, second]) @ along.swapaxes(2, 3))[..., 0, 0]
        found = (crossing.counts[:, first] > 0) & (crossing.counts[:, second] > 0)
        sigmas = np.where(found, np.sqrt(np.abs(variances) + KEYPOINT_SIGMA**2), np.inf)
        expected = np.exp(min(hypothesis.values[-1], 20)) * self.lengths
        by_cameras = (along @ (point_moves[:, first] - point_moves[:, second]))[:, :, 0]
        by_values = np.concatenate([by_cameras, -expected[..., None]], axis=2) / sigmas[..., None]
        distances = length(chords)
        errors = (distances - expected) / sigmas
        return np.where(found, distances, np.nan), by_values.reshape(-1, by_values.shape[2]), errors
