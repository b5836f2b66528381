"""Where the given poses would have put the target, so that a calibration can leave the track there."""

from dataclasses import dataclass

import numpy as np

from ..batch.resection import across
from ..batch.sightings import MIN_SHARED_IMAGES, Sightings, is_near
from ..batch.unknowns import DEPTH_WEIGHT, Rig, Unknowns
from ..core import rotations
from ..core.arrays import Floats

MOST_POINTS = 500  # of the path: ample for one rigid motion
REWEIGHTINGS = 8  # enough to discount a camera that is far further off than the others
WILD_MISS = np.radians(20.0)  # rays that usually miss each other by more come from placeholders, not from a lab


@dataclass(frozen=True)
class GivenTrack:
    solved: Floats  # points of the solved path
    given: Floats  # where the rays to each cross, from the given poses

    @staticmethod
    def of(unknowns: Unknowns, sightings: Sightings, given: Rig) -> "GivenTrack | None":
        """None if too few cameras have poses, or those do not agree on any track."""
        timeline, placed = unknowns.path.timeline, np.flatnonzero(given.placed)
        if len(placed) < 2:
            return None
        times = timeline.knot_times[:: 1 + len(timeline.knot_times) // MOST_POINTS]
        stamps = sightings.shared_times(unknowns.rig.offsets)
        seen = np.stack([is_near(times, stamps[sightings.cameras == camera]) for camera in placed], axis=1)
        kept = (seen.sum(axis=1) > 1) & timeline.covers(times)
        if kept.sum() < MIN_SHARED_IMAGES:
            return None
        points, seen = unknowns.path.position(times[kept]), seen[kept]
        rig, given = unknowns.rig.take(placed), given.take(placed)
        turns = rotations.multiply(given.orientations, rotations.inverse(rig.orientations))
        rays = rotations.normalised(rotations.rotate(turns, points[:, None] - rig.positions))
        holds = across(rays.reshape(-1, 3)).reshape(*seen.shape, 3, 3) + DEPTH_WEIGHT**2 * np.eye(3)
        trust = np.ones(len(placed))
        for _ in range(REWEIGHTINGS):
            weighted = (seen * trust)[:, :, None, None] * holds
            crossings = np.linalg.solve(weighted.sum(axis=1), (weighted @ given.positions[:, :, None]).sum(axis=1))
            sight = crossings[:, None, :, 0] - given.positions
            angles = np.arctan2(np.linalg.norm(np.cross(rays, sight), axis=2), np.sum(rays * sight, axis=2) - 1e-6)
            misses = np.sum(seen * angles, axis=0) / np.maximum(seen.sum(axis=0), 1)
            trust = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
        return GivenTrack(points, crossings[:, :, 0]) if np.median(misses) < WILD_MISS else None

    @property
    def pairs(self) -> Floats:
        """`Σ b aᵀ` about the middles, from which the best turn follows."""
        return np.asarray((self.given - self.given.mean(axis=0)).T @ (self.solved - self.solved.mean(axis=0)))

    @property
    def distance(self) -> float:
        """The RMS by which the solution moves the track."""
        return float(np.sqrt(np.mean(np.sum((self.solved - self.given) ** 2, axis=1))))
