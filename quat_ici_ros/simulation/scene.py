"""A simulated flight through any network: the truth, and all that its sensors would record."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints, Quaternion
from ..core.network import UNLABELLED, Network
from ..core.swarm import Swarm
from ..core.tables import DetectionTable, PoseTable, Recording
from ..core.values import MAX_RAYS_PER_VIEW
from .coverage import fitted_path, robot_paths
from .layouts import PLAIN_LENS
from .paths import SHAPES, FlightPath, Kinematics
from .sensors import Detector, Imu, Localiser, Schedule


@dataclass(frozen=True)
class SceneSettings:
    path: str | FlightPath = "tour"  # one of `paths.SHAPES`, fitted to the cameras; or a path, flown as it is
    hover_s: float = 0.0  # at rest for this long first
    imu_rate_hz: float = 200.0  # the truth's rate too
    imu_mount_xyzw: Quaternion = rotations.IDENTITY  # the target's frame to the airframe's, whose z is along the thrust
    camera_rates_hz: tuple[float, ...] = (20.0, 25.0, 15.0, 30.0)  # given to the cameras in turn
    camera_phase_ns: int | None = None  # when every camera first fires; by default each at a random time
    miss_rate: float = 0.05  # per keypoint in view
    false_rate: float = 0.01  # per image
    robot_rate_hz: float = 50.0
    robot_position_sigma: float = 0.005
    robot_orientation_sigma_deg: float = 0.1
    clutter_rate: float = 0.0  # the mean count of extra candidates per keypoint and image, anywhere in the image

    def __post_init__(self) -> None:
        if isinstance(self.path, str) and self.path not in SHAPES:
            raise ValueError(f"path is {self.path!r}: choose from {', '.join(SHAPES)}")
        rates = self.imu_rate_hz, self.robot_rate_hz, *self.camera_rates_hz
        if not self.camera_rates_hz or not all(0 < rate < np.inf for rate in rates):
            raise ValueError("imu_rate_hz, robot_rate_hz and camera_rates_hz must be positive")
        if not (0 <= self.miss_rate <= 1 and 0 <= self.false_rate <= 1):
            raise ValueError("miss_rate and false_rate must be from 0 to 1")
        if not 0 <= self.clutter_rate <= MAX_RAYS_PER_VIEW:
            raise ValueError(f"clutter_rate must be from 0 to {MAX_RAYS_PER_VIEW}")
        if not abs(np.linalg.norm(self.imu_mount_xyzw) - 1) < 1e-6:
            raise ValueError("imu_mount_xyzw must be a unit quaternion")
        if not (self.hover_s >= 0 and self.robot_position_sigma >= 0 and self.robot_orientation_sigma_deg >= 0):
            raise ValueError("hover_s and the robot's sigmas must not be negative")


class Scene:
    """An endless flight, handed out in chunks. Keyword options are the fields of `SceneSettings`.

    The cameras stand exactly where the network says. One that waits for a `CameraInfo` gets a plain lens, which
    `network` then holds. The seed changes the noise, not the path.
    """

    def __init__(
        self,
        network: Network,
        seed: int = 0,
        start_ns: int = 0,
        settings: SceneSettings | None = None,
        *,
        robots_about: FlightPath | None = None,
        **options: Any,
    ) -> None:
        """Robots drive about the target's path, or about the one given."""
        self.settings = settings = replace(settings or SceneSettings(), **options)
        self.network = network = with_lenses(network)
        self.start_ns = self.now_ns = start_ns
        path = fitted_path(network, settings.path) if isinstance(settings.path, str) else settings.path
        self.path = replace(path, hover_s=settings.hover_s or path.hover_s)
        self.robots = robot_paths(network, robots_about or self.path)
        self.imu_biases: Floats = np.zeros((0, 6))  # the truth of the last chunk's samples

        def stream(*names: str) -> np.random.SeedSequence:
            """Named, so that adding a camera leaves the other sensors' noise as it was."""
            return np.random.SeedSequence([seed % 2**64, *(zlib.crc32(name.encode()) for name in names)])

        target, random = network.target, np.random.default_rng
        own = [target.name] * network.in_swarm  # targets share shutters and robots, but no noise
        noise = target.imu if target.motion == "imu" else None
        self.imu = noise and Imu(noise, settings.imu_rate_hz, random(stream("imu", *own)))
        self._detectors: dict[str, Detector] = {}
        self._shutters: dict[str, Schedule] = {}
        self._localisers: dict[str, Localiser] = {}
        for index, (name, camera) in enumerate(network.cameras.items()):
            rate_hz = settings.camera_rates_hz[index % len(settings.camera_rates_hz)]
            phase_ns = int(random(stream("shutter", name)).random() * 1e9 / rate_hz)
            self._shutters[name] = Schedule(
                rate_hz, phase_ns if settings.camera_phase_ns is None else settings.camera_phase_ns
            )
            self._detectors[name] = Detector(
                network,
                name,
                settings.miss_rate,
                settings.false_rate,
                settings.clutter_rate,
                stream("detector", name, *own),
            )
            # Of several cameras on one robot, any may declare its drift.
            if camera.robot is not None and (camera.robot.topic not in self._localisers or camera.robot.drifts):
                noisy = camera.robot.type != "pose"  # a bare pose has no covariance to be honest with
                self._localisers[camera.robot.topic] = Localiser(
                    camera.robot,
                    noisy * settings.robot_position_sigma,
                    noisy * settings.robot_orientation_sigma_deg,
                    settings.robot_rate_hz,
                    stream("robot", camera.robot.topic),
                )

    def motion(self, stamps_ns: Ints) -> Kinematics:
        """The true motion of the target's frame at any stamps, with the specific force that its IMU senses.

        It is the IMU that flies the path, so that force is exact wherever the IMU is mounted.
        """
        target = self.network.target
        motion = self.path.at((stamps_ns - self.start_ns) / 1e9, target.gravity).mounted(self.settings.imu_mount_xyzw)
        if target.imu and target.imu.gravity_removed:
            up_body = rotations.to_matrix(motion.orientations_xyzw)[:, 2]
            motion = motion._replace(specific_forces=motion.specific_forces - target.gravity * up_body)
        return motion.shifted(-np.array(target.imu.position)) if target.imu and any(target.imu.position) else motion

    def robot_motion(self, camera: str, stamps_ns: Ints) -> Kinematics | None:
        """The true motion of the robot that a camera rides on; None for a fixed camera."""
        robot = self.network.cameras[camera].robot
        return None if robot is None else self.robots[robot.topic].at((stamps_ns - self.start_ns) / 1e9)

    def shots(self, camera: str, start_ns: int, end_ns: int) -> Ints:
        """The true stamps of a camera's images, between two times from the flight's start."""
        return self.start_ns + self._shutters[camera].between(start_ns, end_ns)

    def robot_truths(self, reported: Mapping[str, PoseTable]) -> dict[str, PoseTable]:
        """By camera: where its robot truly was when it reported those poses."""
        motions = {name: self.robot_motion(name, table.stamps_ns) for name, table in reported.items()}
        return {
            name: PoseTable(reported[name].stamps_ns, motion.positions, motion.orientations_xyzw)
            for name, motion in motions.items()
            if motion
        }

    def next(self, duration_s: float) -> tuple[Recording, PoseTable]:
        """All that happens in the next `duration_s`, and the truth. Each sensor reports on its own clock."""
        recording, truth = self.next_labelled(duration_s)
        return replace(recording, detections=as_reported(Swarm.of(self.network), recording.detections)), truth

    def next_labelled(self, duration_s: float) -> tuple[Recording, PoseTable]:
        """As `next`, with each detection's true id, even where the detector gives none."""
        span = self.now_ns - self.start_ns, self.now_ns - self.start_ns + round(duration_s * 1e9)
        self.now_ns = self.start_ns + span[1]
        stamps = self.start_ns + Schedule(self.settings.imu_rate_hz).between(*span)
        motion, imu = self.motion(stamps), None
        if self.imu:
            imu, self.imu_biases = self.imu.measure(stamps, motion)
        truth = PoseTable(stamps, motion.positions, motion.orientations_xyzw, velocities=motion.velocities)
        return Recording(self.network, self._detections(*span), imu, self._robot_poses(*span)), truth

    def _detections(self, start_ns: int, end_ns: int) -> dict[str, DetectionTable]:
        shots = {name: self.shots(name, start_ns, end_ns) for name in self._shutters}
        instants = np.unique(np.concatenate(list(shots.values())))
        motion = self.motion(instants)
        tables = {}
        for name, stamps in shots.items():
            rows = np.searchsorted(instants, stamps)
            target = Kinematics(*(column[rows] for column in motion))
            tables[name] = self._detectors[name].detect(stamps, target, self.robot_motion(name, stamps))
        return tables

    def _robot_poses(self, start_ns: int, end_ns: int) -> dict[str, PoseTable]:
        elapsed_ns = Schedule(self.settings.robot_rate_hz).between(start_ns, end_ns)
        by_topic = {
            topic: localiser.measure(self.start_ns + elapsed_ns, self.robots[topic].at(elapsed_ns / 1e9))
            for topic, localiser in self._localisers.items()
        }
        return {name: by_topic[camera.robot.topic] for name, camera in self.network.cameras.items() if camera.robot}


def simulate(
    network: Network,
    duration_s: float,
    seed: int = 0,
    start_ns: int = 0,
    settings: SceneSettings | None = None,
    **options: Any,
) -> tuple[Recording, PoseTable]:
    """A recording of one flight, and its truth. Keyword options are the fields of `SceneSettings`."""
    return Scene(network, seed, start_ns, settings, **options).next(duration_s)


def gives_no_labels(swarm: Swarm, camera: str) -> bool:
    """A camera that reads images looks for lights if any one target needs that, though others carry tags."""
    return any(each.is_unlabelled(swarm.cameras[camera].detections) for each in swarm.networks.values())


def as_reported(swarm: Swarm, detections: Mapping[str, DetectionTable]) -> dict[str, DetectionTable]:
    """Without the ids of the cameras whose detectors give none, and in an order that does not give them away."""
    tables = dict(detections)
    for name, table in detections.items():
        if gives_no_labels(swarm, name):
            mixed = table.take(np.lexsort((table.pixels[:, 0], table.stamps_ns)))
            named = swarm.pooled.target.tag_corners if name in swarm.filming else ()
            keypoints = np.where(np.isin(mixed.keypoints, list(named)), mixed.keypoints, UNLABELLED)
            tables[name] = replace(mixed, keypoints=keypoints)
    return tables


def with_lenses(network: Network) -> Network:
    """The network with a plain lens on every camera that has none yet."""
    if all(camera.lens for camera in network.cameras.values()):
        return network
    cameras = {name: replace(camera, lens=camera.lens or PLAIN_LENS) for name, camera in network.cameras.items()}
    return replace(network, cameras=cameras)
