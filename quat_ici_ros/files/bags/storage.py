"""A bag as topics and decoded messages, whichever way it is stored. Whatever is wrong with it is an InputError."""

import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rosbags.rosbag2 import Reader

from ...core.errors import InputError, notice
from .layouts import decoder

LISTED_TOPICS = 40  # in one message: a screenful


class Bag:
    """Topic names are absolute here, as `ros2 bag info` lists them."""

    def __init__(self, path: Path, readers: list[Reader]) -> None:
        self.path = path
        self._readers = readers
        self.types: dict[str, set[str]] = {}
        self.counts: Counter[str] = Counter()
        for connection in (connection for reader in readers for connection in reader.connections):
            self.types.setdefault(_absolute(connection.topic), set()).add(connection.msgtype)
            self.counts[_absolute(connection.topic)] += connection.msgcount

    def messages(self, wanted: Collection[tuple[str, str]]) -> Iterator[tuple[str, str, Any]]:
        """Topic, type and message for the wanted pairs of topic and type. One that cannot be decoded is None."""
        with _damage_reported(self.path):
            for reader in self._readers:
                chosen = [c for c in reader.connections if (_absolute(c.topic), c.msgtype) in wanted]
                if not chosen:
                    continue  # to the reader, no filter means every topic
                decoders = {connection.id: decoder(connection.msgtype, connection.msgdef) for connection in chosen}
                missing = sum(connection.msgcount for connection in chosen)
                for connection, _, serialised in reader.messages(chosen):
                    missing -= 1
                    yield _absolute(connection.topic), connection.msgtype, decoders[connection.id](serialised)
                if missing > 0:
                    notice(f"{self.path}: {missing} messages that its index lists are not in it.")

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
def open_bag(path: Path, parts: list[Path]) -> Iterator[Bag]:
    """`parts` is a folder with its metadata.yaml, or storage files."""
    with ExitStack() as stack:
        with _damage_reported(path):
            readers = [stack.enter_context(Reader(stack.enter_context(uri_safe(part)))) for part in parts]
        yield Bag(path, readers)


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


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check its permissions.") from None
    # Damaged bytes surface as whatever the decoder under them raises: struct's, SQLite's, zstd's and more.
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        indexed = (path / "metadata.yaml").exists()
        aside = " If only metadata.yaml is at fault, move it away: the other files are read without it." * indexed
        raise InputError(
            f"{path}: the bag is damaged or unfinished ({cause}). If its recorder was killed, mend it with "
            f"`mcap recover` (MCAP) or `sqlite3 FILE .recover` (SQLite).{aside}"
        ) from None


def _absolute(topic: str) -> str:
    return topic if topic.startswith("/") else f"/{topic}"
