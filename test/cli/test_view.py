"""`quat-ici view` on a result, in a real browser and without ROS, and what the command refuses."""

import base64
import json
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

from quat_ici_ros.cli.main import main
from quat_ici_ros.core.errors import how_to_install
from quat_ici_ros.files.output import read_estimates
from quat_ici_ros.files.recording import write_recording
from quat_ici_ros.reports.view.server import serving
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.scene import simulate
from support.pages import browser_tab, marks, require_browser

WITHOUT_ROS = "import sys; sys.modules['rclpy'] = None; from quat_ici_ros.cli.main import main; sys.exit(main())"
MARKUP = '<img id=x src="/x"> {1 + 1} [a](/b) **c** 漢'
# The canvas's green and red pixels, from a screenshot of it.
COUNT_COLOURS = """async png => {
    const image = await createImageBitmap(new Blob([Uint8Array.from(atob(png), each => each.charCodeAt(0))]));
    const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
    context.drawImage(image, 0, 0);
    const {data} = context.getImageData(0, 0, image.width, image.height), counts = [0, 0];
    for (let i = 0; i < data.length; i += 4) {
        counts[0] += data[i + 1] > data[i] + 50 && data[i + 1] > data[i + 2];
        counts[1] += data[i] > data[i + 1] + 50;
    }
    return counts;
}"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("view")
    write_recording(folder / "flight", *simulate(ring(3), 3, seed=1, false_rate=0.0))
    assert main(["replay", str(folder / "flight"), "--out", str(folder / "out")]) == 0
    finding = {"part": "camera", "name": "cam1", "code": "camera_pose", "message": MARKUP, "cure": f"Set {MARKUP}"}
    (folder / "out" / "findings.json").write_text(json.dumps([finding]))
    return folder / "out"


def test_a_result_plays_in_a_browser_that_asks_for_nothing_outside(result):
    require_browser()
    command = [sys.executable, "-c", WITHOUT_ROS, "view", result, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as view:
        try:
            with browser_tab() as tab:
                line = view.stdout.readline()
                address = re.search(r"http://(127\.0\.0\.1:\d+)", line)
                assert address, line
                tab.goto(address[0])
                tab.wait_for_selector(".qi-headline:has-text('3 tracking')")  # it plays by itself
                tab.get_by_role("checkbox").first.evaluate("box => box.click()")
                _check_playback(tab, read_estimates(result)["cam0"])
                assert tab.errors == []
                assert tab.requests
                assert [
                    url for url in tab.requests if not re.match(rf"data:|(blob:)?(http|ws)://{address[1]}", url)
                ] == []
        finally:
            view.terminate()
        assert (view.stdout.read(), view.wait()) == ("", 0)


def _check_playback(tab, poses):
    tab.wait_for_function("() => !document.querySelector('input[type=checkbox]').checked", polling=50)
    time = tab.locator("input[inputmode]").first
    time.fill("2")
    time.press("Enter")
    tab.wait_for_selector(".qi-headline:has-text('at 2.00 s')")
    row = poses.stamps_ns.tolist().index(poses.stamps_ns[-1] - 950_000_000)
    tab.wait_for_selector(f".qi-targets:has-text('{' '.join(f'{x:.2f}' for x in poses.positions[row])}')")

    image = tab.locator(".qi-image").evaluate("svg => svg.outerHTML")
    apart_px = np.linalg.norm(marks(image, "detection")[:, None] - marks(image, "predicted"), axis=2).min(axis=1)
    assert len(apart_px) >= 3
    assert apart_px.max() < 5
    assert tab.locator(".qi-finding p").all_inner_texts()[:2] == [MARKUP, f"Set {MARKUP}"]
    assert tab.locator("#x, .tabler-icon-share").count() == 0
    assert tab.locator(".tabler-icon-adjustments").count() == 1  # the share button would be beside this one

    tab.add_style_tag(content=".mantine-Notification-root { display: none }")  # it warns of WebGL on the CPU
    picture = tab.screenshot(clip={"x": 340, "y": 0, "width": 290, "height": 560})
    green, red = tab.evaluate(COUNT_COLOURS, base64.b64encode(picture).decode())
    assert green > 100  # cameras that track, and their rays
    assert red > 20  # the camera that the finding names


def test_a_client_cannot_ask_for_a_public_address(monkeypatch):
    viser = pytest.importorskip("viser")
    monkeypatch.setattr(viser._viser, "ViserTunnel", lambda *_, **__: pytest.fail("a tunnel was opened"))
    with serving("localhost", 0) as server:
        assert server.get_host() == "127.0.0.1"
        assert server.request_share_url() is None


def refusal(capsys, *arguments):
    assert main(["view", *map(str, arguments)]) == 2
    return capsys.readouterr().err


def test_a_busy_port_is_refused(result, capsys):
    pytest.importorskip("viser")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} of 127.0.0.1 is in use" in refusal(capsys, result, "--port", port)


def test_bad_arguments_are_refused(result, capsys):
    pytest.importorskip("viser")
    network = result.parent / "flight" / "network.yaml"
    assert "no such file or folder" in refusal(capsys, result / "gone")
    assert "cannot listen on 'a..b'" in refusal(capsys, result, "--host", "a..b")
    assert "--namespace is for a running network" in refusal(capsys, result, "--namespace", "lab")
    assert "are for a result's folder" in refusal(capsys, network, "--recording", network.parent)
    assert "report.html" in refusal(capsys, result / "report.html")


def test_without_viser_it_says_how_to_install_it(result, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "viser", None)
    assert how_to_install("viser") in refusal(capsys, result)
