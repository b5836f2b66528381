"""Names for the array types that the package passes around."""

from typing import Any  # noqa: F401 (used in the quotes below)

import numpy as np
from numpy.typing import NDArray

# Quoted, because numpy 1.21 cannot subscript these at run time.
Floats = NDArray["np.floating[Any]"]
Ints = NDArray["np.integer[Any]"]
Flags = NDArray[np.bool_]
Vector3 = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
