"""Lossy links between cameras."""

import hashlib
from dataclasses import dataclass, field

from ..native import compiled

MASK = 2**64 - 1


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


@compiled
def uniform_at(key: int, position: int, /) -> float:
    """From 0 to under 1: SplitMix64's output at this position in the key's own stream."""
    bits = (key + int(position) * 0x9E3779B97F4A7C15) & MASK
    bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & MASK
    return ((bits ^ (bits >> 31)) >> 11) / 2**53
