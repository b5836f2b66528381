"""A tag as a PDF page, at its true size."""

import numpy as np

from ...core.arrays import Flags

PAPERS = {"a4": (210.0, 297.0), "letter": (215.9, 279.4), "a3": (297.0, 420.0)}  # mm
POINTS_PER_MM = 72 / 25.4
UNPRINTABLE_MM = 5.0  # at a sheet's edges
CAPTION_MM = 25.0  # under the tag
_FONTS = "<< /Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica >> >> >>"


def fits(white: Flags, cell_mm: float, paper: tuple[float, float]) -> bool:
    """A white margin may lie where a printer does not reach."""
    inked = np.flatnonzero(~white.all(axis=0))
    side_mm = len(white) * cell_mm
    needed_mm = max(side_mm, (inked[-1] + 1 - inked[0]) * cell_mm + 2 * UNPRINTABLE_MM)
    return bool(needed_mm <= paper[0] + 1e-6 and side_mm + 2 * CAPTION_MM <= paper[1] + 1e-6)


def own_paper(white: Flags, cell_mm: float) -> tuple[float, float]:
    side_mm = len(white) * cell_mm
    return side_mm + 2 * UNPRINTABLE_MM, side_mm + 2 * CAPTION_MM


def tag_pdf(white: Flags, cell_mm: float, paper: tuple[float, float], caption: list[str]) -> str:
    """The tag is in the middle of the page. `caption` is ASCII with no brackets, and so is the result."""
    side_mm = len(white) * cell_mm
    left, bottom = ((size - side_mm) / 2 for size in paper)
    # One path for all cells, so that no hairline shows between them.
    cells = [f"{column} {len(white) - 1 - row} 1 1 re" for row, column in np.argwhere(~white).tolist()]
    lines = [f"{POINTS_PER_MM:.8f} 0 0 {POINTS_PER_MM:.8f} 0 0 cm", "q"]
    lines += [f"{cell_mm:.6f} 0 0 {cell_mm:.6f} {left:.6f} {bottom:.6f} cm", *cells, "f", "Q"]
    lines += ["0.4 g BT /F 3.2 Tf 4.5 TL", f"15 {max(bottom - 20, UNPRINTABLE_MM) + 4.5 * len(caption):.2f} Td"]
    lines += [*(f"({line}) '" for line in caption), "ET"]
    content = "\n".join(lines)
    width, height = (f"{size * POINTS_PER_MM:.4f}" for size in paper)
    objects = [
        "<< /Type /Catalog /Pages 2 0 R /ViewerPreferences << /PrintScaling /None >> >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 {width} {height}] /Contents 4 0 R /Resources {_FONTS} >>",
        f"<< /Length {len(content)} >>\nstream\n{content}\nendstream",
    ]
    text, index = "%PDF-1.6\n", "0000000000 65535 f \n"
    for number, body in enumerate(objects, start=1):
        index += f"{len(text):010} 00000 n \n"
        text += f"{number} 0 obj\n{body}\nendobj\n"
    count = len(objects) + 1
    return f"{text}xref\n0 {count}\n{index}trailer\n<< /Size {count} /Root 1 0 R >>\nstartxref\n{len(text)}\n%%EOF\n"
