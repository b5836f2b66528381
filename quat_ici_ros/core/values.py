"""What goes into an estimator, travels between estimators, and comes out. Nobody writes to these arrays."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Floats
from .corrections import NO_CORRECTIONS, Corrections
from .findings import Finding
from .state import ORIENTATION, POSITION, VELOCITY

MAX_RAYS_PER_VIEW = 256  # 64 tags, far above real use: bounds what one message can cost
MAX_VIEWS_PER_PRIOR = 64  # an epoch of a 1000 Hz camera, at 20 Hz
# A row of `View.rays`. RAY_COVARIANCE spreads the six stored entries into a matrix.
RAY_KEYPOINT, RAY_DIRECTION = 0, slice(1, 4)
RAY_COVARIANCE = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])
RAY_COLUMNS = 10
# A row of a target's table of keypoints. The variance, in m², stands in for a place that the filter cannot orient.
KEYPOINT_ID, KEYPOINT_PLACE, KEYPOINT_VARIANCE = 0, slice(1, 4), 4
UNKNOWN_VARIANCE = 1e6  # ROS's custom for a value that is not measured
UNKNOWN_ANGLE_VARIANCE = math.pi**2 / 3  # rad², of an angle that is uniform round the circle


class Rejection(str, Enum):
    """Why an input was not used."""

    NOT_FINITE = "not_finite"
    OUT_OF_RANGE = "out_of_range"
    BAD_QUATERNION = "bad_quaternion"
    BAD_COVARIANCE = "bad_covariance"
    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    UNKNOWN_KEYPOINT = "unknown_keypoint"
    UNKNOWN_CAMERA = "unknown_camera"
    OTHER_NETWORK = "other_network"
    DUPLICATE = "duplicate"
    TOO_OLD = "too_old"
    FUTURE = "future"
    NO_LENS = "no_lens"
    NO_CAMERA_POSE = "no_camera_pose"
    BUSY = "busy"


class TrackState(str, Enum):
    SEARCHING = "searching"
    TRACKING = "tracking"
    LOST = "lost"


class Belief(NamedTuple):
    """A mean `[position, quaternion, velocity, ...]` and the covariance of its error: see `state.py`."""

    mean: Floats
    covariance: Floats


class Observation(Protocol):
    """A measurement of your own, such as a range or a height."""

    @property
    def stamp_ns(self) -> int: ...

    def linearise(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Measured minus predicted (m,), the prediction's Jacobian by the error (m, n), and the noise (m, m)."""
        ...


class View(NamedTuple):
    """One image's detections as rays in the world, so that no receiver needs the camera's calibration."""

    stamp_ns: int  # on the shared clock
    origin: Floats  # (3,)
    rays: Floats  # (n, 10): keypoint id, unit direction, then its covariance as xx, xy, xz, yy, yz, zz
    pose_covariance: Floats | None = None  # (6, 6) of the camera's position and world-side rotation; None if exact
    clock_variance: float = 0.0

    @property
    def noise(self) -> float:
        """The first ray's variance from pixel noise, in rad² per axis."""
        xx, _, _, yy, _, zz = self.rays[0].tolist()[RAY_DIRECTION.stop :]
        return float(xx + yy + zz) / 2


class Dynamics(NamedTuple):
    """How a track is propagated, as learnt from the rays."""

    translation_noise: float = 1.0  # factors on the variances of the motion model's noise
    rotation_noise: float = 1.0
    imu_used: bool = True
    decided_ns: int = 0  # when that was last decided, at any camera


class Compensation(NamedTuple):
    """Mistakes of the set-up that a diagnosis has measured, and that are taken out while tracking."""

    delay_s: float = 0.0  # by which all cameras' stamps are later than the IMU's
    delay_sigma_s: float = 0.0
    scale: float = 1.0  # the target's true size over the network file's
    scale_sigma: float = 0.0
    fitted_ns: int = 0  # when, at any camera


class Prior(NamedTuple):
    """A camera's one message per epoch."""

    camera: str
    fingerprint: int
    stamp_ns: int  # the epoch's start
    belief: Belief | None  # at that start, from detections stamped before it; None while not tracking
    views: tuple[View, ...] = ()  # the sender's own, each sent once: this epoch's and any that came late
    heading_known: bool = True
    support: float = 0.0  # about how many cameras' recent rays the belief explains
    last_seen_ns: int = 0  # when a detection last went into the belief, at any camera
    support_ns: int = 0  # when `support` was counted, at any camera
    calibration_variance: float = 0.0  # m² per axis that calibration error adds to the belief's position
    observations: tuple[Observation, ...] = ()  # these travel only within one process
    dynamics: Dynamics = Dynamics()
    compensation: Compensation = Compensation()


class LookAlikePrior(NamedTuple):
    """A camera's prior of one of several look-alikes, and what it calls that one."""

    prior: Prior
    number: int
    numbered_ns: int  # when it was given that number, at any camera
    born_ns: int  # when its track began, at any camera
    founder: int  # tells apart those that began in one epoch


class Estimate(NamedTuple):
    """The target as one camera believes it."""

    stamp_ns: int
    mean: Floats
    covariance: Floats  # of the whole error state, calibration error included
    pose_covariance: Floats  # (6, 6): position, then rotation about the world's axes
    heading_known: bool = True

    @property
    def position(self) -> Floats:
        return self.mean[POSITION]

    @property
    def orientation_xyzw(self) -> Floats:
        return self.mean[ORIENTATION]

    @property
    def velocity(self) -> Floats:
        """In the world frame."""
        return self.mean[VELOCITY]


@dataclass(frozen=True)
class SourceStatus:
    """What an estimator has made of one camera's data: its own, or a neighbour's."""

    rays_used: int
    rays_gated: int
    reprojection_px: float  # recent RMS per axis, in units of pixel noise times that camera's `pixel_sigma`
    bias_deg: float  # the part of its recent residuals that does not average out
    suspect: bool  # it disagrees with the others: bumped, or a wrong clock
    suspect_s: float  # for how long in all
    priors: int  # messages heard from it
    last_heard_ns: int | None  # the epoch of the newest one


@dataclass(frozen=True)
class Status:
    """An estimator's health. Counts are totals since it was made; take differences for rates."""

    state: TrackState
    heading_known: bool
    imu_silent: bool
    support: float
    epochs: int
    imu_samples: int
    images: int
    late: int  # inputs that arrived after their epoch had closed, and were used
    rewinds: int
    resets: int  # by a jump of the clock
    losses: int
    priors_disputed: int  # valid, but too far from this camera's own belief to fuse
    rejections: dict[str, int]  # by `Rejection.value`
    last_rejections: dict[str, str]  # the newest case of each reason, in words
    sources: dict[str, SourceStatus]
    findings: tuple[Finding, ...] = ()  # what the data shows to be wrong now, the likeliest cause first
    past_findings: tuple[Finding, ...] = ()  # those that stood earlier, and have cleared
    withheld: int = 0  # epochs whose pose was not published, since the cameras contradicted it
    diagnoses_failed: int = 0  # on an executor, by an exception
    last_diagnosis_error: str = ""
    corrections: Corrections = NO_CORRECTIONS  # to the network file, as learnt while tracking
    tracked: int | None = None  # of a kind of look-alikes: how many are published now
