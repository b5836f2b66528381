"""The best path from a whole flight: the central filter's track, adjusted together with the cameras."""

from .procedure import Smoothing, smooth

__all__ = ["Smoothing", "smooth"]
