"""Short simulated flights with a lab's mistakes in them."""

from dataclasses import replace
from functools import cache

from quat_ici_ros.diagnosis.cures import with_settings
from quat_ici_ros.simulation.layouts import DRONE, PLAIN_LENS, ring
from quat_ici_ros.simulation.scene import simulate

START_NS = 17 * 10**17
BARREL = replace(PLAIN_LENS, fx=900.0, fy=900.0, distortion=(-0.35, 0.1))
SHAPES = {"body": DRONE.keypoints, "point": {0: (0.1, 0.15, 0.05)}}


def network(cameras=4, shape="body"):
    return ring(cameras, target=replace(DRONE, keypoints=SHAPES[shape]), lens=BARREL)


@cache
def flight(cameras=4, shape="body", seconds=6, **options):
    return simulate(network(cameras, shape), seconds, 1, START_NS, **{"false_rate": 0.05, **options})[0]


def filed_with(recording, settings):
    return replace(recording, network=with_settings(recording.network, settings))


def truly(settings, cameras=4, shape="body", seconds=6):
    """A flight in which these settings hold, with a network file that lacks them."""
    filed = network(cameras, shape)
    return replace(simulate(with_settings(filed, settings), seconds, 1, START_NS, false_rate=0.05)[0], network=filed)
