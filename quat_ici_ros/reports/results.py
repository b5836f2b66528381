"""What `replay` and `sim` come to, and the folder that they leave: each target's poses, and one of every other file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ..calibration.online.gathering import CorrectionLog, gathered
from ..core.corrections import Corrections
from ..core.findings import Finding
from ..core.network import ONBOARD
from ..core.swarm import Swarm, SwarmRecording
from ..core.tables import PoseTable, Recording
from ..core.values import Status
from ..evaluation.identity import truth_of
from ..evaluation.robots import RobotError
from ..files.network.learnt import write_learnt_network
from ..files.output import folder_of, write_estimates, write_findings
from ..simulation.runner import Run
from ..swarm.corrections import best_informed
from ..swarm.findings import swarm_findings, target_findings
from .flight import add_flight, subtitle, write_report
from .flight.facts import Flight
from .flight.overview import overview
from .view.record import Origin, write_record


@dataclass(frozen=True)
class Results:
    swarm: Swarm
    recording: SwarmRecording | None
    runs: Mapping[str, Run]  # these two are by the names that poses are published under
    true_poses: Mapping[str, PoseTable]
    known: Sequence[Finding] = ()  # these two as for `flight_findings`
    mistimed: Sequence[Finding] = ()
    robots: Mapping[str, RobotError] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)

    @cached_property
    def shown(self) -> list[str]:
        """Every name but the numbers of look-alikes that were never used."""
        return [name for name, each in self.swarm.tracked.items() if not each.target.count or self._has_poses(name)]

    @cached_property
    def truths(self) -> dict[str, PoseTable | None]:
        return {name: truth_of(self.swarm, name, self.runs[name].estimates, self.true_poses) for name in self.shown}

    @cached_property
    def statuses(self) -> dict[str, Mapping[str, Status]]:
        """This and the next two are by the network file's name for each target."""
        return {name: self.runs[each.target.names[0]].statuses for name, each in self.swarm.networks.items()}

    @cached_property
    def learnt(self) -> dict[str, Corrections]:
        return {name: gathered(each.corrections for each in own.values()) for name, own in self.statuses.items()}

    @cached_property
    def findings_by_target(self) -> dict[str, list[Finding]]:
        return {
            name: target_findings(
                network,
                self.recording,
                self.statuses[name],
                any(map(self._has_poses, network.target.names)),
                self.known,
                self.mistimed,
            )
            for name, network in self.swarm.networks.items()
        }

    @cached_property
    def findings(self) -> list[Finding]:
        return swarm_findings(self.swarm, self.findings_by_target)

    def write(self, stage: Path, out: Path, source: Path, recordings: Mapping[str, Recording]) -> bool:
        """Into the stage of the folder `out`. `recordings` hold each name's detections, for the report.

        Says whether the network file `source` could be written with the corrections.
        """
        for name in self.shown:
            run = self.runs[name]
            onboard = {ONBOARD: run.onboard[0]} if run.onboard else {}
            write_estimates(folder_of(stage, self.swarm.tracked[name]), run.estimates | onboard)
        write_findings(stage, self.findings)
        self._write_report(stage / "report.html", recordings)
        write_record(stage, out, self.swarm, self.recording, self.origin, self._log(), list(self.statuses.values()))
        return write_learnt_network(stage, out, source, self.swarm, self.learnt, self.findings_by_target)

    def _write_report(self, path: Path, recordings: Mapping[str, Recording]) -> None:
        runs, truths = self.runs, self.truths
        if not self.swarm.is_named:
            ((name, run),) = runs.items()
            seen = recordings[name], run.estimates, truths[name], run.statuses
            write_report(path, *seen, self.findings, run.corrections, self.robots)
            return
        flights = {n: Flight(recordings[n], runs[n].estimates, truths[n], runs[n].statuses) for n in self.shown}
        page = overview("Flight report", self.swarm, flights, self.findings)
        for index, (name, flight) in enumerate(flights.items()):
            page.part(name, subtitle(flight))
            add_flight(page, flight, self.findings, runs[name].corrections, None if index else self.robots)
        page.write(path)

    def _log(self) -> CorrectionLog:
        """That of the target which knows the cameras best."""
        best = best_informed(self.learnt.values()).cameras
        kind = max(self.learnt, key=lambda name: sum(best[n] == each for n, each in self.learnt[name].cameras.items()))
        logs = [self.runs[name].corrections for name in self.swarm.networks[kind].target.names]
        return max(logs, key=lambda log: sum(map(len, log.cameras.values())))

    def _has_poses(self, name: str) -> bool:
        return any(len(table.stamps_ns) for table in self.runs[name].estimates.values())
