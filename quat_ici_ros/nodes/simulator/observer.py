"""The node with which `quat-ici sim` follows its simulation. No estimator depends on it."""

from collections import deque
from collections.abc import Iterable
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
from ...core.tables import PoseTable
from ..transport import topics, wire
from ..transport.diagnostics import Health
from ..transport.monitor import Monitor
from ..transport.twist import world_velocity


class Observer(Node):
    def __init__(self, cameras: Iterable[str], most_rows: int | None) -> None:
        """It keeps each camera's newest `most_rows` closed epochs, or all of them."""
        super().__init__("sim_observer")
        self._rows: dict[str, deque[tuple[int, Floats]]] = {name: deque(maxlen=most_rows) for name in cameras}
        self.monitor, self.corrections = Monitor(self, self._rows, self._on_health), CorrectionLog()
        self.state = msg.Simulation()
        self.create_subscription(msg.Simulation, topics.SIMULATION, self._on_state, topics.LATCHED_QOS)
        for name, rows in self._rows.items():
            on_epoch = partial(self._on_epoch, rows)
            self.create_subscription(Odometry, topics.epoch_odometry(name), on_epoch, topics.EPOCH_QOS, raw=True)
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
        return self.finished and all(
            (rows and rows[-1][0] >= last_ns) or ((health := reports[name].health) and not health.position_sigma_m)
            for name, rows in self._rows.items()
        )

    def simulators(self) -> int:
        return int(self.count_publishers(topics.SIMULATION))

    def set_link_rate(self, rate: float) -> None:
        parameter = Parameter("link_rate", value=rate).to_parameter_msg()
        self._setter.call_async(SetParameters.Request(parameters=[parameter]))

    def estimates(self, newest: int | None = None, spans: list[tuple[int, int]] | None = None) -> dict[str, PoseTable]:
        """Each camera's closed epochs on the flight's own clock: the `newest` few, or those that end in `spans`."""
        tables = {}
        for name, kept in self._rows.items():
            rows = [kept[index] for index in range(-min(newest, len(kept)), 0)] if newest else kept
            stamps = np.array([stamp_ns - self.state.shift_ns for stamp_ns, _ in rows], dtype=np.int64)
            stamps, first = np.unique(stamps, return_index=True)
            if spans is not None:
                inside = np.any([(stamps > start_ns) & (stamps <= end_ns) for start_ns, end_ns in spans], axis=0)
                stamps, first = stamps[inside], first[inside]
            values = np.array([row for _, row in rows]).reshape(-1, 46)[first]
            covariances = values[:, 10:].reshape(-1, 6, 6)
            tables[name] = PoseTable(stamps, values[:, :3], values[:, 3:7], covariances, values[:, 7:10])
        return tables

    def _on_health(self, health: Health) -> None:
        if rows := self._rows.get(health.camera):
            self.corrections.add(rows[-1][0] - self.state.shift_ns, health.camera, health.status.corrections)

    def _on_state(self, state: Any) -> None:
        self.state = state

    def _on_epoch(self, rows: deque[tuple[int, Floats]], data: bytes) -> None:
        try:
            odometry = wire.decode_odometry(data)
        except wire.WireError as error:
            self.get_logger().warning(f"an estimate could not be read: {error}", throttle_duration_sec=10.0)
            return
        row = np.concatenate((odometry.pose, world_velocity(odometry), odometry.pose_covariance.ravel()))
        rows.append((odometry.stamp_ns, row))
