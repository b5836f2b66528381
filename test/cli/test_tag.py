"""`quat-ici tag`: what a PDF reader makes of its page is measured and detected."""

import shutil
import subprocess

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.detection.finder import Finder
from quat_ici_ros.detection.picture import Picture
from quat_ici_ros.files.network.reader import read_swarm
from support.pictures import cv2

PIXELS_PER_MM = 2


@pytest.mark.parametrize(
    ("options", "size_mm", "page_mm"),
    [
        (["7"], 150, (210, 297)),
        (["31", "--family", "DICT_4X4_50", "--size", "0.08", "--paper", "letter"], 80, (215.9, 279.4)),
        (["2", "--size", "0.3"], 300, (385, 425)),
    ],
)
def test_the_page_shows_the_upright_tag_at_its_size(tmp_path, capsys, options, size_mm, page_mm):
    assert main(["tag", *options, "--out", str(tmp_path / "tag.pdf")]) == 0
    (tmp_path / "network.yaml").write_text(
        "cameras: {cam0: {camera_info_topic: info, detections: {type: image}}}\n"
        f"target:\n  name: board\n  motion: constant_velocity\n{capsys.readouterr().out}"
    )
    swarm = read_swarm(tmp_path / "network.yaml", poses_required=False)
    assert swarm.pooled.target.tags[int(options[0])].size == size_mm / 1000
    if not shutil.which("pdftoppm"):
        pytest.skip("needs pdftoppm, of poppler-utils, to draw the page")
    command = ["pdftoppm", "-gray", "-singlefile", "-r", str(25.4 * PIXELS_PER_MM), "tag.pdf", "page"]
    assert subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stderr == b""
    page = cv2.imread(str(tmp_path / "page.pgm"), cv2.IMREAD_GRAYSCALE)
    assert np.array(page.shape[::-1]) / PIXELS_PER_MM == pytest.approx(page_mm, abs=0.6)
    corners_mm = (Finder(swarm, "cam0").find(Picture(page))[1] + 0.5) / PIXELS_PER_MM
    upright = np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)])
    assert corners_mm == pytest.approx((page_mm + size_mm * upright) / 2, abs=0.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [(["587"], "from 0 to 586"), (["0", "--out", "tag.png"], ".pdf"), (["0", "--out", "mine.pdf"], "--force")],
)
def test_refusals(tmp_path, monkeypatch, capsys, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.pdf").write_text("mine")
    assert main(["tag", *options]) == 2
    assert words in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
