"""A running network as a source of moments."""

from typing import Any

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.swarm import Swarm
from ...reports.shapes import scene_size
from ...reports.view.moment import Moment
from .listener import Listener


class LiveSource:
    """It has a node only while somebody looks. ROS must have been started."""

    duration_s = None

    def __init__(self, swarm: Swarm, title: str, namespace: str = "/", speed: float = 1.0, context: Any = None) -> None:
        self.swarm, self.title, self._options = swarm, title, (namespace, speed, context)
        self.landmarks = _landmarks(swarm)
        self._listener: Listener | None = None

    def moment(self, camera: str, time_s: float) -> Moment:
        self._listener = self._listener or Listener(self.swarm, *self._options)
        return self._listener.moment(camera)

    def rest(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None


def _landmarks(swarm: Swarm) -> Floats:
    """The fixed cameras, and a place before each: a few on one wall would leave the flight out of the picture."""
    fixed = [camera for camera in swarm.cameras.values() if not camera.robot]
    positions = np.array([each.position for each in fixed]).reshape(-1, 3)
    axes = rotations.to_matrix(np.array([each.orientation_xyzw for each in fixed]).reshape(-1, 4))[:, :, 2]
    return np.concatenate([positions, positions + 0.6 * scene_size(positions) * axes])
