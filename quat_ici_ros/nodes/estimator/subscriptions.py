"""An estimator node's busy inputs: the IMUs' samples and the neighbours' priors.

Both functions return the subscriptions that must be connected: the IMUs' by target, and the neighbours'. An adaptation
is not among them, since an older neighbour has no such topic.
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
from ..transport.polling import Poller
from .inbox import Inbox

Subscriptions = tuple[dict[str, Any], dict[str, Any]]


def subscribe_busy_topics(node: Node, swarm: Swarm, camera: str, inbox: Inbox) -> Subscriptions:
    """For one target, whose every sample may set off a pose."""
    imus, priors, qos = {}, {}, topics.prior_qos(1)
    for name, topic in _imu_topics(swarm).items():
        options = {"raw": True, "qos_overriding_options": QoSOverridingOptions.with_default_policies()}
        imus[name] = node.create_subscription(
            Imu, topic, partial(inbox.on_imu, name), copy.copy(topics.IMU_QOS), **options
        )
    for other in swarm.pooled.listener(camera).neighbours:
        on_prior, on_adaptation = partial(inbox.on_prior, other), partial(inbox.on_adaptation, other)
        priors[f"prior/{other}"] = node.create_subscription(msg.Prior, topics.prior(other), on_prior, qos, raw=True)
        node.create_subscription(msg.Adaptation, topics.adaptation(other), on_adaptation, qos, raw=True)
    return imus, priors


def poll_busy_topics(
    poller: Poller, swarm: Swarm, camera: str, inbox: Inbox, arrival_of: Callable[[int], int], targets: int
) -> Subscriptions:
    """`arrival_of` turns a message's age into its arrival on the node's clock."""

    def timed(take: Callable[[int, str, bytes], None], source: str) -> Callable[[int, bytes], None]:
        return lambda age_ns, data: take(arrival_of(age_ns), source, data)

    def untimed(take: Callable[[str, bytes], None], source: str) -> Callable[[int, bytes], None]:
        return lambda _, data: take(source, data)

    imus = {
        name: poller.subscribe(Imu, topic, topics.IMU_QOS, timed(inbox.take_imu, name))
        for name, topic in _imu_topics(swarm).items()
    }
    priors, qos = {}, topics.prior_qos(targets)
    for other in swarm.pooled.listener(camera).neighbours:
        priors[f"prior/{other}"] = poller.subscribe(msg.Prior, topics.prior(other), qos, timed(inbox.take_prior, other))
        poller.subscribe(msg.Adaptation, topics.adaptation(other), qos, untimed(inbox.on_adaptation, other))
        if any(network.target.count for network in swarm.networks.values()):
            topic = topics.look_alikes(other)
            priors[topic] = poller.subscribe(msg.LookAlike, topic, qos, untimed(inbox.take_look_alike, other))
    return imus, priors


def _imu_topics(swarm: Swarm) -> dict[str, str]:
    return {name: topics.imu(each.target) for name, each in swarm.networks.items() if each.target.motion == "imu"}
