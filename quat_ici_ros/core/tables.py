"""Time series as columns, sorted by stamp: what recordings and results are made of."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from .arrays import Flags, Floats, Ints
from .network import Network
from .state import BASE_LENGTH, ORIENTATION, POSITION, VELOCITY
from .values import Estimate


@dataclass(frozen=True)
class DetectionTable:
    """One camera's detections, on its own clock. Rows with one stamp are one image."""

    stamps_ns: Ints
    keypoints: Ints
    pixels: Floats  # (n, 2)

    def images(self) -> Iterator[tuple[int, Ints, Floats]]:
        stamps, starts = np.unique(self.stamps_ns, return_index=True)
        bounds = [*starts.tolist(), len(self.stamps_ns)]
        for stamp_ns, start, end in zip(stamps.tolist(), bounds, bounds[1:], strict=False):
            yield stamp_ns, self.keypoints[start:end], self.pixels[start:end]

    def take(self, rows: Flags | Ints | slice) -> "DetectionTable":
        return DetectionTable(self.stamps_ns[rows], self.keypoints[rows], self.pixels[rows])

    @staticmethod
    def merged(tables: Sequence["DetectionTable"]) -> "DetectionTable":
        """Several targets' detections by one camera, as its detector would give them."""
        if len(tables) == 1:
            return tables[0]
        stamps_ns = np.concatenate([table.stamps_ns for table in tables])
        keypoints = np.concatenate([table.keypoints for table in tables])
        pixels = np.concatenate([table.pixels for table in tables])
        order = np.lexsort((keypoints, stamps_ns))
        return DetectionTable(stamps_ns[order], keypoints[order], pixels[order])


@dataclass(frozen=True)
class ImuTable:
    stamps_ns: Ints
    angular_rates: Floats  # (n, 3)
    specific_forces: Floats  # (n, 3)


@dataclass(frozen=True)
class PoseTable:
    """Poses in the world: a robot's, the truth, or a camera's estimates."""

    stamps_ns: Ints
    positions: Floats  # (n, 3)
    orientations_xyzw: Floats  # (n, 4)
    covariances: Floats | None = None  # (n, 6, 6), as ROS orders them
    velocities: Floats | None = None  # (n, 3), in the world

    @staticmethod
    def of(estimates: Sequence[Estimate]) -> "PoseTable":
        means = np.array([estimate.mean[:BASE_LENGTH] for estimate in estimates]).reshape(-1, BASE_LENGTH)
        covariances = np.array([estimate.pose_covariance for estimate in estimates]).reshape(-1, 6, 6)
        stamps = np.array([estimate.stamp_ns for estimate in estimates], dtype=np.int64)
        return PoseTable(stamps, means[:, POSITION], means[:, ORIENTATION], covariances, means[:, VELOCITY])

    @staticmethod
    def joined(tables: Sequence["PoseTable"]) -> "PoseTable":
        """One after the other. A column that any of them lacks is left out."""
        columns = {column.name: [getattr(table, column.name) for table in tables] for column in fields(PoseTable)}
        whole = {name: parts for name, parts in columns.items() if all(part is not None for part in parts)}
        return PoseTable(**{name: np.concatenate(parts) for name, parts in whole.items()})


@dataclass(frozen=True)
class Recording:
    """All that estimators may see of a flight. Ground truth is never part of it."""

    network: Network
    detections: Mapping[str, DetectionTable]  # a camera that saw nothing may be left out
    imu: ImuTable | None = None
    robot_poses: Mapping[str, PoseTable] = field(default_factory=dict)  # by camera, on the shared clock
