"""A page, built from top to bottom."""

import base64
import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from ...files.output import write_atomically
from .plot import Plot
from .scene import Scene
from .text import MISSING, quantity

WIDTH, FIGURE_MARGIN = 1132, 38  # as page.css lays them out, so that a figure's text is not scaled
NUMBER = re.compile(rf"[-+−±<>≈ ]*\d|{MISSING}$|$")

Cell = str | int | float | None


class Page:
    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._body = [f'<h1>{escape(title)}</h1><p class="subtitle">{escape(subtitle)}</p>']

    def part(self, title: str, subtitle: str) -> None:
        """Begins what would be a page of its own, with headings under it."""
        self._body.append(f'<h1 class="part">{escape(title)}</h1><p class="subtitle">{escape(subtitle)}</p>')

    def heading(self, text: str) -> None:
        self._body.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def warning(self, *texts: str) -> None:
        """A box for each."""
        self._body += [f'<p class="warning">{escape(text)}</p>' for text in texts]

    def code(self, text: str) -> None:
        self._body.append(f"<pre>{escape(text)}</pre>")

    def tiles(self, values: Mapping[str, str]) -> None:
        """A row of headline figures, by their labels."""
        tiles = "".join(f"<div><dt>{escape(label)}</dt><dd>{escape(text)}</dd></div>" for label, text in values.items())
        self._body.append(f'<dl class="tiles">{tiles}</dl>')

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[Cell]], flagged: Collection[int] = ()) -> None:
        """Floats get three digits and None a dash. Numbers align right. `flagged` rows, by index, are red."""
        texts = [[_cell_text(cell) for cell in row] for row in rows]
        numeric = [i > 0 and all(NUMBER.match(row[i]) for row in texts) for i in range(len(headers))]

        def cells(tag: str, row: Sequence[str]) -> str:
            openings = [f'<{tag} class="number">' if right else f"<{tag}>" for right in numeric]
            return "".join(f"{opening}{escape(text)}</{tag}>" for opening, text in zip(openings, row, strict=True))

        lines = [
            ('<tr class="flagged">' if i in flagged else "<tr>") + f"{cells('td', row)}</tr>"
            for i, row in enumerate(texts)
        ]
        head = f"<thead><tr>{cells('th', headers)}</tr></thead>"
        self._body.append(f'<div class="table"><table>{head}<tbody>{"".join(lines)}</tbody></table></div>')

    def figures(self, *figures: Plot | Scene, columns: int | None = None) -> None:
        """A grid of figures, drawn now. One alone takes the page's width; several go two to a row."""
        columns = columns or (1 if len(figures) == 1 else 2)
        drawn = "\n".join(figure.html(WIDTH // columns - FIGURE_MARGIN) for figure in figures)
        self._body.append(f'<div class="figures" style="--columns:{columns}">{drawn}</div>')

    def html(self) -> str:
        style, script = (Path(__file__).with_name(name).read_text("utf-8") for name in ("page.css", "scene.js"))
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._title)}</title>\n<style>\n{style}</style></head><body>",
            *self._body,
            f"<script>{script}</script></body></html>\n",
        ]
        return "\n".join(lines).encode(errors="replace").decode()  # a file's name may hold bytes that are not UTF-8

    def write(self, path: Path) -> None:
        write_atomically(path, self.html())


def _cell_text(cell: Cell) -> str:
    return quantity(cell) if cell is None or isinstance(cell, float) else str(cell)
