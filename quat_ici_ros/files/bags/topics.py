"""Finds the topics that a network names among a bag's, which may lie in a namespace."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ...core.errors import InputError, notice
from ...core.network import DetectionSource, Network
from ...core.swarm import Swarm
from .. import messages

if TYPE_CHECKING:
    from .storage import Bag

KEYS_BY_MESSAGE = {
    message: f"{key}: {name}"
    for key, table in (("detections.type", messages.DETECTION_MESSAGES), ("robot.type", messages.POSE_MESSAGES))
    for name, message in table.items()
} | dict.fromkeys(messages.IMAGE_MESSAGES, "detections.type: image")
SEEING = ("detections", "images")  # roles


class Input(NamedTuple):
    """One topic that an estimator would subscribe to."""

    role: str  # imu, detections, images, lens, robot or truth
    camera: str  # empty for the target's
    topic: str
    message: str
    target: str = ""  # of an IMU


def find_inputs(bag: "Bag", swarm: Swarm) -> list[Input]:
    """The network's inputs that the bag has, by their absolute names. It must have all that tracking needs."""
    namespace = _namespace(bag, swarm)
    wanted = [each._replace(topic=_resolve(namespace, each.topic)) for each in _named_inputs(swarm)]
    wanted = [_as_recorded(bag, each) if each.role == "images" else each for each in wanted]
    found = [each for each in wanted if bag.counts[each.topic]]
    for each in found:
        _check_type(bag, each)
    seeing = {each.camera for each in found if each.role in SEEING}
    if not seeing:
        first = next(each for each in wanted if each.role in SEEING)
        raise bag.error(
            f"no camera has {first.role}, such as on {first.topic}. Name each camera's in detections.topic."
        )
    claimed = {each.topic for each in wanted}
    for each in wanted:
        if each not in found:
            _check_absent(bag, swarm, each, seeing, claimed)
    return found


def with_found_detections(bag: "Bag", swarm: Swarm) -> Swarm:
    """A node that reads images publishes what it finds. Where the bag has that, it stands for the images."""
    kind, cameras = messages.DETECTION_MESSAGES["detections"], dict(swarm.cameras)
    topics = [topic for topic, types in bag.types.items() if kind in types and bag.counts[topic]]
    for name in swarm.filming:
        if any(topic.endswith(f"/{name}/detections") for topic in topics):
            cameras[name] = replace(cameras[name], detections=DetectionSource())
    return swarm.changed(cameras=cameras)


def _as_recorded(bag: "Bag", images: Input) -> Input:
    """Raw or compressed. image_transport publishes the latter under the former's name."""
    compressed = f"{images.topic}/compressed"
    topic = compressed if bag.counts[compressed] and not bag.counts[images.topic] else images.topic
    is_compressed = messages.COMPRESSED_IMAGE_MESSAGE in bag.types.get(topic, ())
    return images._replace(topic=topic, message=messages.COMPRESSED_IMAGE_MESSAGE if is_compressed else images.message)


def no_imu(bag: "Bag", swarm: Swarm, network: Network) -> InputError:
    topic, key = _resolve(_namespace(bag, swarm), network.target.imu_topic_in_use), network.target_key
    cure = f"Name the IMU's topic in {key}.imu_topic, or set {key}.motion: constant_velocity."
    return bag.error(f"there are no messages on {topic}. {cure}")


def find_truth(bag: "Bag", network: Network) -> Input | None:
    """`<target>/ground_truth`, in the network's namespace or, if the inputs have none, the only one there is."""
    name = f"{network.target.name}/ground_truth"
    swarm = Swarm.of(network)
    topic = _resolve(_namespace(bag, swarm), name)
    if not bag.counts[topic]:
        others = [other for other, count in bag.counts.items() if count and other.endswith(f"/{name}")]
        if len(others) != 1 or any(not each.topic.startswith("/") for each in _named_inputs(swarm)):
            return None
        topic = others[0]
    kinds = bag.types[topic] & set(messages.POSE_MESSAGES.values())
    if not kinds:
        notice(f"{bag.path}: {topic} carries no pose or odometry, so nothing is scored.")
    return Input("truth", "", topic, min(kinds)) if kinds else None


def _namespace(bag: "Bag", swarm: Swarm) -> str:
    """The one namespace that holds the network's relative topics: empty, or such as `/lab`."""
    relative = {each.topic for each in _named_inputs(swarm) if not each.topic.startswith("/")}
    relative |= {f"{each.topic}/compressed" for each in _named_inputs(swarm) if each.role == "images"}
    held: dict[str, set[str]] = {}
    for topic in (topic for topic, count in bag.counts.items() if count):
        # Of `cam0/odom` and `odom`, the longer name claims `/cam0/odom`.
        if name := max((name for name in relative if topic.endswith(f"/{name}")), key=len, default=None):
            held.setdefault(topic[: -len(name) - 1], set()).add(name)
    if len(held) <= 1:
        return next(iter(held), "")
    if held.get("") == set().union(*held.values()):
        return ""
    key = "targets.<name>" if swarm.is_named else "target"
    raise bag.error(
        f"the network's topics lie in several namespaces ({', '.join(sorted(name or '/' for name in held))}). "
        f"Say which are meant with absolute names in {key}.imu_topic and each camera's detections.topic."
    )


def _resolve(namespace: str, topic: str) -> str:
    return topic if topic.startswith("/") else f"{namespace}/{topic}"


def _named_inputs(swarm: Swarm) -> list[Input]:
    inertial = {name: network.target for name, network in swarm.networks.items() if network.target.motion == "imu"}
    inputs = [
        Input("imu", "", target.imu_topic_in_use, messages.IMU_MESSAGE, name) for name, target in inertial.items()
    ]
    for name, camera in swarm.cameras.items():
        kind, topic = camera.detections.type, messages.detections_topic(camera)
        if kind == "image":
            inputs.append(Input("images", name, topic, messages.IMAGE_MESSAGE))
        else:
            inputs.append(Input("detections", name, topic, messages.DETECTION_MESSAGES[kind]))
        if camera.camera_info_topic:
            inputs.append(Input("lens", name, camera.camera_info_topic, messages.CAMERA_INFO_MESSAGE))
        if camera.robot:
            inputs.append(Input("robot", name, camera.robot.topic, messages.POSE_MESSAGES[camera.robot.type]))
    return inputs


def _check_type(bag: "Bag", wanted: Input) -> None:
    if wanted.message in bag.types[wanted.topic]:
        return
    actual = min(bag.types[wanted.topic])
    key = KEYS_BY_MESSAGE.get(actual, "")
    section = "detections" if wanted.role in SEEING else wanted.role
    cure = f"Set {key} for {wanted.camera}." if key.startswith(section) else "Name another topic there."
    raise bag.error(f"{wanted.topic} carries {actual}, but the network file expects {wanted.message}. {cure}")


def _check_absent(bag: "Bag", swarm: Swarm, wanted: Input, seeing: set[str], claimed: set[str]) -> None:
    missing = f"there are no messages on {wanted.topic}"
    if wanted.role == "imu":
        if not swarm.is_named:  # of several, only those that were detected need theirs
            raise no_imu(bag, swarm, swarm.pooled)
    elif wanted.role in SEEING:
        # A camera that was off is no reason to refuse a flight, unless its topic seems to be there under another name.
        spare = [t for t, types in bag.types.items() if wanted.message in types and bag.counts[t] and t not in claimed]
        if spare and wanted.topic not in bag.types:
            raise bag.error(f"{missing}. Name {wanted.camera}'s topic in detections.topic, or remove that camera.")
        notice(f"{bag.path}: {missing}, so {wanted.camera} sees nothing.")
    elif wanted.camera in seeing and wanted.role == "robot":
        raise bag.error(f"{missing}, the pose of {wanted.camera}'s robot. Name its topic in robot.topic.")
    elif wanted.camera in seeing and swarm.cameras[wanted.camera].lens is None:
        raise bag.error(f"{missing}, {wanted.camera}'s lens. Correct camera_info_topic, or give a calibration file.")
