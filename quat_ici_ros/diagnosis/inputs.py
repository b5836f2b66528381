"""Why a running estimator lacks input, or makes nothing of it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..core.findings import Finding, Part
from ..core.network import Camera, Network
from ..core.values import Status, TrackState
from .symptoms import imu_silent


class TopicFault(NamedTuple):
    """A topic that no publisher reaches. With no more than its name, it has none."""

    topic: str
    types: tuple[str, str] | None = None  # what it carries, and what is wanted
    qos: str = ""  # why the two ends do not match

    def __str__(self) -> str:
        if self.types:
            return f"a wrong type on {self.topic}: it carries {self.types[0]}, not {self.types[1]}"
        return f"an incompatible QoS on {self.topic}: {self.qos}" if self.qos else f"no publisher on {self.topic}"

    @property
    def cure(self) -> str:
        if self.types:
            return "Give the publisher's type in the network file, or name another topic."
        if self.qos:
            return "Remove the qos_overrides parameter that asks for more than the publisher offers."
        return "Check the name, the namespace, ROS_DOMAIN_ID and that discovery reaches it."


class Traffic(NamedTuple):
    """What reached an estimator in the last seconds, and what became of it."""

    imu_samples: int
    images: int
    epochs: int
    priors: int
    rays_used: int
    rays_gated: int
    sightings: int  # of its own images, those that hold a detection


def topic_findings(network: Network, camera: Camera, faults: Mapping[str, TopicFault]) -> Iterator[Finding]:
    """`faults` is by input. A neighbour that is out of reach is no problem while another is heard."""
    if "clock" in faults:
        message = f"There is {faults['clock']}, and use_sim_time is set, so time stands still."
        yield Finding("clock", None, "clock_unreachable", message, "Play the bag with --clock, or unset use_sim_time.")
    subjects: dict[str, tuple[Part, str | None]] = {
        "imu": ("imu", network.target.name),
        "detections": ("detector", camera.name),
        "lens": ("lens", camera.name),
        "robot": ("robot", camera.name),
        "simulation": ("link", None),
    }
    for kind, (part, name) in subjects.items():
        if fault := faults.get(kind):
            yield Finding(part, name, f"{kind}_unreachable", f"There is {fault}.", fault.cure)


def traffic_findings(
    network: Network, camera: Camera, status: Status, traffic: Traffic, faults: Mapping[str, TopicFault]
) -> Iterator[Finding]:
    if traffic.images and not traffic.epochs:
        message = f"For {camera.name} time stands still: {traffic.images} images came, but their stamps do not advance."
        yield Finding("clock", camera.name, "stamps_frozen", message, "Stamp each detection with its image's time.")
    if network.target.motion == "imu" and (status.imu_silent or not traffic.imu_samples):
        yield imu_silent(network)
    if camera.neighbours and not traffic.priors:
        yield _no_neighbour(camera, traffic, [fault for name, fault in faults.items() if name.startswith("prior/")])
    if status.state is not TrackState.TRACKING and camera.name in network.cameras:
        yield from _no_track(camera, status, traffic)


def autopilot_unreachable(network: Network, topic: str) -> Finding:
    cure = "Start the autopilot's bridge, and check autopilot_namespace and ROS_DOMAIN_ID."
    return Finding("link", network.target.name, "autopilot_unreachable", f"Nothing listens to {topic}.", cure)


def imu_doubled(network: Network, topic: str) -> Finding:
    message = f"The autopilot's IMU is relayed to {topic}, which has another publisher too."
    cure = f"End that one. Or, to use it in place of the autopilot's, set {network.target_key}.imu_topic."
    return Finding("imu", network.target.name, "imu_doubled", message, cure)


def _no_neighbour(camera: Camera, traffic: Traffic, faults: list[TopicFault]) -> Finding:
    code, why = "neighbours_silent", "they are discovered, but no priors arrive"
    cure = "See that they have input of their own, and that no firewall drops UDP."
    if faults:
        code, cure = "neighbours_unreachable", f"Start their estimators. {faults[0].cure}"
        why = f"{len(faults)} of {len(camera.neighbours)} cannot be reached, such as by {faults[0]}"
    elif not traffic.epochs:
        why, cure = "an estimator sends nothing until its IMU or its detector gives it the time", "Start those."
    return Finding("link", camera.name, code, f"For {camera.name} there is no neighbour heard: {why}.", cure)


def _no_track(camera: Camera, status: Status, traffic: Traffic) -> Iterator[Finding]:
    """Empty images after a loss are no fault: the target has left the view."""
    name = camera.name
    if traffic.rays_gated and not traffic.rays_used:
        message = f"At {name} every detection is gated: {traffic.rays_gated} in the last seconds fit no pose."
        cure = "Check the cameras' poses, their lenses and the keypoints."
        yield Finding("target", name, "detections_gated", message, cure)
    elif traffic.sightings:
        message = (
            f"At {name} no pose fits the detections of {traffic.sightings} images. A start takes four keypoints in "
            "one image, one keypoint in two cameras, or a neighbour that tracks."
        )
        cure = "If it has those, check the cameras' poses and the keypoints."
        yield Finding("target", name, "no_pose_fits", message, cure)
    elif not traffic.images:
        message = f"{name} has no detections: their topic has a publisher, but no usable ones arrive."
        cure = "Check that the detector gets images, and that the target is in view."
        yield Finding("detector", name, "detector_silent", message, cure)
    elif status.state is TrackState.SEARCHING:
        message = f"{name} has not found the target: its last {traffic.images} images hold nothing known to be it."
        yield Finding("detector", name, "target_unseen", message, "Bring it into view, or check the detector.")
