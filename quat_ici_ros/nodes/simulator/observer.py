"""The node with which `quat-ici sim` follows its simulation. No estimator depends on it."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter

from ... import msg
from ...calibration.online.gathering import CorrectionLog
from ...core.arrays import Floats
from ...core.network import ONBOARD, Network
from ...core.swarm import Swarm
from ...core.tables import PoseTable
from ...core.values import Status
from ...vehicle.estimator import vehicle_names
from ..transport import topics, wire
from ..transport.diagnostics import Health
from ..transport.monitor import Monitor
from ..transport.polling import Poller
from ..transport.twist import pose_row, pose_table

Rows = deque[tuple[int, Floats]]


class Observer(Node):
    def __init__(self, swarm: Swarm, most_rows: int | None, onboard: bool = False) -> None:
        """It keeps each estimator's newest `most_rows` closed epochs, or all of them."""
        super().__init__("sim_observer")
        self._swarm = swarm
        self._rows: dict[str, dict[str, Rows]] = {
            name: {camera: deque(maxlen=most_rows) for camera in swarm.cameras} for name in swarm.tracked
        }
        self.monitor = Monitor(self, swarm.scopes, self._on_health)
        self.corrections = {name: CorrectionLog() for name in swarm.tracked}
        self.state = msg.Simulation()
        self.create_subscription(msg.Simulation, topics.SIMULATION, self._on_state, topics.LATCHED_QOS)
        poller = Poller.apart("sim_recorder")
        self.poll = poller.poll
        for name, network in swarm.tracked.items():
            for camera, rows in self._rows[name].items():
                topic = topics.epoch_odometry(network.scope(camera))
                poller.subscribe(Odometry, topic, topics.EPOCH_QOS, partial(self._on_epoch, rows))
        self._vehicles: dict[str, Rows] = {}
        for name in vehicle_names(swarm) if onboard else ():
            rows = self._vehicles[name] = deque(maxlen=most_rows)
            poller.subscribe(Odometry, topics.epoch_odometry(name), topics.EPOCH_QOS, partial(self._on_epoch, rows))
        self._setter = self.create_client(SetParameters, "simulator/set_parameters")

    @property
    def flying(self) -> bool:
        return bool(self.state.phase != msg.Simulation.WAITING)

    @property
    def finished(self) -> bool:
        return bool(self.state.phase == msg.Simulation.FINISHED)

    def has_last_epoch(self, period_ns: int) -> bool:
        """Whether every camera that tracks has sent the flight's last epoch."""
        last_ns = self.state.end_ns - self.state.end_ns % period_ns + self.state.shift_ns
        reports = self.monitor.reports()

        def is_done(network: Network, camera: str) -> bool:
            has_sent = any((rows := self._rows[n][camera]) and rows[-1][0] >= last_ns for n in network.target.names)
            return has_sent or bool((health := reports[network.scope(camera)].health) and not health.position_sigma_m)

        networks = self._swarm.networks.values()
        return self.finished and all(is_done(each, camera) for each in networks for camera in self._swarm.cameras)

    def simulators(self) -> int:
        return int(self.count_publishers(topics.SIMULATION))

    def set_link_rate(self, rate: float) -> None:
        parameter = Parameter("link_rate", value=rate).to_parameter_msg()
        self._setter.call_async(SetParameters.Request(parameters=[parameter]))

    def estimates(
        self, target: str, newest: int | None = None, spans: list[tuple[int, int]] | None = None
    ) -> dict[str, PoseTable]:
        """Each camera's closed epochs on the flight's own clock: the `newest` few, or those that end in `spans`."""
        return {name: self._table(kept, newest, spans) for name, kept in self._rows[target].items()}

    def onboard(self, target: str, spans: list[tuple[int, int]]) -> tuple[PoseTable, Status | None] | None:
        """The same of the vehicle's node, if it has one."""
        if target not in self._vehicles:
            return None
        report = self.monitor.reports().get(self._swarm.networks[target].scope(ONBOARD))
        status = report.health.status if report and report.health else None
        return self._table(self._vehicles[target], None, spans), status

    def _table(self, kept: Rows, newest: int | None, spans: list[tuple[int, int]] | None) -> PoseTable:
        rows = [kept[index] for index in range(-min(newest, len(kept)), 0)] if newest else kept
        stamps = np.array([stamp_ns - self.state.shift_ns for stamp_ns, _ in rows], dtype=np.int64)
        stamps, first = np.unique(stamps, return_index=True)
        if spans is not None:
            inside = np.any([(stamps > start_ns) & (stamps <= end_ns) for start_ns, end_ns in spans], axis=0)
            stamps, first = stamps[inside], first[inside]
        values = [row for _, row in rows]
        return pose_table(stamps, [values[index] for index in first])

    def _on_health(self, health: Health) -> None:
        name = health.target or next(iter(self._rows))
        if rows := self._rows.get(name, {}).get(health.camera):
            self.corrections[name].add(rows[-1][0] - self.state.shift_ns, health.camera, health.status.corrections)

    def _on_state(self, state: Any) -> None:
        self.state = state

    def _on_epoch(self, rows: Rows, _: int, data: bytes) -> None:
        try:
            odometry = wire.decode_odometry(data)
        except wire.WireError as error:
            self.get_logger().warning(f"an estimate could not be read: {error}", throttle_duration_sec=10.0)
            return
        rows.append((odometry.stamp_ns, pose_row(odometry)))
