"""Runs a simulation's processes on real DDS and measures them from outside."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import Imu

from ... import msg
from ...core.swarm import Swarm
from ...evaluation.benchmark.figures import NotMeasured, cpu_seconds_of, peak_megabytes_of, require_linux
from ..executors import take_with_info
from ..processes import Process, simulation_environment
from ..running import ros_session
from ..supervisor import Supervisor
from ..transport import topics
from ..transport.cdr import Reader

POLL_S = 0.1  # seldom enough to cost the measured nodes nothing
PATIENCE_S = 120.0  # for a fleet to start on a loaded computer
SETTLING_S = 2.0  # left unmeasured, while tracks start and caches fill
DEPTH = 1000  # messages: so that the probe loses none


class Sample(NamedTuple):
    stamp_ns: int
    sent_ns: int  # these two are DDS's own readings of the wall clock
    received_ns: int
    data: bytes


@dataclass(frozen=True)
class Trace:
    seconds: float
    core_shares: list[float]  # of each process that lived, in their order
    megabytes: list[float]
    samples: dict[str, list[Sample]]  # by topic
    history: dict[str, list[Sample]]  # the same from the very start, since a pose may lag what it is matched with
    end_ns: int  # on the wall clock


class Probe(Node):
    """It has no executor, and empties its queues now and then, so that it takes little from what it measures."""

    def __init__(self, swarm: Swarm, priors: bool, truth: bool, onboard: bool) -> None:
        super().__init__("benchmark_probe")
        targets = [network.target for network in swarm.networks.values()]
        kinds = {targets[0].imu_topic_in_use: (Imu, topics.IMU_QOS)}
        scopes = [*swarm.scopes, *(swarm.networks if onboard else ())]
        kinds |= {topics.pose(scope): (PoseWithCovarianceStamped, topics.OUTPUT_QOS) for scope in scopes}
        if priors:
            kinds |= {topics.prior(name): (msg.Prior, topics.PRIOR_QOS) for name in swarm.cameras}
        if truth:
            kinds |= {topics.ground_truth(target): (Odometry, topics.RECORD_QOS) for target in targets}
        self._queues = {
            topic: self.create_subscription(
                kind, topic, lambda _: None, QoSProfile(depth=DEPTH, reliability=qos.reliability), raw=True
            )
            for topic, (kind, qos) in kinds.items()
        }
        self.history: dict[str, list[Sample]] = {topic: [] for topic in kinds}

    def listen(self, seconds: float, supervisor: Supervisor) -> dict[str, list[Sample]]:
        known = {topic: len(samples) for topic, samples in self.history.items()}
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))
            for ending in supervisor.endings():
                raise NotMeasured(str(ending))
            if self.count_publishers(topics.SIMULATION) > 1:
                raise NotMeasured("another simulation is running in this ROS domain: set another ROS_DOMAIN_ID")
            for topic, subscription in self._queues.items():
                self.history[topic] += _take(subscription)
        return {topic: samples[known[topic] :] for topic, samples in self.history.items()}


def _take(subscription: Any) -> Iterator[Sample]:
    for data, info in take_with_info(subscription):
        yield Sample(Reader(data).header(), info["source_timestamp"], info["received_timestamp"], data)


def trace(
    swarm: Swarm,
    processes: Sequence[Process],
    seconds: float,
    *,
    priors: bool = False,
    truth: bool = False,
    victims: Sequence[Process] = (),
) -> Trace:
    """Measures for `seconds`, once every camera publishes poses and has settled. The `victims` are killed halfway."""
    require_linux()
    os.environ.update(simulation_environment())
    with ros_session([]), Supervisor(processes) as supervisor:
        probe = Probe(swarm, priors, truth, any(each.executable == "onboard" for each in processes))
        try:
            deadline_s = time.monotonic() + PATIENCE_S
            while not all(probe.listen(1.0, supervisor).values()):
                if time.monotonic() > deadline_s:
                    raise NotMeasured(f"not every node was publishing after {PATIENCE_S:g} s")
            probe.listen(SETTLING_S, supervisor)
            pids = [pid for pid, process in zip(supervisor.pids(), processes, strict=True) if process not in victims]
            start_s, before = time.monotonic(), [cpu_seconds_of(pid) for pid in pids]
            first = probe.listen(seconds / 2, supervisor)
            supervisor.kill(victims)
            samples = {topic: first[topic] + later for topic, later in probe.listen(seconds / 2, supervisor).items()}
            end_ns = time.time_ns()
            seconds = time.monotonic() - start_s
            shares = [(cpu_seconds_of(pid) - used) / seconds for pid, used in zip(pids, before, strict=True)]
            return Trace(seconds, shares, [peak_megabytes_of(pid) for pid in pids], samples, probe.history, end_ns)
        finally:
            probe.destroy_node()
