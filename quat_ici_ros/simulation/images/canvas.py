"""Draws tags and lights through a lens, on a noisy picture of a room."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from ...core.arrays import Floats, Ints
from ...core.lens import Lens
from ...detection.picture import Box

GRID = 8  # pixels between the rays that are computed. Those between are interpolated, to a fiftieth of a pixel
BLUR, NOISE = 0.7, 2.0  # σ in pixels, and in grey levels
LIGHT_PEAK, LIGHT_SIGMA = 230.0, 1.2
FURNITURE = 40  # patches in the background, which give a detector edges to reject
NOISE_ROWS = 32  # each image takes the noise from another row on
FINE_PIXELS = 100_000  # samples of one tag at most, unless it has more pixels than that
_OUTLINE = np.array([(x, y) for x in np.linspace(-0.5, 0.5, 5) for y in np.linspace(-0.5, 0.5, 5)])


class Canvas:
    def __init__(self, lens: Lens, is_dim: bool, random: np.random.Generator) -> None:
        """A room `is_dim` where the camera is exposed for lights."""
        self._lens, self._random, self._box = lens, random, Box(0, 0, lens.width, lens.height)
        self._black, self._white = (10.0, 90.0) if is_dim else (30.0, 220.0)
        room = np.full((lens.height, lens.width), 0.4, np.float32)
        for left, top, width, height, shade in random.random((FURNITURE, 5)):
            rows, columns = (
                slice(int(start * size), int((start + extent / 4) * size))
                for start, extent, size in ((top, height, lens.height), (left, width, lens.width))
            )
            room[rows, columns] = 0.1 + 0.6 * shade
        self._room = gaussian_filter(self._black + (self._white - self._black) * room, BLUR)
        self._noise = NOISE * random.standard_normal((lens.height + NOISE_ROWS, lens.width), np.float32)
        nodes = np.meshgrid(*(np.arange(-GRID, size + 2 * GRID, GRID, dtype=float) for size in self._box.stop))
        directions, _, solved = lens.unproject(np.stack(nodes, axis=-1).reshape(-1, 2))
        self._rays = np.where(solved[:, None], directions, 0).T.reshape(3, *nodes[0].shape)
        self._image = self._room.copy()

    def draw_tag(self, white: Floats, centre: Floats, right: Floats, up: Floats) -> None:
        """`white` is its pattern. `right` and `up` span all of that, in the optical frame."""
        outline = centre + _OUTLINE @ np.array([right, up])
        if np.linalg.det([centre, right, up]) >= 0 or not (seen := self._lens.sees(outline)).any():
            return  # its back, or out of view
        pixels = self._lens.project(outline[seen])
        margin = 4 if seen.all() else 4 + self._lens.fx * np.linalg.norm(right) / np.linalg.norm(centre) / 2
        low, high = np.floor(pixels.min(axis=0) - margin), np.ceil(pixels.max(axis=0) + margin)
        box = Box(*map(int, (*low, *high))).within(self._box)
        fine = min(max(int(math.sqrt(FINE_PIXELS / box.area)), 1), 4)
        # A ray is `depth⁻¹ (centre + x right + y up)`, and the map from rays to those three is linear.
        rows, across = _interpolation(box.top, box.bottom, fine)
        columns, along = _interpolation(box.left, box.right, fine)
        at_nodes = np.tensordot(np.linalg.inv(np.array([right, up, centre]).T), self._rays[:, rows, columns], 1)
        x, y, nearness = across @ at_nodes.astype(np.float32) @ along.T
        cells, nearness = len(white), np.maximum(nearness, 1e-9)
        row, column = (np.clip(cells * (0.5 + each / nearness) + 1, 0, cells + 1).astype(np.intp) for each in (-y, x))
        # The real part is the paper's shade and the imaginary part its presence, so one look-up gives both.
        paper = np.pad(self._black + (self._white - self._black) * white + 1j, 1).astype(np.complex64)[row, column]
        paper = paper.reshape(-1, fine, paper.shape[1]).sum(axis=1)
        paper = paper.reshape(len(paper), -1, fine) @ np.full(fine, fine**-2, np.complex64)
        patch = self._image[box.top : box.bottom, box.left : box.right]
        patch += gaussian_filter(paper.real - patch * paper.imag, BLUR)

    def draw_lights(self, points: Floats) -> None:
        for u, v in self._lens.project(points[self._lens.sees(points)]).tolist():
            box = Box(round(u), round(v), round(u) + 1, round(v) + 1).grown(6).within(self._box)
            squares = (np.arange(box.top, box.bottom)[:, None] - v) ** 2 + (np.arange(box.left, box.right) - u) ** 2
            patch = self._image[box.top : box.bottom, box.left : box.right]
            patch += LIGHT_PEAK * np.exp(-squares / 2 / LIGHT_SIGMA**2)

    def expose(self) -> Ints:
        """The image of all that was drawn, in 8 bits. The canvas is then blank again."""
        image = self._image
        image += self._noise[self._random.integers(NOISE_ROWS) :][: len(image)]
        exposed = np.clip(image, 0, 255, out=image).astype(np.uint8)
        image[:] = self._room
        return np.asarray(exposed)


def _interpolation(start: int, stop: int, fine: int) -> tuple[slice, Floats]:
    """The nodes round some pixels, and the matrix that takes their values to `fine` samples in each pixel."""
    places = ((np.arange(start * fine, stop * fine) + 0.5) / fine - 0.5) / GRID + 1
    nodes = np.arange(int(places[0]), int(places[-1]) + 2)
    return slice(nodes[0], nodes[-1] + 1), np.maximum(1 - np.abs(places[:, None] - nodes), 0).astype(np.float32)
