"""One epoch in a track's life: fuse the neighbours' priors, apply the observations, then judge what is left."""

from collections.abc import Callable

import numpy as np

from ..core.network import Network
from ..core.values import Prior, TrackState
from ..filtering.fusion import FusionRule
from ..filtering.geometry import TargetGeometry
from ..filtering.motion import MotionModel
from ..filtering.update import Inputs
from .initiator import Initiator
from .prior_fusion import PriorFusion
from .track import Track
from .track_filter import TrackFilter


class Tracker:
    """Holds no state of its own: `step` is a function of a track and an epoch's inputs, so it can be redone."""

    def __init__(self, network: Network, motion: MotionModel, rule: FusionRule) -> None:
        self.geometry = TargetGeometry(network.target, motion)
        self.track_filter = TrackFilter(self.geometry, motion, network.fusion)
        self._prior_fusion = PriorFusion(self.geometry, network.fusion, rule)
        self._initiator = Initiator(self.geometry, network.fusion, self.track_filter)

    def step(self, before: Track, inputs: Inputs, priors: list[Prior], recent: Callable[[], list[Inputs]]) -> Track:
        """The track at the epoch's end. `recent` gives the last few epochs' inputs, this one included."""
        track = before.copy()
        if inputs.samples:
            track.last_sample = inputs.samples[-1]
        try:
            if priors:
                self._prior_fusion.listen(track, priors, inputs)
            if track.state is TrackState.TRACKING:
                self.track_filter.follow(track, inputs.start_ns, inputs)
                self.track_filter.review(track, inputs)
        except np.linalg.LinAlgError:
            track.lose(keep_biases=False)
        if inputs.views:
            track = self._initiator.improve(track, inputs.end_ns, recent)
        track.losses += before.state is TrackState.TRACKING and track.state is not TrackState.TRACKING
        return track
