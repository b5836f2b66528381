"""The recent epochs' inputs, each with the state it began with, so that late input can redo them."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..core.arrays import Floats
from ..core.records import new_tuple
from ..core.values import Observation, Prior, View
from ..filtering.propagation import Inputs
from ..sensors.imu import Sample, turned_samples
from ..sensors.remaking import Cures, remade

State = TypeVar("State")  # a track, or several: history never looks inside
Step = Callable[[State, Inputs, list[Prior], Callable[[], list[tuple[State, Inputs]]]], State]

# A search looks back far enough for a few images of each camera, and further where they are slow or seldom heard.
SEARCH_WINDOW_NS, LONGEST_SEARCH_WINDOW_NS = 400_000_000, 2_000_000_000
MIN_SEARCH_EPOCHS, SEARCH_VIEWS = 3, 10


@dataclass(slots=True)
class Epoch(Generic[State]):
    """Keys make a repeat harmless, and sort into one order whatever the order of arrival."""

    samples: tuple[Sample, ...] = ()  # in order, one a stamp
    batched: frozenset[Sample] = frozenset()  # those that share a stamp, of which `samples` holds the mean
    views: dict[tuple[int, int], tuple[int, View]] = field(default_factory=dict)  # by stamp and source
    raw_views: dict[tuple[int, int], tuple[View, View]] = field(default_factory=dict)  # as they came, and as corrected
    observations: dict[tuple[int, int, str], Observation] = field(default_factory=dict)  # by stamp, source and type
    priors: dict[int, Prior] = field(default_factory=dict)  # by source
    start: State | None = None
    earlier_sample: Sample | None = None  # the last one before the epoch; known once `start` is
    amendments: tuple[Callable[[State], State], ...] = ()  # decided at its start, from outside


class History(Generic[State]):
    def __init__(
        self,
        step: Step[State],
        period_ns: int,
        depth: int,
        first: int,
        state: State,
        fixed: bool = False,
        memory_ns: int = 0,
    ) -> None:
        """Begins with epoch `first` open. Input is taken for `depth` epochs before the open one, and as many after.

        A `fixed` state is a known start, which earlier input cannot precede. Views and samples stay for `memory_ns`.
        """
        self._advance, self._period_ns, self.depth = step, period_ns, depth
        self._search_epochs = max(LONGEST_SEARCH_WINDOW_NS // period_ns, MIN_SEARCH_EPOCHS)
        self._memory = max(memory_ns // period_ns, depth + self._search_epochs + 1)
        self.imu_delay_ns = 0  # added to the samples' stamps, which puts them on the cameras' clock
        self.imu_turn: Floats | None = None  # the matrix that corrects their readings
        self.cures: Cures = {}  # the views are kept as they came, and mended on their way to the filter
        self._epochs = {first: Epoch(start=state)}
        self._first = self._valid_to = first
        self._initial, self._fixed = state, fixed
        self.open = first  # the first epoch that has not been closed
        self.rewinds = 0

    @property
    def state(self) -> State:
        """At the open epoch's start, as last computed."""
        state = self._epochs[self.open].start
        assert state is not None
        return state

    @property
    def last_sample(self) -> Sample | None:
        """Of the closed epochs."""
        return self._epochs[self.open].earlier_sample

    def takes(self, index: int) -> bool:
        return -self.depth <= index - self.open <= self.depth

    def peek(self, index: int) -> Epoch[State] | None:
        return self._epochs.get(index)

    def epoch(self, index: int) -> Epoch[State]:
        return self._epochs.get(index) or self._epochs.setdefault(index, Epoch())

    def taking(self, index: int) -> Epoch[State] | None:
        """The epoch, if it `takes` input. That is written out again, since every IMU sample comes this way."""
        return (
            (self._epochs.get(index) or self.epoch(index)) if -self.depth <= index - self.open <= self.depth else None
        )

    def touch(self, index: int) -> bool:
        """Notes that an epoch has new input, and returns whether that came late."""
        if index >= self.open:
            return False
        if index < self._first and not self._fixed:
            self._first, self.epoch(index).start = index, self._initial
        self._valid_to = min(self._valid_to, max(index, self._first))
        return True

    def amend(self, change: Callable[[State], State]) -> None:
        """Changes the state at the open epoch's start, also whenever that epoch is redone."""
        self._epochs[self.open].amendments += (change,)

    def drop_measurements(self) -> None:
        """Of every epoch that is held. The states that came of them stay."""
        for epoch in self._epochs.values():
            epoch.views, epoch.raw_views, epoch.priors = {}, {}, {}

    def withdraw_view(self, source: int, stamp_ns: int) -> View | None:
        """Takes out the view that came with this stamp, if its epoch can still be redone."""
        epoch = self._epochs.get(index := stamp_ns // self._period_ns)
        if epoch is None or not self.takes(index) or (stamp_ns, source) not in epoch.raw_views:
            return None
        view, corrected = epoch.raw_views.pop((stamp_ns, source))
        self.epoch(index := corrected.stamp_ns // self._period_ns).views.pop((corrected.stamp_ns, source), None)
        self.touch(index)
        return view

    def settle(self) -> State:
        """Redoes the closed epochs that late input has touched."""
        if self._valid_to < self.open:
            self.rewinds += 1
            for index in range(self._valid_to, self.open):
                self._step(index)
            self._valid_to = self.open
        return self.state

    def close(self) -> State:
        """Closes the open epoch, and forgets the oldest."""
        if self._valid_to < self.open:
            self.settle()
        state = self._step(self.open)
        self._valid_to = self.open = self.open + 1
        if old := self._epochs.get(self.open - self.depth - self._search_epochs):
            old.start, old.amendments, old.priors = None, (), {}
        self._epochs.pop(self.open - self._memory, None)
        return state

    def towards(self, until_ns: int) -> tuple[State, Iterable[Inputs]]:
        """The newest state from before a stamp, as far back as they are kept, and the inputs from there to it."""
        first = min(until_ns // self._period_ns, self.open)
        while (epoch := self._epochs.get(first)) is None or epoch.start is None:
            first += 1
        return epoch.start, self._inputs_from(first, until_ns) if until_ns > first * self._period_ns else ()

    def raw_views(self, from_ns: int, until_ns: int) -> list[tuple[int, View, View]]:
        """Of the epochs that a span touches, in order: each view's source, and the view as it came and as corrected."""
        indices = range(from_ns // self._period_ns, -(-until_ns // self._period_ns))
        held = [epoch.raw_views for index in indices if (epoch := self._epochs.get(index))]
        return [(key[1], *views[key]) for views in held for key in sorted(views)]

    def _inputs_from(self, first: int, until_ns: int) -> Iterator[Inputs]:
        last_sample = self._epochs[first].earlier_sample
        for index in range(first, -(-until_ns // self._period_ns)):
            inputs = self._inputs(index, last_sample)
            last_sample = inputs.samples[-1] if inputs.samples else None
            yield inputs if inputs.end_ns <= until_ns else inputs._replace(end_ns=until_ns)

    def newest_stamp_ns(self, limit_ns: int) -> int:
        """Of the open epochs' IMU samples or, without any, their images. A stamp past the limit is not believed."""
        indices = range(self.open, limit_ns // self._period_ns + 1)
        epochs = [epoch for index in indices if (epoch := self._epochs.get(index))]
        stamps = [sample[0] for epoch in epochs for sample in epoch.samples if sample[0] <= limit_ns]
        stamps = stamps or [stamp for epoch in epochs for stamp, _ in epoch.views if stamp <= limit_ns]
        return max(stamps, default=self.open * self._period_ns)

    def samples_before(self, stamp_ns: int, span_ns: int) -> list[Sample]:
        """The IMU samples, in order, of the span that ends at a stamp."""
        indices = range((stamp_ns - span_ns) // self._period_ns, (stamp_ns - 1) // self._period_ns + 1)
        held: list[Sample] = []
        for index in indices:
            if epoch := self._epochs.get(index):
                held += epoch.samples
        return held[bisect_left(held, (stamp_ns - span_ns + 1,)) : bisect_left(held, (stamp_ns + 1,))]

    def delayed_samples(self, delay_ns: int, stamp_ns: int, span_ns: int) -> list[Sample]:
        """As `samples_before`, once the delay is added to their stamps."""
        samples = self.samples_before(stamp_ns - delay_ns, span_ns)
        return [(sample[0] + delay_ns, *sample[1:]) for sample in samples] if delay_ns else samples

    def _step(self, index: int) -> State:
        epoch, following = self._epochs[index], self.epoch(index + 1)
        assert epoch.start is not None
        inputs = self._inputs(index, epoch.earlier_sample)
        priors = list(map(epoch.priors.__getitem__, sorted(epoch.priors))) if epoch.priors else []
        start = epoch.start
        for amendment in epoch.amendments:
            start = amendment(start)
        following.start = state = self._advance(start, inputs, priors, lambda: self._window(index))
        following.earlier_sample = inputs.samples[-1] if inputs.samples else None
        return state

    def _window(self, last: int) -> list[tuple[State, Inputs]]:
        window: list[tuple[State, Inputs]] = []
        views = 0
        for index in range(last, last - self._search_epochs, -1):
            epoch = self._epochs.get(index)
            is_long = len(window) * self._period_ns >= SEARCH_WINDOW_NS
            if epoch is None or epoch.start is None or (is_long and views >= SEARCH_VIEWS):
                break
            window.append((epoch.start, self._inputs(index, epoch.earlier_sample)))
            views += len(epoch.views)
        return window[::-1]

    def _inputs(self, index: int, last_sample: Sample | None) -> Inputs:
        epoch = self._epochs.get(index) or Epoch()
        samples: Sequence[Sample] = epoch.samples
        if self.imu_delay_ns:
            samples = self.delayed_samples(self.imu_delay_ns, (index + 1) * self._period_ns, self._period_ns)
        if self.imu_turn is not None:
            samples = turned_samples(samples, self.imu_turn)
        if last_sample is not None:
            samples = (last_sample, *samples)
        views = list(map(epoch.views.__getitem__, sorted(epoch.views)))
        if cures := self.cures:
            mended = [(source, remade(view, *cures[source]) if source in cures else view) for source, view in views]
            views = [(source, view) for source, view in mended if view is not None]
        observations = [epoch.observations[key] for key in sorted(epoch.observations)] if epoch.observations else ()
        return new_tuple(Inputs, (index * self._period_ns, (index + 1) * self._period_ns, samples, views, observations))
