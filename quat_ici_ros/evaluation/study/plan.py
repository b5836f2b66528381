"""What a study flies, and which cases it compares."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import vector3
from ...core.lens import Lens
from ...core.network import RULES as FUSION_RULES
from ...core.network import Fusion, ImuNoise, Network, Target
from ...filtering.motion import motion_of
from ...sensors.imu_mount import keypoints_from_imu
from ...simulation.coverage import fitted_path
from ...simulation.layouts import ring
from ...simulation.paths import HEADING_RATE, QUARTER_TURN, FlightPath, Wave
from ...simulation.scene import SceneSettings, with_lenses

RULES = (*FUSION_RULES, "bound")
LINK_RATES = (0.05, 0.2, 0.4, 0.6, 0.8)
HEIGHT = Wave((0.0, 0.0, 0.6), 0.7)
PATH_WAVES = {
    "a": (Wave((3.5, 0.0, 0.0), 0.5, QUARTER_TURN), Wave((0.0, 3.5, 0.0), 0.5), HEIGHT),
    "b": (Wave((4.0, 0.0, 0.0), 0.5), Wave((0.0, 3.0, 0.0), 1.0), HEIGHT),
}
PATH_SHAPES = {"a": "circle", "b": "eight"}  # what stands for them in a user's network
IMU_SAMPLES_PER_EPOCH, MIN_IMU_RATE_HZ = 10, 100  # so that the error of integration is far below the noise


class Case(NamedTuple):
    """One row of the results. The central filter has no links, and goes by link rate 1."""

    path: str
    rule: str
    link_rate: float


@dataclass(frozen=True)
class Plan:
    network: Network
    paths: dict[str, FlightPath]
    rules: tuple[str, ...] = RULES
    link_rates: tuple[float, ...] = LINK_RATES
    runs: int = 50
    duration_s: float = 40.0
    seed: int = 0

    @property
    def epochs(self) -> int:
        return max(1, round(self.duration_s * 1e9 / self.network.fusion.period_ns))

    @property
    def cases(self) -> list[Case]:
        return [
            Case(path, rule, rate)
            for path in self.paths
            for rule in self.rules
            for rate in ((1.0,) if rule == "central" else self.link_rates)
        ]

    def settings(self, path: str) -> SceneSettings:
        """Cameras fire together just before each epoch ends, so its estimate is the one just after its update."""
        period_ns = self.network.fusion.period_ns
        rate_hz = 1e9 / period_ns
        sample_rate_hz = rate_hz * max(IMU_SAMPLES_PER_EPOCH, round(MIN_IMU_RATE_HZ / rate_hz))
        return SceneSettings(
            path=self.paths[path],
            imu_rate_hz=sample_rate_hz,
            camera_rates_hz=(rate_hz,),
            camera_phase_ns=period_ns - 1,
            miss_rate=0.0,
            false_rate=0.0,
            robot_rate_hz=sample_rate_hz,  # a pose ends each epoch, so no image waits for one
            robot_position_sigma=0.0,
            robot_orientation_sigma_deg=0.0,
        )


def standard_scene() -> tuple[Network, dict[str, FlightPath]]:
    """The paper's camera count, range and IMU noise. The layout, paths, rates and pixel noise are ours."""
    target = Target("drone", "imu", {0: (0.0, 0.0, 0.0)}, ImuNoise(0.03, 0.02))
    lens = Lens("plumb_bob", 300, 300, 100.0, 100.0, 149.5, 149.5)  # ±1.5 in normalised coordinates
    network = ring(8, radius=5.0, target=target, fusion=Fusion(rate_hz=10.0), lens=lens, pixel_sigma=2.0, range=5.0)
    paths = {name: FlightPath((0.0, 0.0, 1.5), waves, heading_rate=HEADING_RATE) for name, waves in PATH_WAVES.items()}
    return _idealised(network), paths


def scene_of(network: Network) -> tuple[Network, dict[str, FlightPath]]:
    """A user's network, with a circle and a figure of eight fitted to what its cameras see."""
    network = _idealised(with_lenses(network))
    paths = {name: fitted_path(network, shape) for name, shape in PATH_SHAPES.items()}
    if motion_of(network.target).oriented:
        return network, paths
    # Without an orientation only the keypoints' centre can be tracked, so that is what flies the path.
    centre = np.mean(list(network.target.keypoints.values()), axis=0)
    keypoints = {key: vector3(point - centre) for key, point in network.target.keypoints.items()}
    level = {name: replace(path, heading_rate=0.0, attitude="level") for name, path in paths.items()}
    return replace(network, target=replace(network.target, keypoints=keypoints)), level


def _idealised(network: Network) -> Network:
    """The scene's calibration is exact, and every epoch is scored, so no camera may give the target up.

    The target's origin is put at its IMU, where the filter's state and the bound are.
    """
    target = network.target
    if target.imu:
        imu = replace(target.imu, position=(0.0, 0.0, 0.0), time_offset=0.0)
        network = replace(network, target=replace(target, keypoints=keypoints_from_imu(target), imu=imu))
    exact = {"position_sigma": 0.0, "orientation_sigma_deg": 0.0, "time_offset": 0.0, "time_offset_sigma": 0.0}
    cameras = {name: replace(camera, **exact) for name, camera in network.cameras.items()}  # type: ignore[arg-type]
    return replace(network, cameras=cameras, fusion=replace(network.fusion, lost_after=float("inf"), adaptive=False))
