"""Distributed pose tracking over a camera network. The names in `__all__` are the public Python API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.errors import InputError
    from .core.findings import Finding
    from .core.network import Network
    from .core.swarm import Swarm, SwarmRecording
    from .core.values import Belief, Estimate, Observation, Prior, Rejection, Status, TrackState
    from .estimator.estimator import Estimator
    from .files.network.reader import read_network, read_swarm
    from .files.recording import read_recording, read_swarm_recording
    from .filtering.fusion import ci, ici, ici_batch
    from .filtering.motion import MotionModel
    from .sensors.imu import ImuSteps
    from .simulation.links import Links
    from .simulation.runner import run_network
    from .simulation.scene import simulate
    from .simulation.swarm import simulate_swarm
    from .simulation.swarm_runner import run_swarm
    from .swarm.estimator import SwarmEstimator
    from .vehicle.estimator import VehicleEstimator

__all__ = [
    "Belief",
    "Estimate",
    "Estimator",
    "Finding",
    "ImuSteps",
    "InputError",
    "Links",
    "MotionModel",
    "Network",
    "Observation",
    "Prior",
    "Rejection",
    "Status",
    "Swarm",
    "SwarmEstimator",
    "SwarmRecording",
    "TrackState",
    "VehicleEstimator",
    "ci",
    "ici",
    "ici_batch",
    "read_network",
    "read_recording",
    "read_swarm",
    "read_swarm_recording",
    "run_network",
    "run_swarm",
    "simulate",
    "simulate_swarm",
]

_HOMES = {
    "estimator.estimator": ("Estimator",),
    "filtering.fusion": ("ci", "ici", "ici_batch"),
    "sensors.imu": ("ImuSteps",),
    "filtering.motion": ("MotionModel",),
    "core.findings": ("Finding",),
    "core.network": ("Network",),
    "core.values": ("Belief", "Estimate", "Observation", "Prior", "Rejection", "Status", "TrackState"),
    "core.errors": ("InputError",),
    "files.network.reader": ("read_network", "read_swarm"),
    "files.recording": ("read_recording", "read_swarm_recording"),
    "simulation.links": ("Links",),
    "simulation.runner": ("run_network",),
    "simulation.scene": ("simulate",),
    "simulation.swarm": ("simulate_swarm",),
    "simulation.swarm_runner": ("run_swarm",),
    "core.swarm": ("Swarm", "SwarmRecording"),
    "swarm.estimator": ("SwarmEstimator",),
    "vehicle.estimator": ("VehicleEstimator",),
}


def __getattr__(name: str) -> Any:
    """Imports on first use: `quat_ici_ros.msg` must stay cheap, and BLAS threads be set before numpy loads."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
