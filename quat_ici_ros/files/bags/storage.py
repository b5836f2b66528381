"""A bag as topics and decoded messages, however it is stored. What cannot be read of it is left out, and named."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import MessageDefinitionFormat

from ...core.errors import InputError, listed, notice
from . import salvage
from .layouts import decoder, ros1_decoder
from .parts import name_parts
from .salvage import Channel

LISTED_TOPICS = 40  # in one message: a screenful
CURES = {".mcap": "`mcap recover`", ".db3": "`sqlite3 FILE .recover`", ".bag": "`rosbag reindex`"}


class Part(NamedTuple):
    """One storage file."""

    path: Path
    counts: Counter[Channel]
    read: Callable[[Collection[Channel]], Iterator[tuple[Channel, bytes]]]
    is_ros1: bool = False


class Bag:
    """Topic names are absolute here, as `ros2 bag info` lists them."""

    def __init__(self, path: Path, parts: list[Part]) -> None:
        self.path, self._parts = path, parts
        self.types: dict[str, set[str]] = {}
        self.counts: Counter[str] = Counter()
        for channel, count in (entry for part in parts for entry in part.counts.items()):
            self.types.setdefault(_absolute(channel.topic), set()).add(channel.type)
            self.counts[_absolute(channel.topic)] += count

    def messages(self, wanted: Collection[tuple[str, str]]) -> Iterator[tuple[str, str, Any]]:
        """Topic, type and message for the wanted pairs of topic and type. One that cannot be decoded is None."""
        for part in self._parts:
            chosen = [channel for channel in part.counts if (_absolute(channel.topic), channel.type) in wanted]
            missing, why = sum(part.counts[channel] for channel in chosen), "they are not in it"
            try:
                decoders = {c: (ros1_decoder if part.is_ros1 else decoder)(c.type, c.definition) for c in chosen}
                for channel, data in part.read(chosen) if chosen else ():
                    plain = salvage.unzstd(data) if data[:4] == salvage.ZSTD_MAGIC and not part.is_ros1 else data
                    message = decoders[channel](plain)
                    missing -= 1
                    yield _absolute(channel.topic), channel.type, message
            except Exception as error:  # damaged bytes raise whatever the decoder under them does
                why = f"the file is damaged ({_cause(error)})"
            if missing > 0:
                notice(f"{part.path}: leaving out {missing} messages that its index lists, since {why}.")

    def error(self, problem: str) -> InputError:
        """`problem`, followed by what the bag does hold."""
        lines = [
            f"\n  {topic} ({', '.join(sorted(types))}, {self.counts[topic]} messages)"
            for topic, types in sorted(self.types.items())
        ]
        if len(lines) > LISTED_TOPICS:
            lines[LISTED_TOPICS:] = [f"\n  and {len(lines) - LISTED_TOPICS} more"]
        return InputError(f"{self.path}: {problem} The bag holds:{''.join(lines) or ' no topics.'}")


@contextmanager
def open_bag(path: Path, files: Sequence[Path], gone: Sequence[str] = (), is_quiet: bool = False) -> Iterator[Bag]:
    """`gone` names the files that it should have too. It is an error only if none can be read."""
    with ExitStack() as stack:
        scratch, parts, faults = Path(stack.enter_context(tempfile.TemporaryDirectory())), [], []
        for number, file in enumerate(files):
            try:
                part, fault = _open_part(file, scratch / str(number), stack)
            except PermissionError as error:
                raise InputError(f"{file}: cannot be read: {error.strerror}. Check its permissions.") from None
            parts += [part] if part else []
            faults += [f"{file}: {fault}"] * bool(fault)
        faults += [f"{path}: its metadata lists {listed(gone)}, which is not there."] * bool(gone)
        if not parts:
            raise InputError(" ".join(faults))
        for fault in [] if is_quiet else faults:
            notice(fault)
        yield Bag(path, parts)


def _open_part(path: Path, scratch: Path, stack: ExitStack) -> tuple[Part | None, str]:
    """What can be read of it, and what is wrong with it. Any copy of it is named after `scratch`."""
    storage, packing = name_parts(path) or ("", "")
    plain, journal = path, Path(f"{path}-wal")
    try:
        if packing:
            salvage.unpack(path, packing, plain := scratch.with_suffix(storage))
        elif storage == ".db3" and journal.is_file() and journal.stat().st_size:
            salvage.with_journal(path, plain := scratch.with_suffix(storage))
        if storage == ".db3" and salvage.cut_to_whole_pages(plain, whole := scratch.with_suffix(".whole.db3")):
            plain = whole
        reader: Any = (rosbag1 if storage == ".bag" else rosbag2).Reader(stack.enter_context(uri_safe(plain)))
        return _indexed(path, stack.enter_context(reader), storage == ".bag"), ""
    except PermissionError:
        raise
    except Exception as error:
        fault = f"this file of the bag is damaged or unfinished ({_cause(error)})"
    part = _salvaged(path, plain, storage)
    if part is None:
        return None, f"{fault}, and none of it can be read. If its recorder was killed, try {CURES[storage]}."
    return part, f"{fault}. Its first {sum(part.counts.values())} messages are read, and any later ones are missing."


def _indexed(path: Path, reader: Any, is_ros1: bool) -> Part:
    channels, counts = {}, Counter[Channel]()
    for each in reader.connections:
        definition = each.msgdef.data if each.msgdef.format == MessageDefinitionFormat.MSG else ""
        channels[each.id] = Channel(each.topic, each.msgtype, definition)
        counts[channels[each.id]] += each.msgcount

    def read(wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        chosen = [each for each in reader.connections if channels[each.id] in wanted]
        return ((channels[each.id], data) for each, _, data in reader.messages(chosen))

    return Part(path, counts, read, is_ros1)


def _salvaged(path: Path, plain: Path, storage: str) -> Part | None:
    if storage == ".bag":
        return None
    scan = partial(salvage.mcap_messages if storage == ".mcap" else salvage.sqlite_messages, plain)
    counts = Counter[Channel]()
    with suppress(Exception):  # what came before the damage is counted
        for channel, _ in scan():
            counts[channel] += 1
    return Part(path, counts, lambda wanted: (each for each in scan() if each[0] in wanted)) if counts else None


@contextmanager
def uri_safe(path: Path) -> Iterator[Path]:
    """rosbags hands paths to SQLite as URIs, unescaped. One that would be misread is reached through a link."""
    if not set(str(path)) & set("?#%"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "bag" + ("" if path.is_dir() else path.suffix))
        link.symlink_to(path.resolve())
        yield link


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__


def _absolute(topic: str) -> str:
    return topic if topic.startswith("/") else f"/{topic}"
