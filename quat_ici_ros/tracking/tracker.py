"""One epoch in a track's life: fuse the neighbours' priors, apply the observations, then judge what is left."""

import numpy as np

from ..core.network import Fusion, Target
from ..core.values import Prior, TrackState
from ..filtering.fusion import FusionRule
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.propagation import Inputs
from .motion_noise import agreed
from .prior_fusion import PriorFusion
from .search.initiator import Initiator, Recent
from .track import Track
from .track_filter import TrackFilter


class Tracker:
    """Follows one target, and passes over the rays of others.

    It holds no state of its own: `step` is a function of a track and an epoch's inputs, so it can be redone.
    """

    def __init__(self, target: Target, fusion: Fusion, motion: MotionModel, rule: FusionRule) -> None:
        self.geometry = TargetGeometry(target, motion)
        self.track_filter = TrackFilter(self.geometry, motion, fusion, rule)
        self._prior_fusion = PriorFusion(self.geometry, fusion)
        self._initiator = Initiator(self.geometry, fusion, self.track_filter)

    def step(self, before: Track, inputs: Inputs, priors: list[Prior], recent: Recent) -> Track:
        """The track at the epoch's end. `recent` gives the last few epochs' inputs, this one included."""
        track = before.copy()
        inputs = self.track_filter.usable(track, inputs)
        if any(prior.dynamics != track.dynamics for prior in priors):
            self.track_filter.change_dynamics(track, agreed(track.dynamics, [prior.dynamics for prior in priors]))
        try:
            agreeing = self._prior_fusion.select(track, priors, inputs) if priors else None
            if track.state is TrackState.TRACKING:
                record = self.track_filter.follow(track, inputs.start_ns, inputs, agreeing)
                if self.geometry.shows_orientation:
                    self.track_filter.review_tilt(track, record.associations, inputs.end_ns)
                self.track_filter.review(track, inputs)
        except np.linalg.LinAlgError:
            track.lose(keep_biases=False)
        if inputs.views:
            track = self._initiator.improve(track, inputs.end_ns, recent)
        track.losses += before.state is TrackState.TRACKING and track.state is not TrackState.TRACKING
        return track
