"""Every relative link in the manual leads to a file, and to a heading in it."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def without_code_blocks(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them: lower case, no punctuation, hyphens for spaces, and repeats numbered."""
    headings = re.findall(r"^#+ +(.*?) *$", without_code_blocks(page), re.M)
    slugs = Counter(re.sub(r"\]\(.*?\)|[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings)
    return {f"{slug}-{repeat}" if repeat else slug for slug, count in slugs.items() for repeat in range(count)}


def broken_links(page):
    prose = re.sub(r"`[^`]*`", "", without_code_blocks(page))
    for link in re.findall(r"\]\(([^)\s]+)", prose):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (url.fragment and target.suffix == ".md" and url.fragment not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_seen(tmp_path):
    (tmp_path / "other.md").write_text("## 2. The `sim` flag's use\n```sh\n# comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n# Top\n[a](#top-1) [`b`](other.md#2-the-sim-flags-use) [c](https://example.org/x) `[d](code)`\n"
        "[e](#bottom) [f](other.md#comment) ![g](gone.png)\n"
    )
    assert list(broken_links(page)) == ["#bottom", "other.md#comment", "gone.png"]


def test_every_code_of_a_finding_has_its_cure_in_the_manual():
    source = "".join(path.read_text() for path in (ROOT / "quat_ici_ros").rglob("*.py"))
    codes = set(re.findall(r'(?:Finding|cured|Swap)\(\s*"[a-z]+",\s*[^,]+,\s*"(\w+)"', source))
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert len(codes) > 50
    assert {code for code in codes if f"`{code}`" not in page} == set()
