import json
import os
import re
import subprocess

import numpy as np
import pytest

from quat_ici_ros.core.lens import Lens
from quat_ici_ros.reports.frustum import frustum_corners
from quat_ici_ros.reports.page import Page, Plot, Scene, quantity
from quat_ici_ros.reports.page.thinning import scatter, strokes
from support.pages import chromium, figures, parse, pieces, series, tables, text_of

MARKUP = '"><script>x</script>&'
UPRIGHT = (0.0, 0.0, 0.0, 1.0)


def drawn(figure):
    page = Page("page")
    page.figures(figure)
    return figures(parse(page.html()))[figure.title]


def full_page(text):
    page = Page(text, text)
    for add in (page.heading, page.paragraph, page.warning, page.code):
        add(text)
    page.tiles({text: text})
    page.table([text, "number"], [[text, 1.23456], ["none", None]], flagged={0})
    page.figures(
        Plot(text, text, text, caption=text).line([0, 1], [0, 1], text, text),
        Plot("bars").bars([text], [1.0], text),
        Scene(text, caption=text).path(np.eye(3), text, text).camera(text, (0, 0, 2), UPRIGHT, colour=text, label=text),
    )
    return page.html()


def test_text_stays_text_everywhere():
    plain, marked = parse(full_page("plain")), parse(full_page(MARKUP))
    assert [(e.tag, sorted(e.attrib)) for e in marked.iter()] == [(e.tag, sorted(e.attrib)) for e in plain.iter()]
    assert text_of(marked.find("body/h1")) == MARKUP
    assert [row["number"] for row in tables(marked)[0].values()] == ["1.23", "–"]


def test_a_page_loads_nothing_and_is_the_same_every_time():
    html = full_page("plain")
    assert html == full_page("plain")
    assert "default-src 'none'" in html
    assert not re.search(r"src=|href=|url\(|@import|https?:", html)


def test_a_name_that_is_not_utf8_can_be_written(tmp_path):
    Page(os.fsdecode(b"flight\xff")).write(tmp_path / "page.html")
    assert "flight?" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("log", [False, True])
def test_points_land_where_the_ticks_say(log):
    x, y = [0.05, 0.2, 0.4, 8.0], [300.0, 20.0, 45.0, 7.0]
    [[line]] = series(drawn(Plot("p", log_x=log, log_y=log).line(x, y)), "line")
    np.testing.assert_allclose(line, np.c_[x, y], rtol=0.02)


def test_a_long_line_is_thinned_but_keeps_its_spike_and_its_gap():
    x = np.arange(500_000) / 100
    y = np.sin(x)
    y[123_457], y[300_000:310_000] = 9.0, np.nan
    [(before, after)] = series(drawn(Plot("p").line(x, y)), "line")
    assert len(before) + len(after) <= 1200
    assert before[before[:, 1].argmax()] == pytest.approx((1234.57, 9.0), rel=0.01)
    assert (before[-1, 0], after[0, 0]) == pytest.approx((3000, 3100), abs=1)


@pytest.mark.parametrize("seed", range(12))
def test_thinning_keeps_to_its_budget_and_keeps_every_extreme(seed):
    random = np.random.default_rng(seed)
    points = random.standard_cauchy((random.integers(100, 20_000), 2 + seed % 2))
    points[random.random(len(points)) < [0, 0.001, 0.5][seed % 3]] = np.nan
    kept = np.concatenate(strokes(points, 80))
    assert len(kept) <= 80
    np.testing.assert_array_equal([kept.min(0), kept.max(0)], [np.nanmin(points, 0), np.nanmax(points, 0)])


def test_a_thinned_scatter_keeps_a_lone_outlier():
    points = np.random.default_rng(0).normal(100, 5, (50_000, 2))
    points[31_234] = 400, 20
    kept = scatter(points, 500)
    assert len(kept) <= 500
    assert [400, 20] in kept.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "y", [[], [1], [0, 0], [np.nan, np.inf], [-1, 1], [1e308, -1e308], [1e-320, 0], [1e9, 1e9 + 1e-6], [5, 5.0001]]
)
def test_awkward_values_give_a_valid_figure(y, log):
    x = np.arange(len(y))
    plot = Plot("p", log_y=log).line(x, y, markers=True).band(x, 0, y).level(np.nan).spans(x, y)
    html = plot.html(500) + Plot("b", log_y=log).bars([str(i) for i in x], y).html(500)
    assert not re.search(r"nan|inf", html)


def test_bars_are_as_tall_as_their_values_and_stand_side_by_side():
    figure = drawn(Plot("p").bars(["a", "b"], [1, 3], "before").bars(["b"], [2], "after"))
    a, b, beside = ({key: float(value) for key, value in bar.items()} for bar in figure.iter("rect"))
    assert (b["height"] / a["height"], beside["height"] / a["height"]) == pytest.approx((3, 2), rel=0.01)
    assert a["x"] + a["width"] < b["x"] < b["x"] + b["width"] < beside["x"]


def test_series_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="3 x values"):
        Plot("p").line([1, 2, 3], [1, 2])


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.0031, "m", "3.10 mm"),
        (0.27, "m", "0.270 m"),
        (1271.4, "m", "1,271 m"),
        (99.96, "", "100"),
        (0.25, "°", "0.250°"),
        (0.0, "px", "0 px"),
        (float("nan"), "m", "–"),
    ],
)
def test_quantity(value, unit, text):
    assert quantity(value, unit) == text


def test_a_scene_is_upright_and_not_mirrored():
    scene = Scene("s")
    for axis in np.eye(3):
        scene.path([np.zeros(3), axis])
    lines = [pieces(path)[0] for path in drawn(scene).iter("path") if path.get("class") == "line"]
    x, y, z = ((end - start) * (1, -1) for start, end in lines)  # a page's y runs down
    assert z[1] > 5 * abs(z[0])
    assert x[0] * y[1] - x[1] * y[0] > 0


def test_frustum_corners_are_the_image_corners():
    lens = Lens("plumb_bob", 640, 480, 500.0, 510.0, 300.0, 250.0)
    corners = [(-0.5, -0.5), (639.5, -0.5), (639.5, 479.5), (-0.5, 479.5)]
    np.testing.assert_allclose(lens.project(frustum_corners(lens)), corners, atol=1e-9)
    assert (frustum_corners(Lens("equidistant", 1000, 1000, 250.0, 250.0, 500.0, 500.0))[:, 2] > 0.2).all()


def test_a_browser_turns_the_scene_and_resets_it_to_the_view_drawn_here(tmp_path):
    browser = chromium()
    page = Page("page")
    page.figures(Scene("s").path(np.random.default_rng(0).random((9, 3))).camera("cam", (0, 0, 2), UPRIGHT))
    driver = """
        const svg = document.querySelector("svg.scene"), seen = [];
        const look = () => seen.push(svg.querySelector(".line").getAttribute("d"));
        look();
        svg.dispatchEvent(new PointerEvent("pointermove", {buttons: 1, movementX: 60}));
        look();
        svg.dispatchEvent(new MouseEvent("dblclick"));
        look();
        document.title = JSON.stringify(seen);
    """
    # The page's own policy stays in force for its own script: only the driver is let in beside it.
    html = page.html().replace("script-src ", "script-src 'nonce-test' ")
    (tmp_path / "page.html").write_text(html.replace("</body>", f'<script nonce="test">{driver}</script></body>'))
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, "--headless", "--no-sandbox", *offline, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = subprocess.run([*command, (tmp_path / "page.html").as_uri()], capture_output=True, check=True, timeout=120)
    outlines = json.loads(re.search("<title>(.*?)</title>", dom.stdout.decode())[1])
    first, turned, reset = (pieces({"d": outline})[0] for outline in outlines)
    assert np.abs(turned - first).max() > 10
    np.testing.assert_allclose(reset, first, atol=0.11)
