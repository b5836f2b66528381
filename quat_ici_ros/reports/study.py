"""The study's page: its tables, and each kind of figure that the paper has."""

from pathlib import Path

import numpy as np
from scipy.special import chdtri

from ..core import rotations
from ..core.arrays import Flags, Floats
from ..core.state import POSITION
from ..evaluation.study.plan import Case, Plan
from ..evaluation.study.results import Results, over_bound
from ..evaluation.study.trial import Flight, fly
from ..filtering.motion import motion_of
from ..simulation.sensors import camera_poses
from . import study_tables
from .page import BLUE, GREEN, GREY, INK, ORANGE, RED, Page, Plot, Scene, colour_of, quantity

COLOURS = {"ici": BLUE, "ici_batch": GREEN, "ci": ORANGE, "central": GREY, "bound": INK}
LOW_RATE, HIGH_RATE = 0.3, 0.6  # the paper's figures are at these; ours at the nearest studied
CONFIDENCE = 0.95  # the usual band of a NEES test
MAX_CAMERA_CURVES = 16  # more cannot be told apart in one plot
QUANTITIES = (("Position", "metres"), ("Orientation", "degrees"))


def write_report(destination: Path, plan: Plan, results: Results, scene_name: str) -> None:
    _Report(plan, results, scene_name).page.write(destination)


def nees_band(runs: int, size: int) -> tuple[float, float]:
    """Where an honest filter's NEES per degree of freedom, averaged over runs, lies with `CONFIDENCE`."""
    low, high = chdtri(runs * size, [(1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2])
    return float(low / (runs * size)), float(high / (runs * size))


class _Report:
    def __init__(self, plan: Plan, results: Results, scene_name: str) -> None:
        self.plan, self.results = plan, results
        self.page = Page("Monte-Carlo study", f"{scene_name}: {study_tables.describe(plan)}")
        self.flights = {path: fly(plan, path, 0) for path in plan.paths}
        self.seconds = np.arange(1, plan.epochs + 1) * plan.network.fusion.period_ns / 1e9
        motion = motion_of(plan.network.target)
        self.size, self.quantities = motion.size, QUANTITIES if motion.oriented else QUANTITIES[:1]
        self.low, self.high = (
            min(plan.link_rates, key=lambda rate: (round(abs(rate - wanted), 9), rate))
            for wanted in (LOW_RATE, HIGH_RATE)
        )
        self.filters = [rule for rule in plan.rules if rule != "bound"]
        self.accuracy()
        self.scenes()
        if self.filters:
            self.tracks()
        self.each_camera()
        if self.filters:
            self.consistency()
        self.all_cases()

    def case(self, path: str, rule: str, rate: float) -> Case:
        return Case(path, rule, 1.0 if rule == "central" else rate)

    def accuracy(self) -> None:
        page, plan = self.page, self.plan
        page.heading("Accuracy")
        page.paragraph(
            "RMSE is taken over runs just after each update, then averaged over epochs and cameras. The bound is the "
            "error of a filter with every detection that could have reached a camera over the links that were up."
        )
        if plan.network.target.motion != "imu":
            page.warning(
                "This target has no IMU. The bound takes its acceleration for white noise, but these paths are "
                "smooth: a filter can pass the bound here, and NEES need not be 1."
            )
        headers, rows = study_tables.paper_table(plan, self.results)
        if rows:
            page.table(headers, rows)
        if "central" in plan.rules:
            central = {path: self.results[Case(path, "central", 1.0)].figures for path in plan.paths}
            page.tiles(
                {
                    f"Central filter on {path}: {name.lower()}": quantity(figures[part], "m°"[part])
                    for path, figures in central.items()
                    for part, (name, _) in enumerate(self.quantities)
                }
            )
        if rows:
            plots = [self.by_rate(path, part) for part in range(len(self.quantities)) for path in plan.paths]
            if "bound" in plan.rules and set(self.filters) - {"central"}:
                plots += [self.excess(path) for path in plan.paths]
            page.figures(*plots, columns=2)

    def excess(self, path: str) -> Plot:
        plot = Plot(f"Position RMSE over the bound on {path}", "link rate", "per cent", aspect=0.45)
        for rule in self.filters:
            ratios = {f"{rate:g}": over_bound(self.results, Case(path, rule, rate)) for rate in self.plan.link_rates}
            if excesses := {rate: 100 * (ratio[0] - 1) for rate, ratio in ratios.items() if ratio}:
                plot.bars(list(excesses), list(excesses.values()), rule, COLOURS[rule])
        return plot

    def by_rate(self, path: str, part: int) -> Plot:
        name, unit = self.quantities[part]
        rates = self.plan.link_rates
        plot = Plot(f"{name} RMSE on {path}", "link rate", unit, log_y=part == 0, x_ticks=rates, aspect=0.55)
        for rule in reversed(self.plan.rules):
            values = [self.results[self.case(path, rule, rate)].figures[part] for rate in rates]
            if rule == "central":
                plot.level(values[0], rule, COLOURS[rule])
            else:
                plot.line(rates, values, rule, COLOURS[rule], dashed=rule == "bound", markers=True)
        return plot

    def scenes(self) -> None:
        self.page.heading("What the cameras see")
        scenes, plots = [], []
        for path, flight in self.flights.items():
            seen = _sightings(flight)
            counts = seen.sum(axis=1)
            epoch = int(np.argsort(counts, kind="stable")[len(counts) // 2])
            caption = f"At {self.seconds[epoch]:g} s, a typical moment."
            scene = Scene(f"Path {path}", 0.75, caption).path(flight.truth[:, POSITION], "truth", GREY)
            for (name, camera), sees in zip(self.plan.network.cameras.items(), seen[epoch], strict=True):
                stamp_ns = np.array([round(self.seconds[epoch] * 1e9)])
                origins, turns = camera_poses(camera, flight.scene.robot_motion(name, stamp_ns))
                colour, label = (BLUE, "sees it") if sees else (RED, "blind")
                scene.camera(name, origins[0], rotations.from_matrix(turns[0]), camera.lens, colour, label)
                if sees:
                    scene.path([origins[0], flight.truth[epoch, POSITION]], colour=BLUE, dashed=True)
            scenes.append(scene)
            caption = f"Two or more for {np.mean(counts >= 2):.1%} of the flight, none for {np.mean(counts == 0):.1%}."
            limits = 0, seen.shape[1] + 0.3
            plot = Plot(f"Cameras that see {path}", "time (s)", "cameras", y_range=limits, aspect=0.35, caption=caption)
            plots.append(plot.line(self.seconds, counts))
        self.page.figures(*scenes, *plots, columns=2)

    def tracks(self) -> None:
        rule, scenes = self.filters[0], []
        for path, flight in self.flights.items():
            tracks = self.results[self.case(path, rule, self.low)].tracks
            source = "The central filter" if rule == "central" else next(iter(self.plan.network.cameras))
            caption = f"{source}'s estimates in the first {len(tracks)} of the runs."
            scene = Scene(f"Path {path}, {_named(rule, self.low)}", 0.75, caption, max_points=500)
            scene.path(flight.truth[:, POSITION], colour=GREY)
            for track in tracks:
                scene.path(track, "estimates", BLUE)
            scenes.append(scene.path(flight.truth[:, POSITION], "truth", ORANGE))
        self.page.heading("Estimated paths")
        self.page.figures(*scenes, columns=2)

    def each_camera(self) -> None:
        rule = next((rule for rule in self.plan.rules if rule != "central"), "central")
        names = ["central"] if rule == "central" else list(self.plan.network.cameras)
        rates = [1.0] if rule == "central" else list(dict.fromkeys([self.high, self.low]))
        plots = []
        for path in self.plan.paths:
            for part, (name, unit) in enumerate(self.quantities):
                results = [self.results[Case(path, rule, rate)] for rate in rates]
                curves = [result.orientation_rmse_deg if part else result.position_rmse_m for result in results]
                top = 1.05 * float(np.nan_to_num(curves, posinf=0).max())  # one scale for the rates side by side
                for rate, curve in zip(rates, curves, strict=True):
                    title = f"{name} RMSE on {path}, {_named(rule, rate)}"
                    plot = Plot(title, "time (s)", unit, y_range=(0, top or 1), aspect=0.45, max_points=400)
                    plots.append(self.camera_curves(plot, names, curve))
        self.page.heading("Each camera")
        self.page.figures(*plots, columns=2)

    def camera_curves(self, plot: Plot, names: list[str], curves: Floats) -> Plot:
        if len(names) > MAX_CAMERA_CURVES:
            plot.band(self.seconds, curves.min(axis=1), curves.max(axis=1), "best to worst camera", BLUE)
            return plot.line(self.seconds, np.median(curves, axis=1), "median", BLUE)
        for column, name in enumerate(names):
            plot.line(self.seconds, curves[:, column], name, colour_of(column))
        return plot

    def consistency(self) -> None:
        low, high = nees_band(self.plan.runs, self.size)
        self.page.heading("Consistency")
        self.page.paragraph(
            f"NEES per degree of freedom of all {self.size} states, averaged over runs and cameras. An honest filter "
            f"stays near 1; above the band it is overconfident, and below it cautious. The band, {low:.2f} to "
            f"{high:.2f}, is one camera's at one epoch: cameras share errors, so their mean varies nearly as much."
        )
        plots = []
        for rate in dict.fromkeys([self.low, self.high]):
            for path in self.plan.paths:
                plot = Plot(f"NEES on {path}, link rate {rate:g}", "time (s)", "NEES", aspect=0.5, max_points=400)
                plot.band(self.seconds, low, high, f"{CONFIDENCE:.0%} band").level(1.0)
                for rule in reversed(self.filters):
                    nees = self.results[self.case(path, rule, rate)].nees
                    plot.line(self.seconds, nees.mean(axis=1), rule, COLOURS[rule])
                plots.append(plot)
        self.page.figures(*plots, columns=2)

    def all_cases(self) -> None:
        self.page.heading("All cases")
        self.page.paragraph(
            "The last two columns set position RMSE against the bound on the same links: over all runs, and in the run "
            f"where it is worst. A red row has a NEES over {study_tables.OVERCONFIDENT_NEES:g}, or epochs with "
            "no estimate."
        )
        flagged = {
            row
            for row, case in enumerate(study_tables.in_order(self.results))
            if study_tables.is_faulty(self.results, case)
        }
        self.page.table(study_tables.HEADERS, study_tables.rows(self.results), flagged)


def _named(rule: str, rate: float) -> str:
    return rule if rule == "central" else f"{rule} at link rate {rate:g}"


def _sightings(flight: Flight) -> Flags:
    """(epochs, cameras): whether each camera detected the target."""
    period_ns, epochs = flight.recording.network.fusion.period_ns, np.arange(len(flight.truth))
    tables = map(flight.recording.detections.get, flight.recording.network.cameras)
    return np.array([np.isin(epochs, table.stamps_ns // period_ns if table else []) for table in tables]).T
