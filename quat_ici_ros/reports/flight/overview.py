"""The top of a page of several targets: all findings, a row for each target, and all their paths."""

from collections.abc import Mapping, Sequence

from ...core.findings import Finding, in_words
from ...core.swarm import Swarm
from ..page import Page, Scene, colour_of, counted, quantity
from .facts import Flight

HEADERS = ("Target", "Estimate of", "Tracked for", "Position RMSE", "Position NEES")


def overview(title: str, swarm: Swarm, flights: Mapping[str, Flight], findings: Sequence[Finding]) -> Page:
    page = Page(f"{title}: {counted(len(flights), 'target')}", ", ".join(swarm.networks))
    page.warning(*in_words(findings))
    rows, scene = [], Scene("The flights and the fixed cameras", aspect=0.44)
    for index, (name, flight) in enumerate(flights.items()):
        score, seconds = flight.scores.get(flight.shown or ""), 0.0
        if flight.shown:
            table = flight.estimates[flight.shown]
            seconds = len(table.stamps_ns) / swarm.fusion.rate_hz
            scene.path(flight.with_gaps(table.stamps_ns, table.positions)[1], name, colour_of(index))
        errors = (quantity(score.rmse_m, "m"), score.nees_position) if score else (None, None)
        rows.append((name, flight.shown, f"{seconds:.1f} s", *errors))
    for name, camera in swarm.cameras.items():
        if not camera.robot:
            scene.camera(name, camera.position, camera.orientation_xyzw, camera.lens)
    named = {finding.name for finding in findings}
    page.table(HEADERS, rows, [index for index, name in enumerate(flights) if name in named])
    page.figures(scene)
    return page
