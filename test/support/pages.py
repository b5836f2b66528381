"""Reads a page back as a tree, to check what it says and where it draws, or opens it in a browser."""

import contextlib
import importlib.util
import re
import shutil
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest

BROWSER_PATIENCE_MS = 180_000  # only a failing test waits this long
BROWSER_FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
]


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


def chromium():
    """Its path. Skips the test without it."""
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("needs Chromium, which is not on the PATH", allow_module_level=True)
    return path


def require_browser():
    """Skips the test unless the page of `quat-ici view` can be served and opened."""
    for module in ("viser", "playwright"):
        if importlib.util.find_spec(module) is None:
            pytest.skip(f"needs the Python package {module}", allow_module_level=True)
    chromium()


@contextlib.contextmanager
def browser_tab():
    """A small one, since WebGL runs on the CPU. It gathers the `requests` that it makes and its scripts' `errors`."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=BROWSER_FLAGS)
        tab = browser.new_page(viewport={"width": 1000, "height": 560})
        tab.set_default_timeout(BROWSER_PATIENCE_MS)
        tab.requests, tab.errors = [], []
        tab.context.on("request", lambda request: tab.requests.append(request.url))
        tab.on("websocket", lambda socket: tab.requests.append(socket.url))
        tab.on("pageerror", lambda error: tab.errors.append(str(error)))
        try:
            yield tab
        finally:
            browser.close()


def marks(html, kind):
    """The pixels of a camera view's `detection` or `predicted` marks. It must not be a close-up."""
    root = parse(f"<div>{html}</div>")
    width = float(root.findall("svg/text")[-1].text.split()[0])
    places = [
        [float(each.get(key)) for key in ("cx", "cy")] for each in root.iter("circle") if each.get("class") == kind
    ]
    return np.reshape(places, (-1, 2)) * width / float(root.find("svg").get("viewbox").split()[2]) - 0.5
