"""Reads a page back as a tree, to check what it says and where it draws."""

import re
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.builder = TreeBuilder()

    def handle_starttag(self, tag, attributes):
        self.builder.start(tag, dict(attributes))
        if tag == "meta":
            self.builder.end(tag)

    def handle_endtag(self, tag):
        assert self.builder.end(tag).tag == tag

    def handle_data(self, data):
        self.builder.data(data)


def parse(html):
    parser = _Parser()
    parser.feed(html)
    return parser.builder.close()


def text_of(element):
    return "".join(element.itertext())


def figures(root):
    return {text_of(figure.find("header/h3")): figure for figure in root.iter("figure")}


def tables(root):
    """Each table as {first cell: {header: cell}}."""
    found = []
    for table in root.iter("table"):
        headers, *rows = ([text_of(cell) for cell in row] for row in table.iter("tr"))
        found.append({row[0]: dict(zip(headers, row, strict=True)) for row in rows})
    return found


def pieces(path):
    """The polylines of an SVG path, in pixels."""
    parts = re.sub("h0|z", "", path.get("d")).split("M")[1:]
    return [np.array(part.split(), dtype=float).reshape(-1, 2) for part in parts]


def series(figure, shape):
    """Each series of that shape as polylines in data units, read off the tick labels as a person would."""
    svg = figure.find("svg")
    ticks = [text for text in svg.findall("text") if re.fullmatch(r"−?[\d.e+-]+", text.text or "")]
    grid = svg.find("path").get("d")
    lines = re.findall(r"M([-\d.]+) 0V", grid), re.findall(r"M0 ([-\d.]+)H", grid)
    fits = []
    for places, side in zip(lines, (None, "end"), strict=True):
        values = np.array([float(text.text.replace("−", "-")) for text in ticks if text.get("class") == side])
        pixels = np.array(places, dtype=float)
        log = np.abs(np.polyval(np.polyfit(values, pixels, 1), values) - pixels).max() > 0.5
        fits.append((np.polyfit(pixels, np.log10(values) if log else values, 1), log))

    def in_units(piece):
        columns = [(np.polyval(fit, column), log) for column, (fit, log) in zip(piece.T, fits, strict=True)]
        return np.column_stack([10**column if log else column for column, log in columns])

    return [[in_units(piece) for piece in pieces(group[0])] for group in svg.iter("g") if group.get("class") == shape]
