"""A bag's images. They stay as bytes until a worker needs them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError
from ...core.swarm import Swarm
from ...core.values import Rejection
from ...detection.batch import Frame
from ...detection.finder import UnusableImage
from ...detection.picture import Picture
from .. import messages
from ..images.decoding import compressed_picture, raw_picture
from ..images.folders import Footage
from .reader import ZERO_STAMPS
from .topics import Input, find_inputs

if TYPE_CHECKING:
    from .storage import Bag


def footage_in(bag: "Bag", swarm: Swarm) -> Footage:
    inputs = [each for each in find_inputs(bag, swarm) if each.role == "images"]
    return Footage(sum(bag.counts[each.topic] for each in inputs), _frames(bag, inputs))


def _frames(bag: "Bag", inputs: list[Input]) -> Iterator[Frame]:
    unstamped = {each.topic for each in inputs if bag.counts[each.topic] > 1}
    for topic, kind, message in bag.messages({(each.topic, each.message) for each in inputs}):
        stamp_ns, size = (0, 0) if message is None else (messages.stamp_of(message), len(message.data))
        if message is None or stamp_ns:
            unstamped.discard(topic)
        for each in inputs:
            if each.topic == topic:
                yield Frame(each.camera, stamp_ns, f"{topic} at {stamp_ns}", _loader(kind, message), size)
    if unstamped:
        raise InputError(f"{bag.path}: {min(unstamped)}: {ZERO_STAMPS}")


def _loader(kind: str, message: Any) -> Callable[[], Picture]:
    if message is None:
        return _undecodable
    if kind == messages.COMPRESSED_IMAGE_MESSAGE:
        return partial(compressed_picture, message.data.tobytes(), message.format)
    fields = message.height, message.width, message.encoding, message.is_bigendian, message.step
    return partial(raw_picture, *fields, message.data.tobytes())


def _undecodable() -> Picture:
    raise UnusableImage(Rejection.MALFORMED, "its bytes do not decode as this type")
