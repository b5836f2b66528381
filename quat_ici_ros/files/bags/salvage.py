"""Reads what a killed recorder or a cut copy has left of a storage file, which rosbags refuses whole."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import shutil
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

ZSTD_MAGIC, MCAP_MAGIC = b"\x28\xb5\x2f\xfd", b"\x89MCAP0\r\n"
SCHEMA, CHANNEL, MESSAGE, CHUNK, DATA_END = 3, 4, 5, 6, 15  # MCAP's records
BLOCK_BYTES = 1 << 16  # unpacked at a time: what is lost before a cut


class Channel(NamedTuple):
    topic: str
    type: str
    definition: str = ""  # as in a .msg file, if the bag has it


def unpack(source: Path, packing: str, destination: Path) -> None:
    """Up to any cut, which then shows in what was unpacked."""
    opener: Any = {".bz2": bz2, ".gz": gzip, ".xz": lzma}.get(packing) or zstd()
    with opener.open(source, "rb") as stream, destination.open("wb") as plain, suppress(EOFError):
        shutil.copyfileobj(stream, plain, BLOCK_BYTES)


def zstd() -> Any:
    """Whichever came with this version of rosbags and of Python."""
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return importlib.import_module(name)
    return importlib.import_module("zstandard")


def unzstd(data: bytes) -> bytes:
    with zstd().open(io.BytesIO(data), "rb") as stream:
        return bytes(stream.read())


def mcap_messages(path: Path) -> Iterator[tuple[Channel, bytes]]:
    """From the front, with no index, up to the first record that is not whole."""
    schemas: dict[int, tuple[str, str]] = {}
    channels: dict[int, Channel] = {}
    with path.open("rb") as file:
        if file.read(len(MCAP_MAGIC)) != MCAP_MAGIC:
            return
        for kind, body in _records(file, path.stat().st_size):
            number, other = struct.unpack_from("<HH", body.ljust(4))
            if kind == SCHEMA:
                name, encoding, text = _texts(body[2:], 3)
                schemas[number] = name, text if encoding == "ros2msg" else ""
            elif kind == CHANNEL:
                channels[number] = Channel(_texts(body[4:], 1)[0], *schemas.get(other, ("", "")))
            elif kind == MESSAGE and number in channels:
                yield channels[number], body[22:]


def _records(stream: IO[bytes], size: int, is_chunk: bool = False) -> Iterator[tuple[int, bytes]]:
    while len(head := stream.read(9)) == 9 and head[0] not in (0, DATA_END):
        kind, length = struct.unpack("<BQ", head)
        body = stream.read(min(length, size))
        if kind == CHUNK and not is_chunk and len(body) > 40:
            (compression,) = _texts(body[28:], 1)
            inner = body[40 + len(compression) :]
            if compression and len(body) == length:
                inner = (
                    unzstd(inner) if compression == "zstd" else importlib.import_module("lz4.frame").decompress(inner)
                )
            elif compression:
                return
            yield from _records(io.BytesIO(inner), len(inner), is_chunk=True)
        elif len(body) == length:
            yield kind, body


def _texts(data: bytes, count: int) -> list[str]:
    texts, offset = [], 0
    for _ in range(count):
        (length,) = struct.unpack_from("<I", data, offset)
        texts.append(data[offset + 4 : (offset := offset + 4 + length)].decode(errors="replace"))
    return texts


def with_journal(path: Path, copy: Path) -> None:
    """A copy that holds what a killed recorder left in SQLite's journal. The user's files are not touched."""
    shutil.copyfile(path, copy)
    shutil.copyfile(f"{path}-wal", f"{copy}-wal")
    with closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def cut_to_whole_pages(path: Path, copy: Path) -> bool:
    """SQLite takes zeros for the rest of a page that was cut. If there is one, it copies the others, and says so."""
    with path.open("rb") as file:
        page_bytes = int.from_bytes(file.read(18)[16:], "big")
    size, page_bytes = path.stat().st_size, 1 << 16 if page_bytes <= 1 else page_bytes
    if size % page_bytes:
        os.truncate(shutil.copyfile(path, copy), size - size % page_bytes)
    return bool(size % page_bytes)


def sqlite_messages(path: Path) -> Iterator[tuple[Channel, bytes]]:
    """In the order of recording, up to the first page that is missing."""
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # else SQLite refuses a file that is shorter than it says
        topics = database.execute("SELECT id, name, type FROM topics")
        channels = {number: Channel(str(name), str(kind)) for number, name, kind in topics}
        with suppress(sqlite3.DatabaseError):
            for number, data in database.execute("SELECT topic_id, data FROM messages NOT INDEXED"):
                if number in channels and isinstance(data, bytes):
                    yield channels[number], data
