"""One epoch in a track's life: fuse the neighbours' priors, apply the observations, then judge what is left."""

from collections.abc import Callable

import numpy as np

from ..core.network import Network
from ..core.values import Prior, TrackState
from ..filtering.fusion import FusionRule
from ..filtering.geometry import Body
from ..filtering.motion import MotionModel
from ..filtering.update import Inputs
from .initiator import Search
from .prior_fusion import Listener
from .track import Track
from .track_filter import Follower


class Tracker:
    """Holds no state of its own: `step` is a function of a track and an epoch's inputs, so it can be redone."""

    def __init__(self, network: Network, motion: MotionModel, rule: FusionRule) -> None:
        self.body = Body(network.target, motion)
        self.follower = Follower(self.body, motion, network.fusion)
        self._listener = Listener(self.body, network.fusion, rule)
        self._search = Search(self.body, network.fusion, self.follower)

    def step(self, before: Track, inputs: Inputs, priors: list[Prior], recent: Callable[[], list[Inputs]]) -> Track:
        """The track at the epoch's end. `recent` gives the last few epochs' inputs, this one included."""
        track = before.copy()
        if inputs.samples:
            track.last_sample = inputs.samples[-1]
        try:
            if priors:
                self._listener.listen(track, priors, inputs)
            if track.state is TrackState.TRACKING:
                self.follower.follow(track, inputs.start_ns, inputs)
                self.follower.review(track, inputs)
        except np.linalg.LinAlgError:
            track.lose(keep_biases=False)
        if inputs.views:
            track = self._search.improve(track, inputs.end_ns, recent)
        track.losses += before.state is TrackState.TRACKING and track.state is not TrackState.TRACKING
        return track
