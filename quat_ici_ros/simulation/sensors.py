"""Noisy sensors. Each draws its numbers sample by sample, so a flight is the same however it is cut up."""

from typing import NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.network import UNLABELLED, Camera, DetectionSource, ImuNoise, Network, PoseSource
from ..core.state import ATTITUDE_ERROR, POSITION_ERROR
from ..core.tables import DetectionTable, ImuTable, PoseTable
from ..sensors.imu_mount import ImuMount
from .coverage import sees
from .paths import UP, Kinematics

# Columns of a detector's uniform draws for one image.
IS_FALSE, FALSE_KEYPOINT, FALSE_PIXEL, MISSES = 0, 1, slice(2, 4), slice(4, None)


class Schedule(NamedTuple):
    """Evenly spaced instants, in nanoseconds from the start of a flight."""

    rate_hz: float
    phase_ns: int = 0

    def between(self, start_ns: int, end_ns: int) -> Ints:
        """Those from `start_ns` up to, and not including, `end_ns`."""
        period_ns = 1e9 / self.rate_hz
        first, last = (int((stamp - self.phase_ns) // period_ns) for stamp in (start_ns, end_ns))
        stamps = self.phase_ns + np.rint(np.arange(max(first, 0), last + 2) * period_ns).astype(np.int64)
        return np.asarray(stamps[(stamps >= start_ns) & (stamps < end_ns)])


class Imu:
    """White noise of `density √rate`, on biases that walk by `random_walk / √rate` each sample.

    As in the estimator, an IMU with no random walk has no biases.
    """

    def __init__(self, noise: ImuNoise, rate_hz: float, random: np.random.Generator) -> None:
        self._random, self._mount = random, ImuMount(noise)
        self._white = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) * rate_hz**0.5
        self._walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) / rate_hz**0.5
        switch_on = np.repeat([noise.gyroscope_bias_sigma, noise.accelerometer_bias_sigma], 3) * self._walk.any()
        self.biases: Floats = random.standard_normal(6) * switch_on  # gyroscope, accelerometer: the newest sample's

    def measure(self, stamps_ns: Ints, motion: Kinematics) -> tuple[ImuTable, Floats]:
        """The samples as the driver reports them, and their true biases (n, 6) in SI along the target's axes."""
        draws = self._random.standard_normal((len(stamps_ns), 2, 6))
        biases = np.cumsum(np.vstack([self.biases, draws[:, 0] * self._walk]), axis=0)
        self.biases = biases[-1]
        rate_errors, force_errors = np.hsplit(biases[1:] + draws[:, 1] * self._white, 2)
        table = ImuTable(stamps_ns, motion.angular_rates + rate_errors, motion.specific_forces + force_errors)
        return self._mount.raw(table), biases[1:]


class Detector:
    """A camera that finds the target's keypoints. Nothing hides one: range and field of view alone decide."""

    def __init__(
        self,
        network: Network,
        name: str,
        miss_rate: float,
        false_rate: float,
        clutter_rate: float,
        seed: np.random.SeedSequence,
    ) -> None:
        camera, target = network.cameras[name], network.target
        self._camera, self._miss_rate, self._false_rate = camera, miss_rate, false_rate
        self._clutter_rate = clutter_rate
        self._noise, self._chance, self._clutter_counts, self._clutter_places = map(
            np.random.default_rng, seed.spawn(4)
        )
        ids = detectable_keypoints(network, camera.detections)
        self._ids = np.array(ids, dtype=np.int64)
        self._points_body = np.array([target.keypoints[key] for key in ids], dtype=float)
        self._tags = [
            [ids.index(key) for key in tag.keypoints] for tag in target.tags.values() if set(tag.keypoints) <= set(ids)
        ]

    def detect(self, stamps_ns: Ints, target: Kinematics, robot: Kinematics | None = None) -> DetectionTable:
        """The detections of images exposed at these true stamps. They are stamped on the camera's own clock."""
        camera, lens = self._camera, self._camera.pixel_lens
        assert lens is not None
        if not len(self._ids):
            return DetectionTable(stamps_ns[:0], self._ids, np.zeros((0, 2)))
        shape = len(stamps_ns), len(self._ids)
        origins, R_world_camera = camera_poses(camera, robot)
        R_world_body = rotations.to_matrix(target.orientations_xyzw)
        points = target.positions[:, None] + self._points_body @ R_world_body.transpose(0, 2, 1)
        points_camera = ((points - origins[:, None]) @ R_world_camera).reshape(-1, 3)
        in_view = sees(camera, points_camera)
        pixels = self._noise.standard_normal((*shape, 2)) * camera.pixel_sigma
        pixels[in_view.reshape(shape)] += lens.project(points_camera[in_view])

        size = np.array([lens.width, lens.height])
        chance = self._chance.random((shape[0], MISSES.start + shape[1]))
        found = in_view.reshape(shape) & np.all((pixels >= -0.5) & (pixels <= size - 0.5), axis=2)
        missed = chance[:, MISSES] < self._miss_rate
        for corners in self._tags:  # a tag is found whole or not at all
            found[:, corners] = found[:, corners].all(axis=1, keepdims=True)
            missed[:, corners] = missed[:, corners[:1]]
        found &= ~missed

        # A false detection takes the place of a keypoint, whether or not the target is in view.
        fooled = np.flatnonzero(chance[:, IS_FALSE] < self._false_rate)
        mistaken = (chance[fooled, FALSE_KEYPOINT] * shape[1]).astype(int)
        pixels[fooled, mistaken] = chance[fooled, FALSE_PIXEL] * (size - 1)
        found[fooled, mistaken] |= ~np.isin(mistaken, self._tags)  # but a corner alone is no tag
        images, columns = np.nonzero(found)
        pixels = pixels[found]
        if self._clutter_rate:
            more_images, more_columns, places = self._clutter(len(stamps_ns))
            images, columns = np.r_[images, more_images], np.r_[columns, more_columns]
            pixels = np.r_[pixels, places * (size - 1)]
            order = np.lexsort((pixels[:, 0], columns, images))  # so that the order does not give the true one away
            images, columns, pixels = images[order], columns[order], pixels[order]
        return DetectionTable(stamps_ns[images] - camera.time_offset_ns, self._ids[columns], pixels)

    def _clutter(self, image_count: int) -> tuple[Ints, Ints, Floats]:
        """Each extra candidate's image, keypoint's column and place in the unit square. Counts are Poisson."""
        counts = self._clutter_counts.poisson(self._clutter_rate, (image_count, len(self._ids)))
        for corners in self._tags:
            counts[:, corners] = counts[:, corners[:1]]
        images, columns = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(self._ids))
        return images, columns, self._clutter_places.random((len(images), 2))


class Localiser:
    """A robot's idea of its own pose: white errors of the covariance that it states, on the `source`'s drift."""

    def __init__(
        self,
        source: PoseSource,
        position_sigma: float,
        orientation_sigma_deg: float,
        rate_hz: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self._sigmas = np.repeat([position_sigma, np.radians(orientation_sigma_deg)], 3)
        drifts = source.position_drift, source.position_drift, np.radians(source.heading_drift_deg)
        self._walk = np.array(drifts) / rate_hz**0.5
        self._random, self._slips = np.random.default_rng(seed), np.random.default_rng(seed.spawn(1)[0])
        self._last: tuple[Floats, Floats, float] | None = None  # the true position, its error, and the heading's

    def measure(self, stamps_ns: Ints, motion: Kinematics) -> PoseTable:
        if self._walk.any() and len(stamps_ns):
            motion = self._dead_reckoned(motion)
        errors = self._random.standard_normal((len(stamps_ns), 6)) * self._sigmas
        return PoseTable(
            stamps_ns,
            motion.positions + errors[:, POSITION_ERROR],
            rotations.multiply(rotations.exp(errors[:, ATTITUDE_ERROR]), motion.orientations_xyzw),
            np.tile(np.diag(self._sigmas**2), (len(stamps_ns), 1, 1)) if self._sigmas.any() else None,
        )

    def _dead_reckoned(self, motion: Kinematics) -> Kinematics:
        """Each step slips, and is taken along the heading that the robot believes in."""
        position, error, heading = self._last or (motion.positions[0], np.zeros(3), 0.0)
        slips = self._slips.standard_normal(motion.positions.shape) * self._walk
        headings = heading + np.cumsum(slips[:, 2])
        turns = rotations.exp(np.outer(headings, UP))
        steps = np.diff(motion.positions, axis=0, prepend=[position])
        errors = error + np.cumsum(rotations.rotate(turns, steps) - steps + slips * (1, 1, 0), axis=0)
        self._last = motion.positions[-1], errors[-1], headings[-1]
        orientations = rotations.multiply(turns, motion.orientations_xyzw)
        return motion._replace(positions=motion.positions + errors, orientations_xyzw=orientations)


def detectable_keypoints(network: Network, source: DetectionSource) -> list[int]:
    """The ids that a type of detector can report."""
    target = network.target
    if source.type in ("detection2d", "point") and (keypoint := network.keypoint_of(source)) != UNLABELLED:
        return [keypoint] if keypoint in target.keypoints else []  # it may be another target's
    if source.type in ("apriltag", "isaac_apriltag", "image") and not network.is_unlabelled(source):
        return sorted(target.tag_corners)
    return sorted(target.keypoints)


def camera_poses(camera: Camera, robot: Kinematics | None) -> tuple[Floats, Floats]:
    """The optical frame's origins (n, 3) and rotations (n, 3, 3) in the world; n is 1 for a fixed camera."""
    origin = np.array([camera.position], dtype=float)
    rotation = rotations.to_matrix(np.array([camera.orientation_xyzw]))
    if robot is None:
        return origin, rotation
    R_world_robot = rotations.to_matrix(robot.orientations_xyzw)
    return robot.positions + R_world_robot @ origin[0], R_world_robot @ rotation
