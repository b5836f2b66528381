"""What a simulation over DDS came to, as the same results that a replay gives. Nothing here imports ROS."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...core.findings import Finding
from ...core.tables import Recording
from ...evaluation.robots import robot_errors
from ...reports.results import Results
from ...reports.view.record import Origin
from ...simulation.links import Links
from ...simulation.runner import Run
from ...simulation.swarm_runner import labelled
from .flight import Flight

if TYPE_CHECKING:
    from .observer import Observer

SCORED_S = 300  # unless its result is written, a flight without end keeps only this much


@dataclass(frozen=True)
class Outcome:
    flight: Flight
    runs: dict[str, Run]  # by the names that poses are published under
    finished: bool
    mistimed: list[Finding]  # what the nodes found wrong with the timing at any moment, which no recording shows
    links: Links | None  # None if their rate was changed in flight

    @property
    def pose_spans(self) -> list[tuple[int, int]]:
        """The first and last stamps of each estimator that gave a pose."""
        columns = [table.stamps_ns for run in self.runs.values() for table in run.estimates.values()]
        return [(int(stamps_ns[0]), int(stamps_ns[-1])) for stamps_ns in columns if len(stamps_ns)]

    def results(self, origin: Origin, with_recording: bool) -> Results:
        """Of a flight that finished or gave a pose. Unless it is asked for, a recording that takes long is left out."""
        flight, spans = self.flight, self.pose_spans
        first_ns = min((first for first, _ in spans), default=flight.spans[0][0])
        last_ns = flight.spans[-1][1] if self.finished else max(last for _, last in spans)
        has_robots = any(camera.robot for camera in flight.swarm.cameras.values())
        is_quick = not flight.endless or (has_robots and last_ns <= SCORED_S * 1e9)
        is_quick &= not flight.has_images  # which take about as long to search again as they did to fly
        recording = flight.recording(last_ns) if with_recording or is_quick else None
        log = max((run.corrections for run in self.runs.values()), key=lambda each: len(each.cameras))
        robots = robot_errors(recording.robot_poses, flight.robot_truths(recording), log) if recording else {}
        truths = flight.truths(first_ns, last_ns)
        return Results(flight.swarm, recording, self.runs, truths, mistimed=self.mistimed, robots=robots, origin=origin)


def observed_runs(observer: "Observer", flight: Flight) -> dict[str, Run]:
    reports, runs = observer.monitor.reports(), {}
    for network in flight.swarm.networks.values():
        healths = {camera: reports[network.scope(camera)].health for camera in network.cameras}
        statuses = {camera: health.status for camera, health in healths.items() if health}
        for name in network.target.names:
            estimates, onboard = observer.estimates(name, spans=flight.spans), observer.onboard(name, flight.spans)
            runs[name] = Run(estimates, statuses, observer.corrections[name], onboard)
    return runs


def recordings_by_name(results: Results) -> dict[str, Recording]:
    """For the report. The nodes keep their labels to themselves, and a look-alike would get another number here."""
    swarm, recording = results.swarm, results.recording
    assert recording is not None
    named = labelled(recording) if any(not each.target.count for each in swarm.networks.values()) else {}
    return {name: recording.part(name) if each.target.count else named[name] for name, each in swarm.tracked.items()}
