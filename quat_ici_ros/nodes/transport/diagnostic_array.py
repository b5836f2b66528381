"""`diagnostic_msgs/DiagnosticArray` to and from its bytes. rclpy would build an object for each of a hundred keys."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .cdr import Reader, layout, pad, start_message

MOST_ITEMS = 1_000_000  # of a sequence or a text: the message's own length bounds the rest


class Entry(NamedTuple):
    level: int
    name: str
    message: str
    hardware_id: str
    values: Mapping[str, str]


def encode_diagnostics(stamp_ns: int, entries: Sequence[Entry]) -> bytes:
    buffer, count = start_message(stamp_ns, ""), layout("<I").pack

    def add(*texts: str) -> None:
        for text in texts:
            raw = text.encode(errors="replace").replace(b"\0", b"?") + b"\0"
            buffer.extend(bytes(-len(buffer) % 4) + count(len(raw)) + raw)

    pad(buffer, 4)
    buffer += count(len(entries))
    for entry in entries:
        buffer.append(entry.level)
        add(entry.name, entry.message, entry.hardware_id)
        pad(buffer, 4)
        buffer += count(len(entry.values))
        add(*(text for pair in entry.values.items() for text in pair))
    return bytes(buffer)


def decode_diagnostics(data: bytes) -> Iterator[Entry]:
    reader = Reader(data)
    reader.header()

    def text() -> str:
        length = reader.count(MOST_ITEMS, "bytes in a text")
        start, reader.offset = reader.offset, reader.offset + length
        return data[start : reader.offset - 1].decode(errors="replace")

    for _ in range(reader.count(MOST_ITEMS, "statuses")):
        level, name, message, hardware_id = reader.read("B", 1)[0], text(), text(), text()
        yield Entry(
            level, name, message, hardware_id, {text(): text() for _ in range(reader.count(MOST_ITEMS, "keys"))}
        )
