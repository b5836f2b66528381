"""Topics, their QoS, and frames. Names are relative, so a namespace holds a whole network."""

from rclpy.exceptions import InvalidTopicNameException
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from ...core.network import Target

SIMULATION = "simulation"

# Deep enough that a node which is kept off its core for a moment loses nothing.
IMU_QOS = QoSProfile(depth=400, reliability=ReliabilityPolicy.BEST_EFFORT)
PRIOR_QOS = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
OUTPUT_QOS = QoSProfile(depth=10)
RECORD_QOS = QoSProfile(depth=200)  # for topics of which every message counts
# A recorder that is discovered a moment late still gets the first epochs.
EPOCH_QOS = QoSProfile(depth=200, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATCHED_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def prior_qos(targets: int) -> QoSProfile:
    """All targets' priors share a camera's topic, as does one for its unlabelled rays."""
    return QoSProfile(depth=PRIOR_QOS.depth * (targets + 1), reliability=PRIOR_QOS.reliability)


def is_valid(topic: str) -> bool:
    try:
        return topic.isprintable() and bool(validate_topic_name(topic))
    except InvalidTopicNameException:
        return False


def ground_truth(target: Target) -> str:
    return f"{target.name}/ground_truth"


def jumps(target: Target) -> str:
    return f"{target.name}/jumps"


def detections(camera: str) -> str:
    return f"{camera}/detections"


def prior(camera: str) -> str:
    return f"{camera}/prior"


def look_alikes(camera: str) -> str:
    return f"{camera}/look_alikes"


def adaptation(camera: str) -> str:
    return f"{camera}/adaptation"


def pose(scope: str) -> str:
    """See `Network.scope`."""
    return f"{scope}/pose"


def odometry(scope: str) -> str:
    return f"{scope}/odometry"


def epoch_odometry(scope: str) -> str:
    return f"{scope}/epoch_odometry"


def map_to_odom(camera: str) -> str:
    return f"{camera}/map_to_odom"


def optical_frame(camera: str) -> str:
    return f"{camera}/optical"


def estimate_frame(target: Target, camera: str) -> str:
    """Each camera's estimate has a frame of its own, since a frame may have only one parent."""
    return f"{camera}/{target.name}"
