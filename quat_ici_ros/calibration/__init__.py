"""Camera poses and clock offsets from one flight, by a bundle adjustment over a continuous-time path."""

from .outcome import Calibration
from .procedure import calibrate

__all__ = ["Calibration", "calibrate"]
