"""What a report is made from, and the facts that its sections share."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.findings import Finding
from ...core.tables import PoseTable, Recording
from ...core.values import Status
from ...evaluation.errors import SETTLING_S, PoseErrors, Score, has_orientations, pose_errors, score_of
from ...filtering.motion import motion_of
from ..page import GREY, Plot

WILD_STAMP_MARGIN_NS = 60_000_000_000  # beyond the flight's own length, before a stamp is left out


def settling_s(truth: PoseTable | None) -> float:
    """How much of a flight's start its error figures leave out: none, unless the flight is much longer."""
    is_long = truth is not None and len(truth.stamps_ns) > 0 and np.ptp(truth.stamps_ns) / 1e9 > 3 * SETTLING_S
    return SETTLING_S if is_long else 0.0


def rejection_notes(statuses: Mapping[str, Status]) -> Iterator[str]:
    """All that was refused, be it enough for a finding or not."""
    examples = {reason: text for status in statuses.values() for reason, text in status.last_rejections.items()}
    counts = sum((Counter(status.rejections) for status in statuses.values()), Counter[str]())
    for reason, count in counts.most_common():
        example = f", such as {examples[reason]}" if reason in examples else ""
        yield f"Rejected as {reason}: {count:,} in all{example}."


@dataclass(frozen=True)
class Flight:
    recording: Recording
    estimates: Mapping[str, PoseTable]
    truth: PoseTable | None
    statuses: Mapping[str, Status]

    @cached_property
    def shown(self) -> str | None:
        """The estimator that stands for all: the first that tracked about as long as any. Truth has no say in it."""
        longest = max((len(table.stamps_ns) for table in self.estimates.values()), default=0)
        return next((name for name, table in self.estimates.items() if len(table.stamps_ns) > 0.98 * longest), None)

    @cached_property
    def oriented(self) -> bool:
        return motion_of(self.recording.network.target).oriented

    @cached_property
    def has_true_orientation(self) -> bool:
        return self.oriented and self.truth is not None and has_orientations(self.truth)

    @cached_property
    def span_ns(self) -> tuple[int, int]:
        """From the first detection or estimate to the last, leaving out stamps absurdly far from the rest."""
        cameras = self.recording.network.cameras
        columns = [table.stamps_ns + cameras[name].time_offset_ns for name, table in self.recording.detections.items()]
        columns += [table.stamps_ns for table in self.estimates.values()]
        columns = [stamps for stamps in columns if len(stamps)]
        if not columns:
            return 0, 0
        sample = np.sort(np.concatenate([stamps[len(stamps) // 200 :: len(stamps) // 100 + 1] for stamps in columns]))
        low, high = int(sample[len(sample) // 20]), int(sample[-1 - len(sample) // 20])
        margin = high - low + WILD_STAMP_MARGIN_NS
        sane = [stamps[(stamps >= low - margin) & (stamps <= high + margin)] for stamps in columns]
        ends = [int(stamps[end]) for stamps in sane if len(stamps) for end in (0, -1)]
        return min(ends), max(ends)

    @property
    def duration_s(self) -> float:
        return (self.span_ns[1] - self.span_ns[0]) / 1e9

    def seconds(self, stamps_ns: Ints) -> Floats:
        return (stamps_ns - self.span_ns[0]) / 1e9

    @cached_property
    def scores(self) -> dict[str, Score]:
        """Of the estimators with poses that the truth covers, once settled."""
        if self.truth is None:
            return {}
        oriented, skip_s = self.has_true_orientation, settling_s(self.truth)
        scores = {name: score_of(errors, self.truth, oriented, skip_s) for name, errors in self.errors.items()}
        return {name: found for name, found in scores.items() if found}

    @cached_property
    def errors(self) -> dict[str, PoseErrors]:
        """Of the estimators with any pose that the truth covers."""
        errors = {name: pose_errors(table, self.truth) for name, table in self.estimates.items() if self.truth}
        return {name: found for name, found in errors.items() if len(found.rows)}

    def tracked_share(self, name: str) -> float:
        period_ns = self.recording.network.fusion.period_ns
        epochs = self.span_ns[1] // period_ns - (self.span_ns[0] - 1) // period_ns  # that end within the span
        return min(len(self.estimates[name].stamps_ns) / max(epochs, 1), 1.0)

    def suspects(self, findings: Sequence[Finding]) -> list[str]:
        """The cameras that a finding names."""
        return [name for name in self.recording.network.cameras if any(each.name == name for each in findings)]

    def tracks_for(self, camera: str) -> list[PoseTable]:
        """What a camera's detections are compared with: its own estimate, and the shown one where it has none."""
        return [self.estimates[name] for name in dict.fromkeys([camera, self.shown]) if name and name in self.estimates]

    def with_gaps(self, stamps_ns: Ints, values: Floats, period_ns: float | None = None) -> tuple[Floats, Floats]:
        """Seconds and values, with a row of NaN wherever samples are missing, so that a line breaks there."""
        after = 1 + np.flatnonzero(np.diff(stamps_ns) > 1.5 * (period_ns or self.recording.network.fusion.period_ns))
        return np.insert(self.seconds(stamps_ns), after, np.nan), np.insert(values, after, np.nan, axis=0)

    def plot(self, title: str, y_label: str, aspect: float) -> Plot:
        """An empty plot over the flight's time."""
        return Plot(title, "time (s)", y_label, x_range=(0, self.duration_s or 1), aspect=aspect)

    def shade_untracked(self, plot: Plot, name: str, label: str = "") -> None:
        edges = np.concatenate([[0], self.seconds(self.estimates[name].stamps_ns), [self.duration_s]])
        gaps = np.flatnonzero(np.diff(edges) > 2.5 / self.recording.network.fusion.rate_hz)
        plot.spans(edges[gaps], edges[gaps + 1], label, GREY)
