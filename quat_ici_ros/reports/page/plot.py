"""Two-dimensional plots as SVG."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Floats
from .axis import Axis
from .text import GREY, colour_of, figure_html, pairs, quantity, shortened
from .thinning import scatter, strokes

TOP, RIGHT, CHARACTER_WIDTH = 8, 14, 6.6  # pixels: two margins, and a digit in page.css's font


class _Series(NamedTuple):
    shape: str  # also its CSS class
    x: Floats
    y: Floats  # (n,), or a band's (2, n)
    label: str
    colour: str


@dataclass
class Plot:
    """Series are drawn in the order given, and NaN leaves a gap. Every method returns the plot."""

    title: str
    x_label: str = ""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None  # points beyond a range are drawn on its edge
    x_ticks: Sequence[float] | None = None
    equal_axes: bool = False
    aspect: float = 0.6  # height over width
    caption: str = ""
    max_points: int = 1200  # drawn of each series
    _series: list[_Series] = field(default_factory=list, init=False)
    _categories: list[str] = field(default_factory=list, init=False)

    def line(
        self, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = "", dashed: bool = False, markers: bool = False
    ) -> "Plot":
        self._add("dashed" if dashed else "line", x, y, label, colour)
        return self._add("markers", x, y, "", self._series[-1].colour) if markers else self

    def points(self, x: ArrayLike, y: ArrayLike, label: str = "", colour: str = "") -> "Plot":
        return self._add("points" if np.size(x) > 100 else "markers", x, y, label, colour)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str = "", colour: str = GREY) -> "Plot":
        """Shades between `low` and `high`, either of which may be one number."""
        return self._add("band", x, np.broadcast_arrays(x, low, high)[1:], label, colour)

    def level(self, y: float, label: str = "", colour: str = GREY) -> "Plot":
        """A dashed line across the plot."""
        return self._add("level", [np.nan], [y], label, colour)

    def spans(self, starts: ArrayLike, ends: ArrayLike, label: str = "", colour: str = GREY) -> "Plot":
        """Shades the plot's whole height between each start and its end."""
        edges = np.column_stack([np.asarray(starts), np.asarray(ends)]).ravel()
        return self._add("spans", edges, np.full(len(edges), np.nan), label, colour) if len(edges) else self

    def bars(self, categories: Sequence[str], values: ArrayLike, label: str = "", colour: str = "") -> "Plot":
        """One bar per category. Further calls put theirs beside these."""
        self._categories = list(dict.fromkeys([*self._categories, *categories]))
        places = {category: place for place, category in enumerate(self._categories)}
        return self._add("bars", [places[category] for category in categories], values, label, colour)

    def html(self, width: int) -> str:
        height = round(width * self.aspect)
        x_axis, y_axis = self._axes()
        x_names = [shortened(category, 16) for category in self._categories]
        longest_name = CHARACTER_WIDTH * max(map(len, x_names), default=0)
        slanted = len(x_names) * (longest_name + 6) > width - 70
        bottom = (14 + 0.75 * longest_name if slanted else 22) + (18 if self.x_label else 0)
        tall = height - TOP - bottom
        most_y_ticks = max(int(tall / 30), 3)
        label_width = max([5, *(len(label) for _, label in y_axis.ticks(most_y_ticks))]) * CHARACTER_WIDTH
        left = label_width + (26 if self.y_label else 10)
        wide = width - left - RIGHT
        if self.equal_axes:
            per_pixel = max((x_axis.high - x_axis.low) / wide, (y_axis.high - y_axis.low) / tall)
            x_axis, y_axis = x_axis.widened(per_pixel * wide), y_axis.widened(per_pixel * tall)
        area = _Area(x_axis, y_axis, wide, tall)

        if x_names:
            x_ticks = [(float(i), name) for i, name in enumerate(x_names)][:: 1 + int(16 * len(x_names) / wide)]
        elif self.x_ticks is not None:
            x_ticks = [(value, f"{value:g}") for value in self.x_ticks]
        else:
            x_ticks = x_axis.ticks(max(int(wide / 50), 3))
        svg = (
            f'<svg viewBox="{-left:.0f} {-TOP} {width} {height}" role="img" aria-label="{escape(self.title)}">'
            f"{area.grid(x_ticks, y_axis.ticks(most_y_ticks), slanted, upright_lines=not x_names)}"
            f'<text x="{wide / 2:.0f}" y="{tall + bottom - 4:.0f}">{escape(self.x_label)}</text>'
            f'<text transform="translate({12 - left:.0f} {tall / 2:.0f})rotate(-90)">{escape(self.y_label)}</text>'
            f'<svg width="{wide:.0f}" height="{tall:.0f}">{"".join(self._marks(area))}</svg></svg>'
        )
        legend = {series.label: (series.colour, series.shape) for series in self._series if series.label}
        return figure_html(self.title, legend, svg, self.caption)

    def _add(self, shape: str, x: ArrayLike, y: ArrayLike, label: str, colour: str) -> "Plot":
        xs, ys = np.asarray(x, dtype=float).ravel(), np.asarray(y, dtype=float)
        if ys.shape[-1:] != xs.shape:
            raise ValueError(f"{self.title}: {len(xs)} x values, but y has the shape {ys.shape}")
        taken = {series.colour for series in self._series} - {GREY}
        self._series.append(_Series(shape, xs, ys, label, colour or colour_of(len(taken))))
        return self

    def _axes(self) -> tuple[Axis, Axis]:
        xs = np.concatenate([[np.nan], *(series.x for series in self._series)])
        ys = np.concatenate([[0.0 if self._categories else np.nan], *(series.y.ravel() for series in self._series)])
        x_range = (-0.5, len(self._categories) - 0.5) if self._categories else self.x_range
        x_margin = 0.04 if self.equal_axes or any(series.shape == "markers" for series in self._series) else 0.0
        return (
            Axis.around(np.array(x_range), self.log_x, 0) if x_range else Axis.around(xs, self.log_x, x_margin),
            Axis.around(np.array(self.y_range), self.log_y, 0) if self.y_range else Axis.around(ys, self.log_y, 0.06),
        )

    def _marks(self, area: "_Area") -> list[str]:
        marks = []
        bar_count, bar_index = sum(series.shape == "bars" for series in self._series), 0
        for series in self._series:
            if series.shape == "bars":
                inner = area.bars(series, self._categories, bar_index, bar_count)
                bar_index += 1
            else:
                inner = f'<path d="{area.outline(series, self.max_points)}"/>'
            marks.append(f'<g class="{series.shape}" color="{escape(series.colour)}">{inner}</g>')
        return marks


@dataclass(frozen=True)
class _Area:
    """The rectangle inside the axes, in pixels from its top left corner."""

    x_axis: Axis
    y_axis: Axis
    wide: float
    tall: float

    def x(self, values: ArrayLike) -> Floats:
        return self.wide * np.clip(self.x_axis.fractions(np.asarray(values, dtype=float)), -100, 100)

    def y(self, values: ArrayLike) -> Floats:
        return self.tall * (1 - np.clip(self.y_axis.fractions(np.asarray(values, dtype=float)), -100, 100))

    def grid(
        self, x_ticks: list[tuple[float, str]], y_ticks: list[tuple[float, str]], slanted: bool, upright_lines: bool
    ) -> str:
        lines, labels = [], []
        for value, label in x_ticks:
            x = self.x(value)
            lines.append(f"M{x:.1f} 0V{self.tall:.0f}" if upright_lines else "")
            slant = f'class="end" transform="translate({x + 4:.0f} {self.tall + 12:.0f})rotate(-45)"'
            place = slant if slanted else f'x="{x:.0f}" y="{self.tall + 16:.0f}"'
            labels.append(f"<text {place}>{escape(label)}</text>")
        for value, label in y_ticks:
            y = self.y(value)
            lines.append(f"M0 {y:.1f}H{self.wide:.0f}")
            labels.append(f'<text class="end" x="-6" y="{y + 4:.0f}">{label}</text>')
        frame = f'<path class="frame" d="M0 0V{self.tall:.0f}H{self.wide:.0f}"/>'
        return f'<path class="grid" d="{"".join(lines)}"/>{frame}{"".join(labels)}'

    def outline(self, series: _Series, budget: int) -> str:
        x, y = self.x(series.x), self.y(series.y)
        if series.shape == "level":
            return f"M0 {y[0]:.1f}H{self.wide:.0f}" if np.isfinite(y[0]) else ""
        if series.shape == "spans":
            edges = np.unique(np.round(x.reshape(-1, 2)), axis=0)
            edges = edges[np.isfinite(edges).all(axis=1)].tolist()
            return "".join(
                f"M{start:.0f} 0H{max(end, start + 1):.0f}V{self.tall:.0f}H{start:.0f}z" for start, end in edges
            )
        if series.shape == "band":
            low = np.where(series.y[0] <= 0, self.tall, y[0]) if self.y_axis.log else y[0]
            pieces = strokes(np.column_stack([x, low, y[1]]), budget)
            return "".join(f"M{_joined(np.concatenate([piece[:, :2], piece[::-1, ::2]]))}z" for piece in pieces)
        if series.shape in ("points", "markers"):
            inside = np.clip(np.column_stack([x, y]), 1, (self.wide - 1, self.tall - 1))
            return "".join([f"M{pair}h0" for pair in pairs(scatter(inside, budget))])
        return "".join(f"M{_joined(piece)}h0" for piece in strokes(np.column_stack([x, y]), budget))

    def bars(self, series: _Series, categories: list[str], index: int, count: int) -> str:
        width = 0.76 * self.wide / max(len(categories), 1) / count
        base = self.tall if self.y_axis.log else float(self.y(0.0))
        lefts = self.x(series.x) + width * (index - count / 2)
        return "".join(
            f'<rect x="{left:.1f}" y="{min(top, base):.1f}" width="{0.92 * width:.2f}" height="{abs(base - top):.1f}">'
            f"<title>{escape(categories[int(place)])}: {quantity(value)}</title></rect>"
            for left, top, place, value in zip(lefts, self.y(series.y), series.x, series.y, strict=True)
            if np.isfinite(top)
        )


def _joined(points: Floats) -> str:
    return " ".join(pairs(points))
