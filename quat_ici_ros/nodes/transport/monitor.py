"""Listens to the estimators' diagnostics, and keeps the newest report of each."""

import os
import re
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.exceptions import InvalidNamespaceException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.validate_namespace import validate_namespace

from . import diagnostics
from .diagnostics import Health

SILENT_AFTER_S = 3.5  # estimators report every second
MAX_CAMERAS = 4096  # bounds the memory that made-up names could take
# Best-effort, so that a watcher on a poor link never makes an estimator resend or wait.
WATCHING_QOS = QoSProfile(depth=300, reliability=ReliabilityPolicy.BEST_EFFORT)


class Report(NamedTuple):
    health: Health | None  # None for a camera that should be there, but was never heard
    age_s: float = 0.0

    @property
    def current(self) -> Health | None:
        """None if the camera is silent."""
        return self.health if self.age_s < SILENT_AFTER_S else None


class Monitor:
    """Ages are on this computer's steady clock, so they hold whatever the network's clocks say."""

    def __init__(
        self, node: Node, expected: Iterable[str] = (), on_health: Callable[[Health], None] | None = None
    ) -> None:
        self._node, self._expected, self._on_health = node, tuple(expected), on_health
        self._newest: dict[str, tuple[Health, float]] = {}
        node.create_subscription(DiagnosticArray, diagnostics.TOPIC, self._on_diagnostics, WATCHING_QOS, raw=True)

    def reports(self) -> dict[str, Report]:
        """By scope: of every camera that is expected, was heard, or is some camera's neighbour."""
        now = time.monotonic()
        neighbours = {health.scope_at(name) for health, _ in self._newest.values() for name in health.link_rates}
        names = [*self._expected, *sorted(neighbours | set(self._newest), key=_natural_order)]
        reports = dict.fromkeys(names, Report(None))
        return reports | {name: Report(health, now - heard) for name, (health, heard) in self._newest.items()}

    def namespaces(self) -> list[str]:
        """Where discovery has found estimators, heard or not."""
        priors = [name for name, types in self._node.get_topic_names_and_types() if "quat_ici_ros/msg/Prior" in types]
        publishers = [found for topic in priors for found in self._node.get_publishers_info_by_topic(topic)]
        return sorted({found.node_namespace for found in publishers if found.node_namespace.startswith("/")})

    def _on_diagnostics(self, data: bytes) -> None:
        for health in diagnostics.decode(data):
            if health.scope in self._newest or len(self._newest) < MAX_CAMERAS:
                self._newest[health.scope] = health, time.monotonic()
                if self._on_health:
                    self._on_health(health)


def is_namespace(name: str) -> bool:
    try:
        return name.isprintable() and bool(validate_namespace(name))
    except InvalidNamespaceException:
        return False


def listening_node(namespace: str) -> Node:
    """Named after its process, since several people may watch one network."""
    return Node(f"status_{os.getpid()}", namespace=namespace, enable_rosout=False, start_parameter_services=False)


def _natural_order(name: str) -> str:
    """Puts cam2 before cam10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)
