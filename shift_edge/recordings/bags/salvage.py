"""Reads a .bag or .mcap file that has no index, as a recorder leaves it after a power cut. rosbags needs the index."""

import io
import struct
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ..._util.files import open_to_read
from .compression import MAX_RECORD_BYTES, TooLargeError, check_size, expanded

ROS1_MAGIC, MCAP_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n"

_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\2", b"\5", b"\7"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6


class _Record(NamedTuple):
    channel: int
    time_ns: int
    data: bytes


class _TruncatedError(EOFError):
    """The file ends within a message of this channel."""


class Salvaged:
    """A bag file that is read without an index. It gives the complete messages before the first damage, in file order.

    `holds_ros1` says whether they are serialized as ROS 1 does, which an MCAP file's may be too.
    """

    def __init__(self, path: Path, is_ros1: bool) -> None:
        self._path, self._read_record = path, self._ros1_record if is_ros1 else self._mcap_record
        self._channels: dict[int, tuple[str, str]] = {}  # the topic and the type
        self._schemas: dict[int, str] = {}
        self._offsets, self._latest = array("Q"), array("Q")  # per record: its offset, and the latest time so far
        self.counts: Counter[tuple[str, str]] = Counter()
        self.holds_ros1 = is_ros1
        self.cut_topic: str | None = None
        self.excess = ""  # the limit that ended the reading, if one did
        self._end = len(ROS1_MAGIC if is_ros1 else MCAP_MAGIC)
        with open_to_read(path) as file:
            size = file.seek(0, io.SEEK_END)
            file.seek(self._end)
            self._build_index(file)
        self.bytes_lost = max(size - self._end, 0)

    def messages(self, topics: Collection[str], start_ns: int | None) -> Iterator[tuple[str, int, bytes]]:
        """Yields the topic, the recording time and the data of each message of `topics`, from `start_ns` on."""
        with open_to_read(self._path) as file:
            for index in range(bisect_left(self._latest, start_ns or 0), len(self._offsets)):
                file.seek(self._offsets[index])
                for record in self._complete_messages(file):
                    topic = self._channels[record.channel][0]
                    if topic in topics and record.time_ns >= (start_ns or 0):
                        yield topic, record.time_ns, record.data

    def _build_index(self, file: BinaryIO) -> None:
        latest = 0
        try:
            while True:
                for record in self._read_record(file, False):
                    self.counts[self._channels[record.channel]] += 1
                    if not self._offsets or self._offsets[-1] != self._end:
                        self._offsets.append(self._end)
                        self._latest.append(0)
                    self._latest[-1] = latest = max(latest, record.time_ns)
                self._end = file.tell()
        except _TruncatedError as cut:
            self.cut_topic = self._channels.get(cut.args[0], (None,))[0]
        except TooLargeError as error:
            self.excess = str(error)
        except Exception:  # each decompressor has its own exception types
            return

    def _complete_messages(self, file: BinaryIO) -> Iterator[_Record]:
        with suppress(Exception):  # the first pass has reported this damage already
            yield from (record for record in self._read_record(file, False) if self._channels[record.channel])

    def _chunk_records(self, chunk: bytes) -> Iterator[_Record]:
        data = expanded(chunk)
        inside = io.BytesIO(data)
        while inside.tell() < len(data):
            yield from self._read_record(inside, True)

    def _ros1_record(self, file: BinaryIO, nested: bool) -> Iterator[_Record]:
        header = _ros1_fields(_read_sized(file))
        length = _read_number(file, "<I")
        if header[b"op"] == _ROS1_CHUNK and not nested:
            if header[b"compression"] != b"none":  # else its records simply follow
                check_size(int.from_bytes(header.get(b"size", b""), "little"))
                # The lengths of a chunk are 0 until it is closed.
                data = _read_up_to(file, length or MAX_RECORD_BYTES)
                yield from self._chunk_records(data)
                if len(data) != length:
                    raise EOFError
        elif header[b"op"] == _ROS1_MESSAGE:
            (channel,), (seconds, nanoseconds) = (
                struct.unpack("<I", header[b"conn"]),
                struct.unpack("<II", header[b"time"]),
            )
            yield _Record(channel, seconds * 10**9 + nanoseconds, _read_exactly(file, length, channel))
        elif header[b"op"] == _ROS1_CONNECTION:
            described = header[b"topic"].decode(), _type_name(_ros1_fields(_read_exactly(file, length))[b"type"])
            self._channels.setdefault(struct.unpack("<I", header[b"conn"])[0], described)
        else:
            _read_exactly(file, length)

    def _mcap_record(self, file: BinaryIO, nested: bool) -> Iterator[_Record]:
        kind, length = _read_number(file, "<B"), _read_number(file, "<Q")
        if kind == _MCAP_CHUNK and not nested:
            (size,) = struct.unpack("<16xQ4x", _read_exactly(file, 28))  # between its times and its checksum
            compression, length = _read_sized(file), _read_number(file, "<Q")
            if compression:  # else its records simply follow
                check_size(size)
                data = _read_up_to(file, length)
                yield from self._chunk_records(data)
                if len(data) != length:
                    raise EOFError
        elif kind == _MCAP_MESSAGE:
            channel, _, time_ns, _ = struct.unpack("<HIQQ", _read_exactly(file, 22))
            yield _Record(channel, time_ns, _read_exactly(file, length - 22, channel))
        else:
            record = io.BytesIO(_read_exactly(file, length))
            if kind == _MCAP_SCHEMA:
                self._schemas.setdefault(_read_number(record, "<H"), _type_name(_read_sized(record)))
            elif kind == _MCAP_CHANNEL:
                channel, schema = _read_number(record, "<H"), _read_number(record, "<H")
                self._channels.setdefault(channel, (_read_sized(record).decode(), self._schemas.get(schema, "")))
                self.holds_ros1 |= _read_sized(record) == b"ros1"
            elif kind == 0:  # the zeros that a file system leaves after a power cut
                raise EOFError


def _type_name(name: bytes) -> str:
    """A message type as ROS 2 writes it."""
    return name.decode().replace("/", "/msg/") if name.count(b"/") == 1 else name.decode()


def _read_up_to(file: BinaryIO, length: int) -> bytes:
    if not 0 <= length <= MAX_RECORD_BYTES:
        raise ValueError("a record claims an absurd length")
    start = file.tell()
    left = file.seek(0, io.SEEK_END) - start
    file.seek(start)
    return file.read(min(length, left))


def _read_exactly(file: BinaryIO, length: int, channel: int | None = None) -> bytes:
    if channel is not None:
        check_size(length)
    data = _read_up_to(file, length)
    if len(data) < length:
        raise EOFError if channel is None else _TruncatedError(channel)
    return data


def _read_number(file: BinaryIO, form: str) -> int:
    return int(struct.unpack(form, file.read(struct.calcsize(form)))[0])


def _read_sized(file: BinaryIO) -> bytes:
    return _read_exactly(file, _read_number(file, "<I"))


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, value = _read_sized(stream).split(b"=", 1)
        fields[name] = value
    return fields
