"""A running network as a source of moments."""

from typing import Any

import numpy as np

from ...core.swarm import Swarm
from ...reports.view.moment import Moment
from .listener import Listener


class LiveSource:
    """It has a node only while somebody looks. ROS must have been started."""

    duration_s = None

    def __init__(self, swarm: Swarm, title: str, namespace: str = "/", speed: float = 1.0, context: Any = None) -> None:
        self.swarm, self.title, self._options = swarm, title, (namespace, speed, context)
        cameras = swarm.cameras.values()
        self.landmarks = np.array([camera.position for camera in cameras if not camera.robot]).reshape(-1, 3)
        self._listener: Listener | None = None

    def moment(self, camera: str, time_s: float) -> Moment:
        self._listener = self._listener or Listener(self.swarm, *self._options)
        return self._listener.moment(camera)

    def rest(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
