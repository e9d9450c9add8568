"""The files of a bag, and the messages in them."""

import re
import tempfile
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..._util.files import open_to_read
from ...errors import ShiftError
from ..ros.messages import Decoder
from .compression import TooLargeError, expand_file, expanded
from .indexed import Indexed
from .parts import bag_files, missing_from
from .salvage import MCAP_MAGIC, ROS1_MAGIC, Salvaged
from .write_ahead import copy_with_log, log_of

__all__ = ["Bag", "Message", "Topic", "bag_files"]

_SQLITE_MAGIC = b"SQLite format 3"
_MCAP_PROFILE = slice(17, 25)
_ROS2_PROFILE = b"\4\0\0\0ros2"
_MAX_EMPTY_BYTES = 1 << 16  # the headers and tables that a recorder writes before the first message
MAX_TOPICS = 8192  # finding a topic's first message goes through them all


class Topic(NamedTuple):
    """A topic's message type and message count."""

    type: str
    messages: int


class Message(NamedTuple):
    """A serialized message of a bag."""

    topic: str
    time_ns: int  # when it was recorded
    data: bytes


class Bag:
    """A bag of one or more files, which are read in order. Any damage raises a ShiftError."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.files = path, files
        self._open_files = ExitStack()
        weakref.finalize(self, self._open_files.close)
        self.losses: list[str] = []
        self.notes: list[str] = []
        self.is_ros1 = False
        self._parts = [self._open(file) for file in files[:-1]]
        try:
            self._parts.append(self._open(files[-1]))
        except ShiftError:
            if not self._parts or files[-1].stat().st_size > _MAX_EMPTY_BYTES:
                raise
            text = f"{files[-1]} holds no message that can be read, as when a recorder is stopped, and is left out"
            self.losses.append(text)
        self._decoder = Decoder(self.is_ros1)
        counts = sum((part.counts for part in self._parts), Counter[tuple[str, str]]())
        self.topics = {name: Topic(kind, count) for (name, kind), count in sorted(counts.items())}
        self.losses += missing_from(path, files, sum(counts.values()))
        if len(self.topics) > MAX_TOPICS:
            raise ShiftError(f"{path} has {len(self.topics):,} topics; the limit is {MAX_TOPICS:,}", "bad_recording")
        self._first_messages: dict[str, Any] = {}

    def of_type(self, *types: str) -> list[str]:
        """The names of the topics that have one of these message types."""
        return [name for name, topic in self.topics.items() if topic.type in types]

    def is_cut_in(self, topic: str) -> bool:
        """Whether a file of the bag ends in the middle of a message of this topic."""
        return any(isinstance(part, Salvaged) and part.cut_topic == topic for part in self._parts)

    def messages(self, topics: Collection[str], start_ns: int | None = None) -> Iterator[Message]:
        """Yields the serialized messages of these topics, from the recording time `start_ns` on."""
        for part in self._parts:
            with self._reading():
                for topic, time_ns, data in part.messages(topics, start_ns):
                    # ROS 2 can compress each message by itself.
                    yield Message(topic, int(time_ns), bytes(data) if self.is_ros1 else expanded(bytes(data)))

    def first(self, topic: str) -> Any:
        """The first message of a topic, decoded."""
        if topic not in self._first_messages:
            message = next(self.messages([topic]), None)
            if message is None:
                raise self.damaged(f"it lists {topic}, but holds no message of it")
            self._first_messages[topic] = self.decode(message, f"{self.path}, message 1 of {topic}")
        return self._first_messages[topic]

    def decode(self, message: Message, name: str | None = None) -> Any:
        """Deserializes a message. `name` is what an error calls it."""
        name = name or f"{self.path}, a message of {message.topic}"
        return self._decoder.decode(message.data, self.topics[message.topic].type, name)

    def stamp(self, message: Message) -> float:
        """The stamp in a message's header, in seconds, or its recording time if that stamp is 0."""
        return self._decoder.stamp(message.data) or message.time_ns / 1e9

    def damaged(self, cause: object) -> ShiftError:
        """Builds the error for a damaged bag."""
        return ShiftError(f"{self.path} is damaged or cut short: {cause}", "bad_recording")

    def _too_large(self, cause: object) -> ShiftError:
        return ShiftError(f"{self.path} is too large to read: {cause}", "bad_recording")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ShiftError, ImportError):
            raise
        except TooLargeError as error:
            raise self._too_large(error) from error
        except (MemoryError, OverflowError) as error:
            raise self.damaged("a record claims an absurd size") from error
        except Exception as error:  # rosbags raises many exception types on damaged files
            raise self.damaged(str(error)[:200] or "its records do not fit together") from error

    def _open(self, file: Path) -> Indexed | Salvaged:
        plain = self._plain(file)
        start = _start_of(plain)
        if not start.startswith((ROS1_MAGIC, MCAP_MAGIC, _SQLITE_MAGIC)):
            raise ShiftError(f"{file} is not a ROS 1 bag of version 2.0, an MCAP file or a .db3 file", "bad_recording")
        is_ros1_file = start.startswith(ROS1_MAGIC)
        self.is_ros1 |= is_ros1_file
        if start.startswith(MCAP_MAGIC) and start[_MCAP_PROFILE] != _ROS2_PROFILE:  # rosbags reads no other
            return self._read_in_order(file, Salvaged(plain, False), is_whole=_is_whole_mcap(plain))
        try:
            with self._reading():
                return Indexed(plain, is_ros1_file, self._open_files)
        except ShiftError as error:
            is_too_large = isinstance(error.__cause__, TooLargeError)
            if is_too_large or start.startswith(_SQLITE_MAGIC) or _is_whole_mcap(plain):
                raise
            salvaged = Salvaged(plain, is_ros1_file)
            if not salvaged.counts:
                if salvaged.excess:
                    raise self._too_large(salvaged.excess) from None
                raise
        return self._read_in_order(file, salvaged, is_whole=False)

    def _read_in_order(self, file: Path, salvaged: Salvaged, is_whole: bool) -> Salvaged:
        self.is_ros1 |= salvaged.holds_ros1
        if is_whole or not salvaged.counts:
            if salvaged.bytes_lost > len(MCAP_MAGIC):
                raise self._too_large(salvaged.excess) if salvaged.excess else self.damaged("a record cannot be read")
            return salvaged
        fate = f"left out, since {salvaged.excess}" if salvaged.excess else "cut or damaged"
        lost = f"; its last {salvaged.bytes_lost:,} bytes are {fate}" if salvaged.bytes_lost else ""
        self.losses.append(f"{file} has no index, as when a recorder is stopped, so it is read from its start{lost}")
        return salvaged

    def _plain(self, file: Path) -> Path:
        """The file, or a temporary stand-in for one that rosbags cannot open as it is."""
        is_compressed = file.suffix.lower() == ".zstd"
        is_bad_uri = file.suffix.lower() == ".db3" and re.search("[?#%]", str(file))  # SQLite gets the path as a URI
        log = log_of(file) if file.suffix.lower() == ".db3" else None  # rosbags would ignore it
        if not (is_compressed or is_bad_uri or log):
            return file
        folder = self._open_files.enter_context(tempfile.TemporaryDirectory())
        plain = Path(folder, "bag" + (Path(file.stem) if is_compressed else file).suffix)
        with self._reading():
            if is_compressed:
                expand_file(file, plain)
            elif log:
                copy_with_log(file, log, plain)
                self.notes.append(f"the messages in the write-ahead log {log.name} are read too")
            else:
                plain.symlink_to(file.resolve())
        return plain


def _start_of(path: Path) -> bytes:
    with open_to_read(path) as file:
        return file.read(_MCAP_PROFILE.stop)


def _is_whole_mcap(path: Path) -> bool:
    """Whether an MCAP file was closed properly. If so it has its index, and salvage cannot help."""
    with open_to_read(path) as file:
        file.seek(-len(MCAP_MAGIC), 2)
        return file.read() == MCAP_MAGIC
