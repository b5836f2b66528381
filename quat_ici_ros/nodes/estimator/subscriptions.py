"""An estimator node's busy inputs: the IMUs' samples and the neighbours' priors.

They are polled. But an IMU whose every sample may set off a pose wakes the node.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Imu

from ... import msg
from ...core.swarm import Swarm
from ..transport import topics
from ..transport.polling import Listener, Poller
from .inbox import Inbox


def subscribe_imus(
    node: Node, poller: Poller | None, swarm: Swarm, inbox: Inbox, arrival_of: Callable[[int], int]
) -> dict[str, Any]:
    """By target. `arrival_of` turns a message's age into its arrival on the node's clock."""
    imus = {}
    for name, network in swarm.networks.items():
        if network.target.motion == "imu":
            topic, qos = topics.imu(network.target), copy.copy(topics.IMU_QOS)
            overrides = (
                {} if swarm.is_named else {"qos_overriding_options": QoSOverridingOptions.with_default_policies()}
            )
            if poller:
                imus[name] = poller.subscribe(Imu, topic, qos, _timed(inbox.take_imu, name, arrival_of), **overrides)
            else:
                imus[name] = node.create_subscription(
                    Imu, topic, partial(inbox.on_imu, name), qos, raw=True, **overrides
                )
    return imus


def subscribe_neighbours(
    poller: Poller, swarm: Swarm, camera: str, inbox: Inbox, arrival_of: Callable[[int], int], targets: int
) -> dict[str, Any]:
    """Returns those that must be connected. An adaptation is not among them, since an older neighbour sends none."""

    def untimed(take: Callable[[str, bytes], None], source: str) -> Listener:
        return lambda _, data: take(source, data)

    priors, qos = {}, topics.prior_qos(targets)
    for other in swarm.pooled.listener(camera).neighbours:
        on_prior = _timed(inbox.take_prior, other, arrival_of)
        priors[f"prior/{other}"] = poller.subscribe(msg.Prior, topics.prior(other), qos, on_prior)
        poller.subscribe(msg.Adaptation, topics.adaptation(other), qos, untimed(inbox.on_adaptation, other))
        if any(network.target.count for network in swarm.networks.values()):
            topic = topics.look_alikes(other)
            priors[topic] = poller.subscribe(msg.LookAlike, topic, qos, untimed(inbox.take_look_alike, other))
    return priors


def _timed(take: Callable[[int, str, bytes], None], source: str, arrival_of: Callable[[int], int]) -> Listener:
    return lambda age_ns, data: take(arrival_of(age_ns), source, data)
