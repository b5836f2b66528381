"""Each camera on a host of its own, with real packets dropped by the kernel."""

import json
import sys
from collections import defaultdict

import numpy as np

from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from quat_ici_ros.nodes.processes import Process, estimator_process
from quat_ici_ros.simulation.layouts import ring
from support import hosts as listener
from support.hosts import SWITCH, Hosts
from support.live import write_flight

WEST, EAST = ["cam0", "cam1"], ["cam2", "cam3"]
CAMERAS = WEST + EAST
PERIOD_NS = 50_000_000
# The subnet is the test's own switch. Without shared memory every message must cross it.
ON_THE_SWITCH = {
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
    "ROS_LOCALHOST_ONLY": "0",
    "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
}


class Heard:
    def __init__(self, ros, child):
        self._ros, self._child, self._read = ros, child, 0
        self.positions, self.links = defaultdict(dict), {}

    def wait_for(self, condition, what):
        return self._ros.wait_for(lambda: self._update() or condition(), what)

    def _update(self):
        lines = self._child.output.split("\n")[:-1]
        for kind, name, value in (json.loads(line) for line in lines[self._read :] if line.startswith('["')):
            if kind == "links":
                self.links[name] = value
            else:
                self.positions[name][value[0]] = np.array(value[1:])
        self._read = len(lines)

    def rates_across(self):
        pairs = [(a, b) for a in CAMERAS for b in CAMERAS if (a in WEST) != (b in WEST)]
        return np.array([self.links.get(a, {}).get(b, 0.0) for a, b in pairs])

    def next_epochs(self, count):
        """Each camera's errors (cameras, epochs, 3) at the next epochs, every one of which it must close."""
        first_ns = max(max(self.positions[name]) for name in CAMERAS) + PERIOD_NS
        stamps = range(first_ns, first_ns + count * PERIOD_NS, PERIOD_NS)
        self.wait_for(lambda: all(max(self.positions[name]) >= stamps[-1] for name in ["truth", *CAMERAS]), "epochs")
        assert [name for name in CAMERAS if not set(stamps) <= set(self.positions[name])] == []
        return np.array([[self.positions[name][t] - self.positions["truth"][t] for t in stamps] for name in CAMERAS])


def typical(offsets):
    return np.median(np.linalg.norm(offsets, axis=-1))


def test_tracking_holds_through_loss_and_a_partition_and_the_estimates_meet_again(tmp_path):
    network = write_flight(tmp_path, ring(4))
    with Hosts(CAMERAS) as hosts, Ros() as ros:

        def start(host, command):
            return ros.start(hosts.command(host, command), environment=ON_THE_SWITCH)

        heard = Heard(ros, start(SWITCH, [sys.executable, listener.__file__, *CAMERAS]))
        start(SWITCH, Process("simulator", "simulator", {"network": str(network), "discovery_timeout": 0}).command())
        for name in CAMERAS:
            start(name, estimator_process(network, [name]).command())
        heard.wait_for(lambda: all(heard.positions[name] for name in ["truth", *CAMERAS]), "every camera to track")
        heard.wait_for(lambda: heard.rates_across().min() > 0.9, "every link")

        # The IMU's and the detectors' packets cross the switch too, and are lost like the priors.
        for name in CAMERAS:
            hosts.lose(name, 30)
        lossy = heard.next_epochs(80)
        assert 0.55 < heard.rates_across().mean() < 0.85

        for name in CAMERAS:
            hosts.lose(name, 30, deaf_to=EAST if name in WEST else WEST)
        parted = heard.next_epochs(80)
        heard.wait_for(lambda: not heard.rates_across().any(), "the partition to be reported")

        for name in CAMERAS:
            hosts.lose(name, 30)
        heard.wait_for(lambda: heard.rates_across().min() > 0.3, "the links to heal")
        healed = heard.next_epochs(60)

        assert max(typical(lossy), typical(healed)) < 0.02
        assert typical(parted) < 0.04
        assert typical(healed[:2] - healed[2:]) < 0.75 * typical(parted[:2] - parted[2:])
        assert all(child.running for child in ros.children)
