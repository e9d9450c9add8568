"""Reads a .bag or an .mcap file from its start. A recorder that lost power leaves no index, and rosbags needs one."""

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
from .compression import MAX_CHUNK_BYTES, expanded

ROS1_MAGIC, MCAP_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n"

_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\2", b"\5", b"\7"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6


class _Record(NamedTuple):
    channel: int
    time_ns: int
    data: bytes


class _Cut(EOFError):
    """The file ends within a message of this channel."""


class Salvaged:
    """The whole messages of a file up to where it is cut or damaged, in the order of the file."""

    def __init__(self, path: Path, is_ros1: bool) -> None:
        self._path, self._read_record = path, self._ros1_record if is_ros1 else self._mcap_record
        self._channels: dict[int, tuple[str, str]] = {}  # the topic and the type
        self._schemas: dict[int, str] = {}
        self._offsets, self._latest = array("Q"), array("Q")  # each record with messages, and the latest time so far
        self.counts: Counter[tuple[str, str]] = Counter()
        self.cut_topic: str | None = None
        self._end = len(ROS1_MAGIC if is_ros1 else MCAP_MAGIC)
        with open_to_read(path) as file:
            size = file.seek(0, io.SEEK_END)
            file.seek(self._end)
            self._survey(file)
        self.bytes_lost = max(size - self._end, 0)

    def messages(self, topics: Collection[str], start_ns: int | None) -> Iterator[tuple[str, int, bytes]]:
        with open_to_read(self._path) as file:
            for index in range(bisect_left(self._latest, start_ns or 0), len(self._offsets)):
                file.seek(self._offsets[index])
                for record in self._whole_messages(file):
                    topic = self._channels[record.channel][0]
                    if topic in topics and record.time_ns >= (start_ns or 0):
                        yield topic, record.time_ns, record.data

    def _survey(self, file: BinaryIO) -> None:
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
        except _Cut as cut:
            self.cut_topic = self._channels.get(cut.args[0], (None,))[0]
        except Exception:  # damage shows in as many ways as there are decompressors
            return

    def _whole_messages(self, file: BinaryIO) -> Iterator[_Record]:
        with suppress(Exception):  # the survey met the same damage, and it has been reported
            yield from (record for record in self._read_record(file, False) if self._channels[record.channel])

    def _within(self, chunk: bytes) -> Iterator[_Record]:
        data = expanded(chunk)
        inside = io.BytesIO(data)
        while inside.tell() < len(data):
            yield from self._read_record(inside, True)

    def _ros1_record(self, file: BinaryIO, nested: bool) -> Iterator[_Record]:
        header = _ros1_fields(_sized(file))
        length = _number(file, "<I")
        if header[b"op"] == _ROS1_CHUNK and not nested:
            if header[b"compression"] != b"none":  # else its records simply follow
                # The lengths of a chunk are 0 until it is closed.
                data = _up_to(file, length or MAX_CHUNK_BYTES)
                yield from self._within(data)
                if len(data) != length:
                    raise EOFError
        elif header[b"op"] == _ROS1_MESSAGE:
            (channel,), (seconds, nanoseconds) = (
                struct.unpack("<I", header[b"conn"]),
                struct.unpack("<II", header[b"time"]),
            )
            yield _Record(channel, seconds * 10**9 + nanoseconds, _exactly(file, length, channel))
        elif header[b"op"] == _ROS1_CONNECTION:
            package, _, name = _ros1_fields(_exactly(file, length))[b"type"].decode().rpartition("/")
            described = header[b"topic"].decode(), f"{package}/msg/{name}"
            self._channels.setdefault(struct.unpack("<I", header[b"conn"])[0], described)
        else:
            _exactly(file, length)

    def _mcap_record(self, file: BinaryIO, nested: bool) -> Iterator[_Record]:
        kind, length = _number(file, "<B"), _number(file, "<Q")
        if kind == _MCAP_CHUNK and not nested:
            _exactly(file, 28)  # its times, its size and its checksum
            compression, length = _sized(file), _number(file, "<Q")
            if compression:  # else its records simply follow
                data = _up_to(file, length)
                yield from self._within(data)
                if len(data) != length:
                    raise EOFError
        elif kind == _MCAP_MESSAGE:
            channel, _, time_ns, _ = struct.unpack("<HIQQ", _exactly(file, 22))
            yield _Record(channel, time_ns, _exactly(file, length - 22, channel))
        else:
            record = io.BytesIO(_exactly(file, length))
            if kind == _MCAP_SCHEMA:
                self._schemas.setdefault(_number(record, "<H"), _sized(record).decode())
            elif kind == _MCAP_CHANNEL:
                channel, schema = _number(record, "<H"), _number(record, "<H")
                self._channels.setdefault(channel, (_sized(record).decode(), self._schemas.get(schema, "")))
            elif kind == 0:  # the zeros that a file system leaves after a power cut
                raise EOFError


def _up_to(file: BinaryIO, length: int) -> bytes:
    if not 0 <= length <= MAX_CHUNK_BYTES:
        raise ValueError("a record claims an absurd length")
    start = file.tell()
    left = file.seek(0, io.SEEK_END) - start
    file.seek(start)
    return file.read(min(length, left))


def _exactly(file: BinaryIO, length: int, channel: int | None = None) -> bytes:
    data = _up_to(file, length)
    if len(data) < length:
        raise EOFError if channel is None else _Cut(channel)
    return data


def _number(file: BinaryIO, form: str) -> int:
    return int(struct.unpack(form, file.read(struct.calcsize(form)))[0])


def _sized(file: BinaryIO) -> bytes:
    return _exactly(file, _number(file, "<I"))


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, value = _sized(stream).split(b"=", 1)
        fields[name] = value
    return fields
