"""`quat-ici tag`: writes a printable tag at its true size, and prints its lines for the network file."""

import argparse
import os
from pathlib import Path

from ..core.errors import InputError, notice, printable
from ..detection.families import FAMILIES
from ..detection.libraries import open_library
from ..files.images.printing import PAPERS, fits, own_paper, tag_pdf
from ..files.network.template import tag_line
from ..files.output import write_atomically
from .terminal.options import add_tag_options, checked_tag, number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tag", type=number(int, 0), metavar="ID", help="the tag's id")
    add_tag_options(parser)
    parser.add_argument("--paper", choices=PAPERS, default="a4", help="default: a4")
    parser.add_argument("--out", type=Path, metavar="FILE", help="a PDF file (default: tag_<ID>.pdf)")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    tag_id, size, family = checked_tag(args)
    out = args.out or Path(f"tag_{tag_id}.pdf")
    if out.suffix.lower() != ".pdf":
        raise InputError(f"{out}: a tag is written as PDF, which keeps its size. End the name in .pdf.")
    if os.path.lexists(out) and not args.force:
        raise InputError(f"{out}: it exists already. Choose another --out, or add --force to replace it.")
    white, cell_mm = open_library(family, [tag_id]).pattern(tag_id), 1000 * size / FAMILIES[family].cells
    paper = PAPERS[args.paper]
    if not fits(white, cell_mm, paper):
        paper = own_paper(white, cell_mm)
        notice(
            f"It does not fit on {args.paper}, so its page is {paper[0]:.0f} by {paper[1]:.0f} mm. Do not shrink it."
        )
    square = "inner white" if FAMILIES[family].is_white_inside else "black"
    check = f"Print at 100 %: the {square} square must be {1000 * size:g} mm wide."
    caption = [f"{family}, id {tag_id}. x is to the right, y up, z out of the page.", check]
    write_atomically(out, tag_pdf(white, cell_mm, paper, caption))
    print(printable(f"# Wrote {out}. {check}"))
    print(f"# Keep {cell_mm:.0f} mm of white round it, and keep it flat. In the network file, under the target:")
    print(f"  tags:\n    {tag_line(tag_id, size, family)}")
    return 0
