"""Publishes a flight as its sensors would, and tells the estimators which links are up."""

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node

from ... import msg
from ...core.errors import InputError
from ..parameters import checked, declare, declare_path
from ..processes import SEEDS, SPEEDS
from ..running import Finished
from ..transport import diagnostics, topics
from .announcer import Announcer
from .flight import Chunk, open_flight
from .sensors import Event, Sensors

Act = tuple[int, int, Iterator[Event]]  # a span of the flight, and its messages in order

UNIT = (0.0, 1.0)
POLL_S = 0.05  # while it waits for the estimators: adds nothing noticeable to the start
RUN_ON_EPOCHS = 2  # after the last sample, for the estimators to close the last epoch
RUN_ON_NS = 300_000_000  # and this much more, since an epoch waits up to `imu_wait` for samples
LINGER_S = 0.3  # for the last messages to be delivered
LONGEST_BURST = 50  # messages between two looks at the signals and the services
LONGEST_DELAY_S = 0.5  # further behind than this, the flight is delayed, not hurried


class SimulatorNode(Node):
    def __init__(self) -> None:
        super().__init__("simulator")
        about = "The network file. Empty for the recording's own, or for the packaged network of eight cameras."
        network = declare_path(self, "network", "", about)
        recording = declare_path(
            self, "recording", "", "A recording or a bag to publish in place of a simulated flight."
        )
        about = "The probability that a link carries an epoch's prior. It may be set while running."
        link_rate = declare(self, "link_rate", 1.0, about, UNIT, live=True)
        seed = declare(self, "seed", 0, "Seeds the links and the simulated sensors' noise.", SEEDS)
        about = "Seconds to fly. 0 is the whole recording, or a simulated flight without end."
        duration = declare(self, "duration", 0.0, about, (0.0, 1e9))
        self._loop = declare(self, "loop", False, "Start again at the end, with the stamps jumping back.")
        about = "Seconds of flight per second. At any but 1, set publish_clock, and use_sim_time on the estimators."
        self._speed = declare(self, "speed", 1.0, about, SPEEDS)
        publish_clock = declare(self, "publish_clock", False, "Publish the flight's time on /clock.")
        about = "Seconds to wait for every camera's estimator before flying without the rest. 0 starts at once."
        patience_s = declare(self, "discovery_timeout", 60.0, about, (0.0, math.inf))
        about = "Publish images for the cameras of the type image. Set simulated_images on the estimators."
        images = declare(self, "images", False, about)

        self._flight = open_flight(network, recording, seed, duration, images)
        self._sensors = Sensors(self, self._flight.swarm, publish_clock, self._flight.film())
        self._state = msg.Simulation(phase=msg.Simulation.WAITING, link_rate=link_rate, seed=seed)
        self._announcer = Announcer(self)
        self._connected: set[str] = set()  # scopes
        self._reports = self.create_subscription(
            DiagnosticArray, diagnostics.TOPIC, self._on_report, topics.RECORD_QOS, raw=True
        )
        self.add_on_set_parameters_callback(self._on_parameters)
        self._script = self._perform(patience_s)
        self._resume_at_s = 0.0

    def tick(self, _: Callable[[], None]) -> float:
        self._announcer.require_first()
        for _turn in range(LONGEST_BURST):
            wait_s = self._resume_at_s - time.monotonic()
            if wait_s > 0:
                return wait_s
            self._resume_at_s = next(self._script)
        return 0.0

    def _on_report(self, data: bytes) -> None:
        self._connected.update(health.scope for health in diagnostics.decode(data) if health.connected)

    def _on_parameters(self, parameters: list[Any]) -> SetParametersResult:
        for parameter in parameters:
            if parameter.name == "link_rate":
                try:
                    self._state.link_rate = checked("link_rate", parameter.value, 1.0, UNIT)
                except InputError as error:
                    return SetParametersResult(successful=False, reason=str(error))
                self._announcer.publish(self._state)
                self.get_logger().info(f"the link rate is now {self._state.link_rate:g}")
        return SetParametersResult(successful=True)

    def _perform(self, patience_s: float) -> Iterator[float]:
        """The node's whole life. It yields the times, on the monotonic clock, at which to go on."""
        deadline_s = time.monotonic() + patience_s
        while (missing := self._missing()) and time.monotonic() < deadline_s:
            yield time.monotonic() + POLL_S
            self._announcer.require_alone()
        if missing and patience_s:
            self.get_logger().warning(f"flying without {', '.join(missing)}: not connected after {patience_s:g} s")
        self.destroy_subscription(self._reports)
        chunks = self._flight.chunks()
        chunks = itertools.chain(list(itertools.islice(chunks, 1)), chunks)  # made now, so as not to delay the start
        wall_ns, now_s, period_ns = time.time_ns(), time.monotonic(), self._flight.swarm.fusion.period_ns
        self._state.shift_ns = shift_ns = self._flight.shift_ns(wall_ns + period_ns)
        # Estimators take stamps that are a little behind the wall clock for late, so a flight on it keeps to it.
        wait_ns = self._flight.spans[0][0] + shift_ns - wall_ns
        start_s = now_s + wait_ns / 1e9 if 0 <= wait_ns <= period_ns else None
        self._announce(msg.Simulation.FLYING, "flying")
        yield from self._play(self._acts(chunks, shift_ns), start_s)
        while self._loop:
            yield from self._play(self._acts(self._flight.chunks(), shift_ns))
        self._state.end_ns = end_ns = self._flight.spans[-1][1]
        self._announce(msg.Simulation.FINISHED, "the flight is over")
        last_ns = end_ns + RUN_ON_EPOCHS * self._flight.swarm.fusion.period_ns + RUN_ON_NS
        yield from self._play(iter([(end_ns, last_ns, self._sensors.clock_ticks(end_ns, last_ns, shift_ns))]))
        yield time.monotonic() + LINGER_S
        raise Finished

    def _missing(self) -> list[str]:
        return [name for name in self._flight.swarm.cameras if not self._ready(name)]

    def _ready(self, camera: str) -> bool:
        """Both ends of a topic must have found the other, or the first best-effort messages are lost."""
        networks = self._flight.swarm.networks.values()
        is_connected = all(network.scope(camera) in self._connected for network in networks)
        return is_connected and self._sensors.is_heard_by(camera, len(self._connected) // len(networks))

    def _announce(self, phase: int, words: str) -> None:
        self._state.phase = phase
        self._announcer.publish(self._state)
        self.get_logger().info(words)

    def _play(self, acts: Iterator[Act], start_s: float | None = None) -> Iterator[float]:
        """The first act begins at `start_s`, or when it is ready."""
        seconds_per_ns = 1e-9 / self._speed
        origin_ns, origin_s, reached_ns = 0, 0.0, None
        for start_ns, end_ns, events in acts:
            if start_ns != reached_ns:
                origin_ns, origin_s, start_s = start_ns, start_s or time.monotonic(), None
            reached_ns = end_ns
            for due_ns, publisher, message in events:
                due_s = origin_s + (due_ns - origin_ns) * seconds_per_ns
                yield due_s
                origin_s += max(time.monotonic() - due_s - LONGEST_DELAY_S, 0.0)
                publisher.publish(message)
            yield origin_s + (end_ns - origin_ns) * seconds_per_ns

    def _acts(self, chunks: Iterator[Chunk], shift_ns: int) -> Iterator[Act]:
        for chunk in chunks:
            streams = self._sensors.streams(chunk, shift_ns)
            yield chunk.start_ns, chunk.end_ns, heapq.merge(*streams, key=lambda event: event[0])
