"""The processes of a simulation or of one camera: the one list that `quat-ici sim` and the launch files start.

Nothing here imports ROS.
"""

import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..core.swarm import Swarm

Value = str | bool | int | float | list[str]

# On loopback Fast DDS looks for 32 participants only, and says nothing of the rest. Tools need some of them.
MAX_ESTIMATOR_PROCESSES = 16
SPEEDS = (0.01, 100.0)  # seconds of flight per second
SEEDS = (-(2**63), 2**63 - 1)
PARENT_VARIABLE = "QUAT_ICI_PARENT_PID"  # a node that is given this ends when that process does
# Between collections. Every epoch leaves short-lived tuples and no cycles, for which all estimators would be scanned.
GC_ALLOCATIONS = 50_000
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Process:
    executable: str  # estimator, onboard, simulator or visualiser
    name: str  # of its node
    parameters: Mapping[str, Value]

    def command(self, *ros_arguments: str) -> list[str]:
        """The command line that starts it with this Python, with no ROS tools."""
        return [sys.executable, "-m", f"{__package__}.{self.executable}", *self.ros_arguments(), *ros_arguments]

    def ros_arguments(self) -> list[str]:
        arguments = ["--ros-args", "-r", f"__node:={self.name}"]
        for name, value in self.parameters.items():
            arguments += ["-p", f"{name}:={_as_yaml(value)}"]
        return arguments


def estimator_name(camera: str) -> str:
    return f"{camera}_estimator"


def estimator_process(network: Path | str, cameras: Sequence[str], **parameters: Value) -> Process:
    """One process with a node for each of the cameras. The first node's parameters hold for the others."""
    first, *others = cameras
    parameters = {"network": str(Path(network).absolute()), "camera": first, **parameters}
    if others:
        parameters["other_cameras"] = others
    return Process("estimator", estimator_name(first), parameters)


def onboard_process(network: Path | str, **parameters: Value) -> Process:
    target = parameters.get("target")
    name = f"{target}_onboard" if target else "onboard"
    return Process("onboard", name, {"network": str(Path(network).absolute()), **parameters})


def simulation_processes(
    network: Path | str,
    *,
    link_rate: float = 1.0,
    rule: str | None = None,
    seed: int = 0,
    recording: Path | str | None = None,
    duration: float = 0.0,
    speed: float = 1.0,
    per_process: int | None = None,
    visualiser: bool = False,
    onboard: bool = False,
    images: bool = False,
) -> list[Process]:
    """The simulator first, then the estimators. A duration of 0 is the whole recording, or an endless flight."""
    from ..files.network.reader import read_swarm

    path = Path(network).absolute()
    described = read_swarm(path)
    cameras = list(described.cameras)
    if (rule or described.fusion.rule) == "central":
        raise InputError("the rule 'central' has no nodes: choose ici, ici_batch or ci, or use `quat-ici replay`")
    # At any other speed the wall clock says nothing about the flight's, so the simulator publishes /clock.
    clock: dict[str, Value] = {} if speed == 1.0 else {"use_sim_time": True}
    simulator: dict[str, Value] = {"network": str(path), "link_rate": float(link_rate), "seed": seed}
    simulator |= {"duration": float(duration), "speed": float(speed), "publish_clock": speed != 1.0}
    if recording:
        simulator["recording"] = str(Path(recording).absolute())
    estimator: dict[str, Value] = {"simulated": True, **clock, **({"rule": rule} if rule else {})}
    if images:
        require_filming(described, path, recording)
        simulator["images"] = estimator["simulated_images"] = True
    # A process takes each target's IMU and priors once for all its cameras, so more processes than cores only cost.
    most = min(os.cpu_count() or 1, MAX_ESTIMATOR_PROCESSES) if described.is_named else MAX_ESTIMATOR_PROCESSES
    size = per_process or math.ceil(len(cameras) / most)
    processes = [Process("simulator", "simulator", simulator)]
    processes += [estimator_process(path, cameras[i : i + size], **estimator) for i in range(0, len(cameras), size)]
    if onboard:
        processes.append(onboard_process(path, **estimator))
    if visualiser:
        processes.append(Process("visualiser", "visualiser", {"network": str(path), **clock}))
    return processes


def require_filming(swarm: "Swarm", path: Path | str, recording: Path | str | None) -> None:
    """What simulated images need."""
    from ..detection.finder import Finder

    if recording:
        raise InputError("images are drawn of a simulated flight only. For a recording's, run `quat-ici detect`.")
    if not swarm.filming:
        raise InputError(f"{path}: no camera reads images. Give each that should `detections: {{type: image}}`.")
    for camera in swarm.filming:
        Finder(swarm, camera)  # names a library that is missing


def simulation_environment() -> dict[str, str]:
    """What to add to the environment of a simulation's processes: they stay on loopback, with one BLAS thread."""
    if os.environ.get("ROS_DISTRO") == "humble":
        return {**ONE_BLAS_THREAD, "ROS_LOCALHOST_ONLY": "1"}
    return {**ONE_BLAS_THREAD, "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": ""}


def require_no_simulator(found: int) -> None:
    """Two simulations on the same topics would feed each other's estimators, so the newcomer gives way."""
    if found > 0:
        domain = os.environ.get("ROS_DOMAIN_ID", "0")
        raise InputError(f"another simulation is running in ROS domain {domain}: end it, or set another ROS_DOMAIN_ID")


def _as_yaml(value: Value) -> str:
    """Strings are quoted, so that a camera called `on` or a path with a colon stays text."""
    return json.dumps(value, ensure_ascii=False)
