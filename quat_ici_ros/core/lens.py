"""Lenses in OpenCV's conventions: the centre of the top-left pixel is (0, 0)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Flags, Floats
from .rotations import normalised

COEFFICIENT_COUNTS = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
NEWTON_STEPS = 30  # five do, except near the fold
NEWTON_TOLERANCE = 1e-11  # rad: far below any pixel


@dataclass(frozen=True)
class Lens:
    """Maps points in the optical frame (z forward, x right, y down) to pixels, and back.

    A point first goes to an ideal plane: `(x, y) / z` for a pinhole, or its angle off the axis for `equidistant`.
    With `s` the squared radius on that plane, distortion scales it by `N(s) / D(s)` and adds the tangential terms.
    """

    model: str
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()  # in OpenCV's order; those left out are zero
    rectification: tuple[float, ...] | None = None  # CameraInfo's R, row-major
    projection: tuple[float, ...] | None = None  # CameraInfo's P, row-major
    rotation: tuple[float, ...] | None = None  # optical frame to image frame, row-major: set by `rectified`

    def rectified(self) -> "Lens":
        """The lens of this camera's rectified images. Points stay in the unrectified optical frame.

        Where all distortion is zero, image_proc passes the raw image on, whatever `R` and `P` say.
        """
        if not any(self.distortion):
            return self
        ideal = replace(self, model="plumb_bob", distortion=(), rotation=self.rectification)
        if self.projection is None:
            return ideal
        # P's last column is a stereo baseline, which the camera's own position already holds.
        return replace(
            ideal, fx=self.projection[0], cx=self.projection[2], fy=self.projection[5], cy=self.projection[6]
        )

    def scaled(self, factor: float) -> "Lens":
        """The lens of this camera's images when resized. The image's corner, at (−0.5, −0.5), stays where it is."""
        shift = (factor - 1) / 2
        resize = np.array([[factor, 0, shift], [0, factor, shift], [0, 0, 1]])
        return replace(
            self,
            width=max(round(self.width * factor), 1),
            height=max(round(self.height * factor), 1),
            fx=self.fx * factor,
            fy=self.fy * factor,
            cx=self.cx * factor + shift,
            cy=self.cy * factor + shift,
            projection=self.projection and tuple((resize @ np.reshape(self.projection, (3, 4))).ravel().tolist()),
        )

    def project(self, points: Floats) -> Floats:
        """The pixels (n, 2) of points (n, 3). They mean nothing where `sees` is false."""
        turned = points @ self.image_rotation.T
        distorted, _ = self._distorted(turned[:, :2] * self._plane_scale(turned)[:, None])
        return np.asarray(distorted * (self.fx, self.fy) + (self.cx, self.cy))

    def project_with_jacobian(self, points: Floats) -> tuple[Floats, Floats]:
        """The pixels, and their derivatives (n, 2, 3) by the points."""
        ideal, by_point = self._to_plane(points @ self.image_rotation.T)
        distorted, by_ideal = self._distort(ideal)
        focal = np.array([self.fx, self.fy])
        return distorted * focal + (self.cx, self.cy), focal[:, None] * (by_ideal @ by_point @ self.image_rotation)

    def sees(self, points: Floats) -> Flags:
        """Whether each point lands in the image, short of the radius where the distortion folds back."""
        turned = points @ self.image_rotation.T
        in_front = turned[:, 2] > (-np.inf if self.is_fisheye else 0)
        unfolded = np.linalg.norm(self._to_plane(turned)[0], axis=1) < self.fold_radius
        pixels = self.project(points)
        inside = np.all((pixels >= -0.5) & (pixels <= (self.width - 0.5, self.height - 0.5)), axis=1)
        return np.asarray(in_front & unfolded & inside)

    def unproject(self, pixels: Floats) -> tuple[Floats, Floats, Flags]:
        """Unit directions (n, 3), their derivatives (n, 3, 2) by the pixels, and where the lens could be undone."""
        focal = np.array([self.fx, self.fy])
        goal = (pixels - (self.cx, self.cy)) / focal
        with np.errstate(all="ignore"):
            ideal = self._short_of_fold(goal, np.zeros_like(goal))
            for _ in range(NEWTON_STEPS):
                distorted, slope = self._distort(ideal)
                inverse = _invert_2x2(slope)
                solved = np.abs(goal - distorted).max(axis=1) < NEWTON_TOLERANCE
                if solved.all():
                    break
                ideal = self._short_of_fold(ideal + (inverse @ (goal - distorted)[..., None])[..., 0], ideal)
            directions, by_ideal = self._from_plane(ideal)
            return directions @ self.image_rotation, self.image_rotation.T @ by_ideal @ inverse / focal, solved

    @property
    def is_fisheye(self) -> bool:
        return self.model == "equidistant"

    @cached_property
    def image_rotation(self) -> Floats:
        return np.eye(3) if self.rotation is None else np.reshape(self.rotation, (3, 3))

    @cached_property
    def polynomials(self) -> tuple[Floats, Floats, Floats]:
        """The five coefficients of `N` and of `D`, highest power first, and the two tangential ones."""
        k = np.zeros(8)
        k[: len(self.distortion)] = self.distortion[:8]
        if self.is_fisheye:
            return np.array([k[3], k[2], k[1], k[0], 1]), np.array([0, 0, 0, 0, 1.0]), np.zeros(2)
        return np.array([0, k[4], k[1], k[0], 1]), np.array([0, k[7], k[6], k[5], 1]), k[2:4]

    @cached_property
    def fold_radius(self) -> float:
        """The radius on the ideal plane up to which distortion is one-to-one."""
        numerator, denominator, _ = self.polynomials
        angles = np.linspace(0, np.pi if self.is_fisheye else np.radians(89), 2000)
        radii = angles if self.is_fisheye else np.tan(angles)
        with np.errstate(all="ignore"):
            rising = np.diff(radii * np.polyval(numerator, radii**2) / np.polyval(denominator, radii**2)) > 0
        return float(radii[-1 if rising.all() else np.argmin(rising)])

    @cached_property
    def packed(self) -> Floats:
        """The lens as the compiled kernel reads it."""
        limits = (self.fold_radius, self.is_fisheye)
        return np.concatenate([(self.fx, self.fy, self.cx, self.cy), *self.polynomials, limits, *self.image_rotation])

    def _short_of_fold(self, proposed: Floats, previous: Floats) -> Floats:
        """A step that would pass the fold goes half way to it instead."""
        radius = np.linalg.norm(proposed, axis=1, keepdims=True)
        halfway = (np.linalg.norm(previous, axis=1, keepdims=True) + self.fold_radius) / 2
        return np.where(radius < self.fold_radius, proposed, proposed * halfway / radius)

    def _distorted(self, ideal: Floats) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        """And what its Jacobian needs: `s`, `D` and `N / D`."""
        numerator, denominator, (p1, p2) = self.polynomials
        s, tangential = ideal[:, 0] ** 2 + ideal[:, 1] ** 2, np.array([p2, p1])
        below = np.polyval(denominator, s)
        radial = np.polyval(numerator, s) / below
        return (radial + 2 * ideal @ tangential)[:, None] * ideal + s[:, None] * tangential, (s, below, radial)

    def _distort(self, ideal: Floats) -> tuple[Floats, Floats]:
        numerator, denominator, (p1, p2) = self.polynomials
        distorted, (s, below, radial) = self._distorted(ideal)
        slope = (np.polyval(np.polyder(numerator), s) - radial * np.polyval(np.polyder(denominator), s)) / below
        tangential = np.array([p2, p1])
        scale = radial + 2 * ideal @ tangential
        mixed = 2 * ideal[:, :, None] * tangential
        jacobian = scale[:, None, None] * np.eye(2) + 2 * slope[:, None, None] * _outer(ideal, ideal)
        return distorted, jacobian + mixed + mixed.transpose(0, 2, 1)

    def _plane_scale(self, points: Floats) -> Floats:
        depth = points[:, 2]
        if not self.is_fisheye:
            return 1 / np.where(np.abs(depth) < 1e-9, 1e-9, depth)
        radius = np.maximum(np.linalg.norm(points[:, :2], axis=1), 1e-12)
        return np.asarray(np.arctan2(radius, depth) / radius)

    def _to_plane(self, points: Floats) -> tuple[Floats, Floats]:
        across, depth, scale = points[:, :2], points[:, 2], self._plane_scale(points)
        if self.is_fisheye:
            radius = np.maximum(np.linalg.norm(across, axis=1), 1e-12)
            squared_range = radius**2 + depth**2
            gradient = np.c_[across * ((depth / squared_range - scale) / radius**2)[:, None], -1 / squared_range]
        else:
            gradient = np.c_[np.zeros_like(across), -(scale**2)]
        return across * scale[:, None], scale[:, None, None] * np.eye(2, 3) + _outer(across, gradient)

    def _from_plane(self, ideal: Floats) -> tuple[Floats, Floats]:
        if self.is_fisheye:
            angle = np.maximum(np.linalg.norm(ideal, axis=1), 1e-12)
            scale = np.sin(angle) / angle
            directions = np.c_[ideal * scale[:, None], np.cos(angle)]
            radial = np.c_[ideal * ((np.cos(angle) - scale) / angle**2)[:, None], -scale]
        else:
            directions = normalised(np.c_[ideal, np.ones(len(ideal))])
            scale = directions[:, 2]
            radial = -directions * scale[:, None] ** 2
        return directions, scale[:, None, None] * np.eye(3, 2) + _outer(radial, ideal)


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]


def _invert_2x2(matrices: Floats) -> Floats:
    """Unlike `np.linalg.inv`, one singular matrix does not spoil the rest."""
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return np.asarray(np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
