"""Self-contained HTML pages with SVG figures, for the flight report, the study and calibration.

    page = Page("A flight", "8 cameras, 80 s")
    page.table(["Camera", "Error"], [["cam0", quantity(0.0031, "m")]])
    page.figures(Plot("Error", "time (s)", "metres", log_y=True).line(seconds, errors, "cam0"))
    page.write(path)

Every string is escaped, a page loads nothing, and the same calls give the same bytes. The figures are drawn here
because importing a plotting library takes longer than a replay can spare for its whole report.
"""

from .document import Page
from .plot import Plot
from .scene import Scene
from .text import BLUE, GREEN, GREY, INK, ORANGE, RED, colour_of, counted, quantity

__all__ = ["BLUE", "GREEN", "GREY", "INK", "ORANGE", "RED", "Page", "Plot", "Scene", "colour_of", "counted", "quantity"]
