"""An image as it was delivered. Only the parts that are searched are turned to grey."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Ints


class Box(NamedTuple):
    """Whole pixels: `left` and `top` are inside it, `right` and `bottom` are not."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def start(self) -> tuple[int, int]:
        return self.left, self.top

    @property
    def stop(self) -> tuple[int, int]:
        return self.right, self.bottom

    @property
    def area(self) -> int:
        return max(self.right - self.left, 0) * max(self.bottom - self.top, 0)

    def within(self, other: "Box") -> "Box":
        return Box(*map(max, self.start, other.start), *map(min, self.stop, other.stop))

    def joined(self, other: "Box") -> "Box":
        return Box(*map(min, self.start, other.start), *map(max, self.stop, other.stop))

    def grown(self, pixels: int) -> "Box":
        return Box(self.left - pixels, self.top - pixels, self.right + pixels, self.bottom + pixels)


class Picture(NamedTuple):
    values: Ints  # (height, width), or (height, width, 3) with green in the middle; of 8 or 16 bits
    is_mosaic: bool = False  # Bayer's, in any order

    @property
    def box(self) -> Box:
        return Box(0, 0, self.values.shape[1], self.values.shape[0])

    def grey(self, box: Box) -> Ints:
        """(R + 2 G + B) / 4. On a mosaic, smoothing by [1 2 1] / 4 both ways gives just that, and shifts nothing."""
        if self.is_mosaic:
            wider = box.grown(1).within(self.box)
            lacking = np.abs(np.subtract(box.grown(1), wider)).reshape(2, 2).T[::-1]
            part = np.pad(self._crop(wider), lacking, "reflect").astype(np.uint32)
            part = part[:-2] + 2 * part[1:-1] + part[2:]
            return np.asarray((part[:, :-2] + 2 * part[:, 1:-1] + part[:, 2:] + 8) >> 4, self._type)
        if self.values.ndim == 3:
            first, green, last = np.moveaxis(self._crop(box), 2, 0)
            return np.asarray((2 * green.astype(np.uint32) + first + last + 2) >> 2, self._type)
        return np.asarray(self._crop(box), self._type)

    @property
    def _type(self) -> type:
        """In this computer's byte order."""
        return np.uint8 if self.values.itemsize == 1 else np.uint16

    def _crop(self, box: Box) -> Ints:
        return self.values[box.top : box.bottom, box.left : box.right]
