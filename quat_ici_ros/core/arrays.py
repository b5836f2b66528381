"""The array types that the package passes around."""

from typing import Any  # noqa: F401 (used in the quotes below)

import numpy as np
from numpy.typing import NDArray

# Quoted, because numpy 1.21 cannot subscript these at run time.
Floats = NDArray["np.floating[Any]"]
Ints = NDArray["np.integer[Any]"]
Flags = NDArray[np.bool_]
Vector3 = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Detection = tuple[float, float, float]  # keypoint, u, v


def vector3(values: Floats) -> Vector3:
    x, y, z = values.tolist()
    return x, y, z


def distinct_stamps(stamps_ns: Ints) -> Ints:
    """Sorted. `np.unique` hashes them first, which takes ten times as long where they are nearly in order."""
    ordered = np.sort(stamps_ns, kind="stable")
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
