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
from ..datasets.folders import by_number, contents
from ..ros.messages import Decoder
from .compression import TooLargeError, expand_file, expanded
from .indexed import Indexed
from .salvage import MCAP_MAGIC, ROS1_MAGIC, Salvaged

_BAG_NAME = re.compile(r"(.*)\.(bag|bag\.active|(db3|mcap)(\.zstd)?)", re.IGNORECASE | re.DOTALL)
_SQLITE_MAGIC = b"SQLite format 3"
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


def bag_files(place: Path) -> list[Path]:
    """Lists a bag's files: `place` itself, or the parts of the only bag in that folder. Empty if there is no bag."""
    files = sorted(filter(_is_bag, contents(place) if place.is_dir() else [place]), key=by_number)
    parts = [re.fullmatch(r"(.*?)(_[\d-]{19})?_\d+\.\D\w*(\.\w+)?", path.name) for path in files]
    if len(files) > 1 and not (all(parts) and len({part[1] for part in parts if part}) == 1):
        names = ", ".join(path.name for path in files[:8])
        raise ShiftError(f"{place} holds several bags ({names}): name one of them", "bad_recording")
    return files


class Bag:
    """A bag of one or more files, which are read in order. Any damage raises a ShiftError."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.files = path, files
        self.is_ros1 = _start_of(files[0]).startswith(b"#ROSBAG")
        self._decoder = Decoder(self.is_ros1)
        self._open_files = ExitStack()
        weakref.finalize(self, self._open_files.close)
        self.losses: list[str] = []
        self._parts = [self._open(file) for file in files]
        counts = sum((part.counts for part in self._parts), Counter[tuple[str, str]]())
        self.topics = {name: Topic(kind, count) for (name, kind), count in sorted(counts.items())}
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
        try:
            with self._reading():
                return Indexed(plain, self.is_ros1, self._open_files)
        except ShiftError as error:
            is_too_large = isinstance(error.__cause__, TooLargeError)
            if is_too_large or start.startswith(_SQLITE_MAGIC) or _is_whole_mcap(plain):
                raise
            salvaged = Salvaged(plain, self.is_ros1)
            if not salvaged.counts:
                if salvaged.excess:
                    raise self._too_large(salvaged.excess) from None
                raise
        fate = f"left out, since {salvaged.excess}" if salvaged.excess else "cut or damaged"
        lost = f"; its last {salvaged.bytes_lost:,} bytes are {fate}" if salvaged.bytes_lost else ""
        self.losses.append(f"{file} has no index, as when a recorder is stopped, so it is read from its start{lost}")
        return salvaged

    def _plain(self, file: Path) -> Path:
        """The file, or a temporary stand-in for one that rosbags cannot open as it is."""
        is_compressed = file.suffix.lower() == ".zstd"
        is_bad_uri = file.suffix.lower() == ".db3" and re.search("[?#%]", str(file))  # SQLite gets the path as a URI
        if not (is_compressed or is_bad_uri):
            return file
        folder = self._open_files.enter_context(tempfile.TemporaryDirectory())
        plain = Path(folder, "bag" + (Path(file.stem) if is_compressed else file).suffix)
        with self._reading():
            if is_compressed:
                expand_file(file, plain)
            else:
                plain.symlink_to(file.resolve())
        return plain


def _is_bag(path: Path) -> bool:
    return bool(_BAG_NAME.fullmatch(path.name)) and path.is_file()


def _start_of(path: Path) -> bytes:
    with open_to_read(path) as file:
        return file.read(16)


def _is_whole_mcap(path: Path) -> bool:
    """Whether an MCAP file was closed properly. If so it has its index, and salvage cannot help."""
    with open_to_read(path) as file:
        file.seek(-len(MCAP_MAGIC), 2)
        return file.read() == MCAP_MAGIC
