"""Network namespaces as computers on one switch, with no way out. As a program, it prints what one hears."""

import json
import os
import shutil
import subprocess
import sys

import pytest

SWITCH = "switch"


class Hosts:
    """`SWITCH` is a host too. The namespaces are deleted on leaving."""

    def __init__(self, names):
        self.addresses = {name: f"10.77.0.{index + 1}" for index, name in enumerate([SWITCH, *names])}
        self._made = []

    def __enter__(self):
        for tool in ("ip", "nft"):
            if not shutil.which(tool):
                pytest.skip(f"needs the command {tool}: install iproute2 and nftables")
        try:
            self._build()
        except subprocess.CalledProcessError as error:
            self.__exit__()
            pytest.skip(f"lacks the rights for network namespaces with nftables: {error.stderr.strip()}")
        return self

    def __exit__(self, *_):
        for namespace in self._made:
            subprocess.run(["ip", "netns", "delete", namespace], check=False)

    def command(self, host, command):
        return ["ip", "netns", "exec", self._namespace(host), *command]

    def lose(self, host, percent, deaf_to=()):
        """From now on the host drops that share of all that arrives from outside, and all from some hosts."""
        rules = [f"ip saddr {self.addresses[other]} drop" for other in deaf_to]
        rules.append(f'iifname "eth0" numgen random mod 100 < {percent} drop')
        chain = "\n".join(["type filter hook input priority 0;", *rules])
        self._run(host, "nft -f -", f"flush ruleset\ntable ip lossy {{\nchain arrivals {{\n{chain}\n}}\n}}\n")

    def _namespace(self, host):
        return f"quat-ici-{os.getpid()}-{host}"

    def _run(self, host, line, text=None):
        subprocess.run(self.command(host, line.split()), input=text, check=True, capture_output=True, text=True)

    def _build(self):
        for index, (host, address) in enumerate(self.addresses.items()):
            subprocess.run(["ip", "netns", "add", self._namespace(host)], check=True, capture_output=True, text=True)
            self._made.append(self._namespace(host))
            if host == SWITCH:
                self._run(host, "ip link add eth0 type bridge mcast_snooping 0")
            else:
                self._run(SWITCH, f"ip link add port{index} type veth peer name eth0 netns {self._namespace(host)}")
                self._run(SWITCH, f"ip link set port{index} master eth0 up")
            self._run(host, f"ip address add {address}/24 dev eth0")
            self._run(host, "ip link set lo up")
            self._run(host, "ip link set eth0 up")
            self._run(host, "ip route add 224.0.0.0/4 dev eth0")
            self.lose(host, 0)


def _print_what_is_heard(cameras):
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry
    from rclpy.node import Node
    from rclpy.serialization import serialize_message

    from quat_ici_ros.nodes.transport import diagnostics, topics, wire

    def on_reports(message):
        for health in diagnostics.decode(serialize_message(message)):
            print(json.dumps(["links", health.camera, health.link_rates]))

    def on_odometry(name, data):
        odometry = wire.decode_odometry(data)
        print(json.dumps(["position", name, [odometry.stamp_ns, *odometry.pose[:3].tolist()]]))

    node = Node("listener")
    node.create_subscription(DiagnosticArray, diagnostics.TOPIC, on_reports, 100)
    for name, topic in {"truth": "drone/ground_truth", **{c: topics.epoch_odometry(c) for c in cameras}}.items():
        node.create_subscription(Odometry, topic, lambda data, name=name: on_odometry(name, data), 200, raw=True)
    return [node]


if __name__ == "__main__":
    from quat_ici_ros.nodes.running import run

    sys.exit(run(lambda: _print_what_is_heard(sys.argv[1:]), []))
