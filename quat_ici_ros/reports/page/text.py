"""Colours, numbers and the pieces of markup that all figures share."""

import math
from collections.abc import Mapping
from html import escape

from ...core.arrays import Floats
from ...files.tables.cells import printed

BLUE, ORANGE, GREEN, RED, GREY, INK = "#2b7bd6", "#e8891c", "#1d9e74", "#d63c45", "#8b95a3", "currentColor"
PALETTE = (BLUE, ORANGE, GREEN, "#9361cf", "#22aec4", "#d0609f", "#8c9a22", "#96664a")  # red is kept for faults
MAX_LEGEND_ENTRIES = 16  # more would take as much room as the plot
MISSING = "–"


def colour_of(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def quantity(value: float | None, unit: str = "") -> str:
    """Three significant digits and the unit. Under 0.1 m, metres become millimetres."""
    if value is None or not math.isfinite(value):
        return MISSING
    if unit == "m" and abs(value) < 0.1:
        value, unit = 1000 * value, "mm"
    digits = f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}" if value else "0"
    return digits + (unit if unit in ("", "°") else f" {unit}")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def figure_html(title: str, legend: Mapping[str, tuple[str, str]], svg: str, caption: str) -> str:
    """`legend` gives each label's colour and the CSS class of its swatch."""
    entries = [
        f'<span><i class="{shape}" style="color:{escape(colour)}"></i>{escape(label)}</span>'
        for label, (colour, shape) in list(legend.items())[:MAX_LEGEND_ENTRIES]
    ]
    if len(legend) > MAX_LEGEND_ENTRIES:
        entries.append(f"<span>and {len(legend) - MAX_LEGEND_ENTRIES} more</span>")
    below = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
    return f"<figure><header><h3>{escape(title)}</h3>{''.join(entries)}</header>{svg}{below}</figure>"


def pairs(points: Floats) -> list[str]:
    """The points (n, 2) as SVG writes them, to a tenth of a pixel."""
    return printed(points, [(0, 1, "f"), (1, 1, "f")], " ")
