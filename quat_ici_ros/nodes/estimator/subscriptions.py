"""An estimator node's busy inputs: the IMUs' samples and the neighbours' priors.

They are polled. But an IMU whose every sample may set off a pose wakes the node.
"""

import copy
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


def subscribe_imus(node: Node, poller: Poller | None, swarm: Swarm, inbox: Inbox) -> dict[str, Any]:
    """By target."""
    imus = {}
    options = {} if swarm.is_named else {"qos_overriding_options": QoSOverridingOptions.with_default_policies()}
    for name, network in swarm.networks.items():
        if network.target.motion == "imu":
            topic, qos = network.target.imu_topic_in_use, copy.copy(topics.IMU_QOS)
            if poller:
                imus[name] = poller.subscribe(Imu, topic, qos, partial(inbox.take_imu, name), **options)
            else:
                imus[name] = node.create_subscription(Imu, topic, partial(inbox.on_imu, name), qos, raw=True, **options)
    return imus


def subscribe_neighbours(poller: Poller, swarm: Swarm, camera: str, inbox: Inbox) -> dict[str, Any]:
    """Returns those that must be connected. An adaptation is not among them, since an older neighbour sends none."""
    priors, qos = {}, topics.prior_qos(len(swarm.tracked))
    for other in swarm.pooled.listener(camera).neighbours:
        on_prior = partial(inbox.take_prior, other)
        priors[f"prior/{other}"] = poller.subscribe(msg.Prior, topics.prior(other), qos, on_prior)
        poller.subscribe(msg.Adaptation, topics.adaptation(other), qos, partial(inbox.take_adaptation, other))
        if swarm.has_look_alikes:
            topic = topics.look_alikes(other)
            priors[topic] = poller.subscribe(msg.LookAlike, topic, qos, partial(inbox.take_look_alike, other))
    return priors
