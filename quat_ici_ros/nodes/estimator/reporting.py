"""A node's health, target by target: measured for the diagnostics, and told in the log."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...core.findings import Finding
from ...core.state import POSITION_ERROR
from ...core.swarm import Swarm
from ...core.values import Estimate, TrackState
from ...diagnosis.inputs import TopicFault
from ..transport.diagnostics import Health
from .health import WINDOW_NS, HealthLogger, HealthMeter, Reading
from .scheduler import EpochScheduler


class HealthReporter:
    def __init__(self, logger: Any, swarm: Swarm, camera: str, scheduler: EpochScheduler) -> None:
        self._swarm, self._scheduler, told = swarm, scheduler, dict[object, float]()
        self._meters = {name: HealthMeter(each, each.listener(camera)) for name, each in swarm.networks.items()}
        self._loggers = {
            name: HealthLogger(logger, name if swarm.is_named else "the target", told) for name in swarm.networks
        }

    def note_states(self, now_s: float) -> None:
        for name, member in self._scheduler.estimator.named.items():
            self._loggers[name].note_state(member.state, now_s)

    def measure(
        self,
        clock_ns: int,
        stall_s: float,
        faults: Mapping[str, TopicFault],
        imu_faults: Mapping[str, TopicFault],
        newest: Mapping[str, Estimate | None],
        image_findings: Sequence[Finding] = (),
    ) -> list[Health]:
        """`faults` are by input, `imu_faults` by target, and `newest` by the names that poses are published under."""
        estimator, healths = self._scheduler.estimator, []
        published = estimator.published()
        for name, status in estimator.status().items():
            own = {"imu": imu_faults[name], **faults} if name in imu_faults else faults
            reading = Reading(clock_ns, status, estimator.sightings.get(name, 0), stall_s, image_findings)
            health = self._meters[name].measure(reading, self._scheduler.lags(name, clock_ns, WINDOW_NS), own)
            shown = [newest[each] for each in self._swarm.networks[name].target.names if each in published]
            variances = [float(each.pose_covariance[POSITION_ERROR, POSITION_ERROR].trace()) for each in shown if each]
            if variances and status.state is TrackState.TRACKING:
                health = replace(health, position_sigma_m=math.sqrt(max(variances)))
            healths.append(health)
        return healths

    def log(self, healths: Sequence[Health], now_s: float) -> None:
        for logger, health in zip(self._loggers.values(), healths, strict=True):
            logger.note(health, now_s)
