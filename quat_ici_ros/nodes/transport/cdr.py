"""The little of CDR, ROS 2's wire format, that `wire.py` needs.

Four bytes name the byte order. After them, each number is aligned to its own size; a string or a sequence is a
32-bit count and then its items.
"""

import struct
from functools import lru_cache
from typing import Any

from ...core.values import Rejection

NS_PER_S = 1_000_000_000
STAMP_RANGE_NS = range(-(2**31) * NS_PER_S, 2**31 * NS_PER_S)  # the seconds are an int32
LITTLE_ENDIAN = b"\0\1\0\0"
MAX_TEXT_BYTES = 1024  # beyond any frame's or camera's name

_BYTE_ORDERS = {b"\0\1": "<", b"\0\0": ">"}
layout = lru_cache(maxsize=1024)(struct.Struct)


class WireError(ValueError):
    """A message that cannot be read or sent."""

    def __init__(self, reason: Rejection, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Reader:
    """Reads a buffer from front to back, and never past its end."""

    __slots__ = ("data", "offset", "order")

    def __init__(self, data: bytes) -> None:
        order = _BYTE_ORDERS.get(data[:2])
        if order is None:
            raise WireError(Rejection.MALFORMED, f"a message is not plain CDR: it starts with {data[:2].hex()!r}")
        self.data, self.order, self.offset = data, order, 4

    def read(self, fields: str, alignment: int = 4) -> tuple[Any, ...]:
        """Fields in `struct`'s notation, of which only the first may need padding."""
        shape = layout(self.order + fields)
        start = self.offset + (4 - self.offset) % alignment
        self.offset = start + shape.size
        try:
            return shape.unpack_from(self.data, start)
        except struct.error:
            raise WireError(Rejection.MALFORMED, f"a message ends early, after {len(self.data)} bytes") from None

    def count(self, limit: int, what: str) -> int:
        count: int = self.read("I")[0]
        return count if count <= limit else too_many(count, limit, what)

    def sequence(self, code: str, size: int, limit: int, what: str) -> tuple[Any, ...]:
        count = self.count(limit, what)
        return self.read(f"{count}{code}", size) if count else ()

    def header(self) -> int:
        """The stamp of a `std_msgs/Header`. Its frame is passed over."""
        seconds, nanoseconds, length = self.read("iII")
        self.offset += length
        return int(seconds * NS_PER_S + nanoseconds)

    def text(self) -> str:
        raw: bytes = self.read(f"{self.count(MAX_TEXT_BYTES, 'bytes in a name')}s")[0]
        return raw[:-1].decode(errors="replace")


def too_many(count: int, limit: int, what: str) -> int:
    raise WireError(Rejection.OVERSIZED, f"{count} {what}; the limit is {limit}")


def split_stamp(stamp_ns: int) -> tuple[int, int]:
    stamp_ns = int(stamp_ns)
    if stamp_ns not in STAMP_RANGE_NS:
        raise WireError(Rejection.OUT_OF_RANGE, f"the stamp {stamp_ns} ns does not fit a ROS message")
    return divmod(stamp_ns, NS_PER_S)


def start_message(stamp_ns: int, *names: str) -> bytearray:
    """A stamp and then strings: how every message here begins."""
    return bytearray(LITTLE_ENDIAN + layout("<iI").pack(*split_stamp(stamp_ns)) + packed_texts(names))


def pad(buffer: bytearray, alignment: int) -> None:
    buffer += bytes((4 - len(buffer)) % alignment)


@lru_cache(maxsize=1024)
def packed_texts(names: tuple[str, ...]) -> bytes:
    buffer = bytearray()
    for name in names:
        raw = name.encode() + b"\0"
        buffer += bytes(-len(buffer) % 4) + struct.pack("<I", len(raw)) + raw
    return bytes(buffer)
