"""The page: its controls, and the loop that redraws it while somebody looks."""

import math
import threading
import time
from dataclasses import replace
from importlib import resources
from typing import TYPE_CHECKING, Any

from ...core.swarm import Swarm
from . import panels
from .camera_view import camera_view
from .gate import Gate
from .moment import Source
from .scene import Options, Scene

if TYPE_CHECKING:
    from viser import ViserServer

PERIOD_S = 0.1  # between pictures
TABLES_PERIOD_S = 0.5  # figures that change faster cannot be read
LATE_S = 0.5
MOST_LINES = 300  # of links or of rays: more would hide all else
SIGMAS = {f"{count} σ": count for count in (1, 3, 10, 30, 100)}
SPEEDS = {f"{speed:g} ×": speed for speed in (0.1, 0.25, 1, 4, 16)}
CROWD_HINTS = {
    "rays": "Of so many, only the chosen camera's and the rejected ones are drawn.",
    "links": "Of so many, only the chosen camera's are drawn.",
}
LAYERS = "rays", "links", "trails"


class Page:
    """All browsers share one: its controls are the same for all, and only the viewpoint is each one's own."""

    def __init__(self, server: "ViserServer", source: Source) -> None:
        self._server, self._source, gui, swarm = server, source, server.gui, source.swarm
        self._gate = Gate(swarm) if swarm else None
        self._names = list(swarm.tracked) if swarm else []
        self._is_live = source.duration_s is None
        self._drawn: object = None  # the controls, at the last picture of a result
        self._tables_s = self._stepped_s = -math.inf
        self._crowds = _crowds(swarm) if swarm else []
        self._scene = Scene(server, source.landmarks, len(swarm.cameras) if swarm else 0)

        gui.main_panel.dock_right()
        gui.main_panel.set_width(360)
        gui.add_html(f"<style>{resources.files(__package__).joinpath('view.css').read_text('utf-8')}</style>")
        self._heartbeat = gui.add_html("")
        with gui.add_folder("Playback", visible=not self._is_live):
            step_s = 1 / swarm.fusion.rate_hz if swarm else 0.05
            self._time: Any = gui.add_slider(
                "Time (s)", 0.0, round(max(source.duration_s or 0.0, step_s), 3), step_s, 0.0
            )
            self._playing: Any = gui.add_checkbox("Play", True)
            self._speed = gui.add_dropdown("Speed", list(SPEEDS), initial_value="1 ×")
        self._time_s = self._shown_s = 0.0  # the second is rounded to the slider's steps
        self._sought_s: float | None = None
        self._time.on_update(self._on_slider)
        with gui.add_folder("What a camera sees"):
            self._camera = gui.add_dropdown("Camera", list(swarm.cameras) if swarm else [""], visible=bool(swarm))
            self._zoom = gui.add_checkbox("Close up", False, visible=bool(swarm))
            self._image = gui.add_html("")
        with gui.add_folder("3-D view"):
            gui.add_html(panels.legend())
            self._sigmas = gui.add_dropdown("Ellipsoids", list(SIGMAS), initial_value="30 σ")
            self._layers = {name: gui.add_checkbox(name.capitalize(), True) for name in LAYERS}
            for name in self._crowds:
                self._layers[name].label = f"Its {name}"
                self._layers[name].hint = CROWD_HINTS[name]
        panel = gui.add_panel()
        with panel.add_tab("Live network" if self._is_live else "Result"):
            self._headline, self._findings, self._tables = (gui.add_html("") for _ in range(3))
        panel.dock_left()
        panel.set_width(330)

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                began_s = time.monotonic()
                self.step(began_s)
                spent_s = time.monotonic() - began_s
                stop.wait(max(PERIOD_S - spent_s, spent_s / 2))  # however large the network, the server gets a turn
        finally:
            self._source.rest()

    def step(self, now_s: float) -> None:
        elapsed_s, self._stepped_s = now_s - self._stepped_s, now_s
        if not self._server.get_clients():
            self._rest()
        elif self._is_live:
            self._draw(now_s, now_s - self._tables_s >= TABLES_PERIOD_S)
            self._heartbeat.content = panels.heartbeat(int(now_s))
        else:
            self._advance(elapsed_s if math.isfinite(elapsed_s) else 0.0)
            inputs: list[Any] = [self._camera, self._zoom, self._sigmas, *self._layers.values()]
            controls = [self._shown_s, *(each.value for each in inputs)]
            if controls != self._drawn:
                self._drawn = controls
                self._draw(now_s, True)

    def _rest(self) -> None:
        """Viser greets the next browser with the last picture, which by then is out of date."""
        self._source.rest()
        if self._is_live and self._heartbeat.content:
            self._scene.clear()
            for part in (self._heartbeat, self._headline, self._findings, self._tables, self._image):
                part.content = ""

    async def _on_slider(self, event: Any) -> None:
        if event.client is not None:  # else it was this program that moved it
            self._sought_s = float(event.target.value)

    def _advance(self, elapsed_s: float) -> None:
        if (sought_s := self._sought_s) is not None:
            self._time_s = self._shown_s = sought_s
            if self._sought_s == sought_s:
                self._sought_s = None
            if self._playing.value:
                self._playing.value = False
                # A step of the playback may still be on its way to the slider, and viser sends only changes.
                self._time.value, self._time.value = sought_s + self._time.step, sought_s
        elif self._playing.value:
            self._time_s += elapsed_s * SPEEDS[self._speed.value]
            if self._time_s > self._time.max:
                self._time_s = 0.0
            self._time.value = self._shown_s = round(self._time_s // self._time.step * self._time.step, 3)

    def _draw(self, now_s: float, with_tables: bool) -> None:
        camera = self._camera.value
        moment = self._source.moment(camera, self._shown_s)
        self._names += [name for name in (*moment.tracks, *moment.missing) if name not in self._names]
        shown = [name for name, box in self._layers.items() if box.value]
        options = Options(shown, SIGMAS[self._sigmas.value], camera, self._crowds)
        title = self._source.title + ("" if self._is_live else f", at {self._shown_s:.2f} s")
        with self._server.atomic():
            self._scene.draw(moment, self._gate, self._names, options)
            self._image.content = camera_view(moment, camera, self._gate, self._zoom.value)
            if self._is_live and (late_s := time.monotonic() - now_s) > LATE_S:
                late = f"This page is {late_s:.1f} s behind the network: the computer that serves it is busy."
                moment = replace(moment, notes=[late, *moment.notes])
            self._headline.content = panels.headline(moment, title)
            if with_tables:
                self._tables_s = now_s
                self._findings.content = panels.findings(moment, self._is_live)
                self._tables.content = panels.targets(moment, self._names) + panels.cameras(moment, self._is_live)


def _crowds(swarm: Swarm) -> list[str]:
    counts = {
        "rays": len(swarm.cameras) * sum(len(each.target.keypoints) for each in swarm.tracked.values()),
        "links": sum(len(each.neighbours) for each in swarm.cameras.values()),
    }
    return [name for name, count in counts.items() if count > MOST_LINES]
