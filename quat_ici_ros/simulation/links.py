"""Lossy links between cameras."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..core.network import ONBOARD, Camera
from ..native import compiled

MASK = 2**64 - 1

Message = TypeVar("Message")


@dataclass
class Links:
    """Each directed link is up in each epoch with probability `rate`.

    A draw depends only on the seed, the two names and the epoch, so separate processes agree on it, and a link that
    is up at one rate is up at every higher one.
    """

    rate: float = 1.0
    seed: int = 0
    delay_s: float = 0.0
    _keys: dict[tuple[int, str, str], int] = field(default_factory=dict, init=False, repr=False, compare=False)

    def is_up(self, sender: str, receiver: str, epoch_index: int) -> bool:
        if self.rate >= 1:
            return True
        link = (self.seed, sender, receiver)
        key = self._keys.get(link)
        if key is None:
            digest = hashlib.sha256(f"{self.seed} {sender} {receiver}".encode()).digest()
            key = self._keys[link] = int.from_bytes(digest[:8], "little")
        return uniform_at(key, epoch_index) < self.rate


class Post(Generic[Message]):
    """Carries what cameras share to those that listen to them. In an epoch a link is up for all of it, or for none."""

    def __init__(
        self, cameras: Mapping[str, Camera], links: Links, inboxes: Mapping[str, Callable[[Message], object]]
    ) -> None:
        self.links, self._inboxes = links, inboxes
        has_vehicle = ONBOARD in inboxes and ONBOARD not in cameras
        self._listeners: dict[str, list[str]] = {name: [ONBOARD] * has_vehicle for name in cameras}
        for name, camera in cameras.items():
            for neighbour in camera.neighbours:
                self._listeners[neighbour].append(name)
        self._in_flight: deque[tuple[int, str, Message]] = deque()

    def send(self, sender: str, messages: Iterable[Message], index: int, now_ns: int) -> None:
        arrival_ns, links = now_ns + round(self.links.delay_s * 1e9), self.links
        listeners = [other for other in self._listeners[sender] if links.is_up(sender, other, index)]
        self._in_flight.extend([(arrival_ns, listener, message) for message in messages for listener in listeners])

    def land(self, now_ns: int) -> None:
        while self._in_flight and self._in_flight[0][0] <= now_ns:
            _, listener, message = self._in_flight.popleft()
            self._inboxes[listener](message)


@compiled
def uniform_at(key: int, position: int, /) -> float:
    """From 0 to under 1: SplitMix64's output at this position in the key's own stream."""
    bits = (key + int(position) * 0x9E3779B97F4A7C15) & MASK
    bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & MASK
    return ((bits ^ (bits >> 31)) >> 11) / 2**53
