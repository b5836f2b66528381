"""What a network file says, as frozen values. They are checked where they are read; the estimator trusts them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .arrays import Quaternion, Vector3
from .lens import Lens
from .rotations import IDENTITY

RULES = ("ici", "ici_batch", "ci", "central")
MOTIONS = ("imu", "constant_velocity")
DETECTION_TYPES = ("detections", "apriltag", "detection2d", "point", "isaac_apriltag", "image")
TAG_LIBRARIES = ("apriltag", "opencv")
ONBOARD = "onboard"  # in place of a camera's name: the vehicle's own estimator
UNLABELLED = -1  # in place of a keypoint's id
POSE_TYPES = ("pose", "pose_with_covariance", "odometry")


@dataclass(frozen=True)
class Fusion:
    rate_hz: float = 20.0  # epochs per second
    rule: str = "ici"
    history: float = 1.0  # seconds by which input may be late
    lost_after: float = 1.5  # seconds without a detection, anywhere, until the target counts as lost
    gate_sigmas: float = 4.0  # a detection further than this from its prediction is an outlier
    adaptive: bool = True  # allow for calibration error that is not declared
    self_calibrate: bool = True  # learn and take out such error, if `adaptive`

    @property
    def calibrates(self) -> bool:
        return self.adaptive and self.self_calibrate

    @property
    def period_ns(self) -> int:
        return round(1e9 / self.rate_hz)


@dataclass(frozen=True)
class ImuNoise:
    """The IMU: its noise in Kalibr's names and units, then its mount and how its driver reports."""

    gyroscope_noise_density: float
    accelerometer_noise_density: float
    gyroscope_random_walk: float = 0.0
    accelerometer_random_walk: float = 0.0
    gyroscope_bias_sigma: float = 0.05  # rad/s at switch-on
    accelerometer_bias_sigma: float = 0.3  # m/s² at switch-on
    alignment_sigma_deg: float = 0.3  # of the IMU's axes, and of the world's z to gravity
    orientation_xyzw: Quaternion = IDENTITY  # of the IMU's frame in the target's: v_target = R v_imu
    position: Vector3 = (0.0, 0.0, 0.0)  # in the target's frame
    gyroscope_scale: Vector3 = (1.0, 1.0, 1.0)  # times a raw reading gives rad/s, about the IMU's axes
    accelerometer_scale: Vector3 = (1.0, 1.0, 1.0)  # times a raw reading gives m/s², along the IMU's axes
    gravity_removed: bool = False  # the driver has subtracted gravity, so the accelerometer reads Rᵀa
    time_offset: float = 0.0  # seconds, added to the IMU's stamps

    @property
    def has_biases(self) -> bool:
        return bool(self.gyroscope_random_walk or self.accelerometer_random_walk)

    @property
    def time_offset_ns(self) -> int:
        return round(self.time_offset * 1e9)


@dataclass(frozen=True)
class Tag:
    """An AprilTag or an ArUco marker on the target: x right, y up and z out of its face."""

    size: float  # the edge between two detected corners
    keypoints: tuple[int, int, int, int]  # its corners' ids in `Target.keypoints`, in the detector's order
    position: Vector3 = (0.0, 0.0, 0.0)
    orientation_xyzw: Quaternion = IDENTITY
    family: str = "36h11"  # see `detection/families.py`


@dataclass(frozen=True)
class BaseLink:
    """The vehicle's own frame (x forward, y left, z up), in the target's."""

    position: Vector3 = (0.0, 0.0, 0.0)
    orientation_xyzw: Quaternion = IDENTITY


@dataclass(frozen=True)
class Target:
    name: str
    motion: str
    keypoints: Mapping[int, Vector3]  # they define the target's frame; tags' corners included
    imu: ImuNoise | None = None
    acceleration_noise_density: float = 1.0  # m/s²/√Hz: without an IMU, or while it is silent
    angular_acceleration_noise_density: float = 2.0  # rad/s²/√Hz: without an IMU
    gravity: float = 9.81
    tags: Mapping[int, Tag] = field(default_factory=dict)
    imu_topic: str | None = None  # default `<name>/imu`
    scale: float = 1.0  # the file's lengths were multiplied by this: `keypoints` and `tags` hold the result
    count: int = 0  # for look-alikes: how many there may be at once
    base_link: BaseLink = BaseLink()

    @property
    def names(self) -> list[str]:
        """That its poses are published under."""
        return [f"{self.name}_{number}" for number in range(self.count)] or [self.name]

    @property
    def tag_corners(self) -> set[int]:
        return {keypoint for tag in self.tags.values() for keypoint in tag.keypoints}

    @property
    def imu_topic_in_use(self) -> str:
        return self.imu_topic or f"{self.name}/imu"

    @property
    def imu_offset_ns(self) -> int:
        return self.imu.time_offset_ns if self.imu else 0

    @property
    def sensed_gravity(self) -> float:
        """What the accelerometer reads at rest, in m/s²."""
        return 0.0 if self.imu and self.imu.gravity_removed else self.gravity


@dataclass(frozen=True)
class DetectionSource:
    """Where a camera's pixels come from, live or in a bag."""

    type: str = "detections"
    topic: str | None = None  # default `<camera>/detections`, or `<camera>/image_raw` for `image`
    rectified: bool = False
    keypoint: int | None = None  # for `detection2d` and `point`, which name none: see `Network.keypoint_of`
    class_id: str | None = None  # for `detection2d`: keep only this class
    library: str | None = None  # for `image`: the one that finds tags. By default the first that is installed
    threshold: float | None = None  # for `image`: the least brightness of a spot. By default half of full scale


@dataclass(frozen=True)
class PoseSource:
    """The topic that gives the pose of the robot a camera rides on."""

    topic: str
    type: str = "odometry"
    position_drift: float = 0.0  # m/√s along each level axis: that of odometry which nothing else corrects
    heading_drift_deg: float = 0.0  # degrees/√s
    odom_frame: str | None = None  # if given, the correction is published as the transform from the world to it

    @property
    def drifts(self) -> bool:
        return bool(self.position_drift or self.heading_drift_deg)


@dataclass(frozen=True)
class Camera:
    name: str
    lens: Lens | None  # of the raw image; None until `camera_info_topic` has spoken
    position: Vector3  # of the optical frame: in the world or, with `robot`, in the robot's frame
    orientation_xyzw: Quaternion
    pixel_sigma: float = 1.0
    time_offset: float = 0.0  # seconds, added to this camera's stamps
    neighbours: tuple[str, ...] = ()  # whom it listens to
    surveyed: bool = False
    position_sigma: float = 0.0  # per axis
    orientation_sigma_deg: float = 0.0  # per axis
    time_offset_sigma: float = 0.0
    range: float | None = None  # how far it detects the target: for simulation and display only
    camera_info_topic: str | None = None
    detections: DetectionSource = DetectionSource()
    robot: PoseSource | None = None
    image_scale: float = 1.0  # the detections' images are this many times the size of the lens's
    self_calibrate: bool = True  # else its pose and clock are taken as they are

    @cached_property
    def pixel_lens(self) -> Lens | None:
        """The lens that this camera's detections were made through."""
        lens = self.lens.rectified() if self.lens and self.detections.rectified else self.lens
        return lens.scaled(self.image_scale) if lens and self.image_scale != 1 else lens

    @property
    def time_offset_ns(self) -> int:
        return round(self.time_offset * 1e9)


@dataclass(frozen=True)
class Network:
    target: Target
    cameras: Mapping[str, Camera]
    fusion: Fusion = Fusion()
    world_frame: str = "map"
    in_swarm: bool = False  # it is one target's view of a file with `targets`

    @property
    def target_key(self) -> str:
        """The target's section of the network file."""
        return f"targets.{self.target.name}" if self.in_swarm else "target"

    def listener(self, name: str) -> Camera:
        """A camera or, for `ONBOARD`, one that sees nothing and hears all."""
        if name == ONBOARD and name not in self.cameras:
            return Camera(name, None, (0.0, 0.0, 0.0), IDENTITY, neighbours=tuple(self.cameras))
        return self.cameras[name]

    def scope(self, camera: str) -> str:
        """What a camera's topics and reports of this target are named after."""
        return f"{camera}/{self.target.name}" if self.in_swarm else camera

    def keypoint_of(self, source: DetectionSource) -> int:
        """What the detections of a type that names no keypoint are taken for."""
        if source.keypoint is not None:
            return source.keypoint
        return UNLABELLED if self.in_swarm else min(self.target.keypoints)

    def is_unlabelled(self, source: DetectionSource) -> bool:
        """Whether the file says so. Messages of the type `detections` may be, without that."""
        if source.type == "image":  # of bright spots, that is: a tag's corners always have their ids
            has_lights = len(self.target.keypoints) > len(self.target.tag_corners)
            return has_lights and (not self.target.tags or source.keypoint == UNLABELLED)
        names_none = source.type in ("detection2d", "point") or source.keypoint is not None
        return names_none and self.keypoint_of(source) == UNLABELLED

    @cached_property
    def fingerprint(self) -> int:
        """64 bits of what cameras must agree on to fuse. One camera's calibration is its own affair, so not in it."""
        target = self.target
        biased = bool(target.imu and target.imu.has_biases)
        micrometres = [(int(key), [round(1e6 * x) for x in point]) for key, point in sorted(target.keypoints.items())]
        shared: tuple[object, ...]
        shared = (self.world_frame, self.fusion.period_ns, target.name, target.motion, biased, micrometres)
        if target.imu and any(target.imu.position):  # the beliefs that cameras exchange are of that point
            shared += ([round(1e6 * x) for x in target.imu.position],)
        if target.count:
            shared += (target.count,)
        return int.from_bytes(hashlib.sha256(repr(shared).encode()).digest()[:8], "little")
