"""The container of a .shiftmap file: chunks, compression and checksums. docs/map-format.md gives the bytes."""

import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._util.files import PathLike, atomic_write, open_to_read
from ._util.limits import RECORD_BYTES, RECORD_COLOR_BYTES
from .config import Config
from .errors import ShiftError
from .sensors import is_finite_number

MAGIC = b"\x89SHIFTMAP\r\n\n"
VERSION = 2  # the newest. A map without colour is written as version 1
COUNTS = ("frames", "blocks_evicted", "blocks_refused", "obstacles_forgotten")
MAX_CHUNK_BYTES = 2**24  # both as stored and as expanded

_HEAD, _BLOCKS, _DONE, _SUM = b"HEAD", b"BLKS", b"DONE", b"CSUM"
_WORD = struct.Struct("<I")
_FRAME = struct.Struct("<4sI")  # a chunk's kind and length
_FRAME_BYTES = _FRAME.size + _WORD.size
_TOTALS = struct.Struct("<QI")  # records and flags
_INEXACT = 1
_RECORD_BYTES = {1: RECORD_BYTES, 2: RECORD_BYTES + RECORD_COLOR_BYTES}  # by version


class Chunk(NamedTuple):
    """A piece of a map on its way to `write`, not yet compressed. It is a copy, so any thread may have it."""

    kind: bytes
    data: bytes
    version: int = 1  # of the file that it begins, if it is the first


@dataclass(frozen=True)
class Header:
    """What a file says of its map. It is not `exact` if the map changed while it was being saved."""

    version: int
    config: Config
    counts: dict[str, int]
    frames_since_refresh: int
    last_position: tuple[float, ...] | None
    extra: dict[str, Any]
    records: int
    exact: bool


def header_chunk(
    config: Config,
    counts: Mapping[str, int],
    frames_since_refresh: int,
    last_position: tuple[float, ...] | None,
    extra: Mapping[str, Any] | None,
) -> Chunk:
    """A file's first chunk."""
    fields = {"counts": dict(counts), "frames_since_refresh": frames_since_refresh, "last_position": last_position}
    try:
        data = json.dumps(config.snapshot() | fields | {"extra": dict(extra or {})}, allow_nan=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise ShiftError(f"extra must be a dict that JSON can hold: {error}") from None
    return Chunk(_HEAD, data, 2 if config["map.color"] else 1)


def records_chunk(records: bytes) -> Chunk:
    """Any number of these follow the header."""
    return Chunk(_BLOCKS, records)


def last_chunk(records: int, exact: bool, void: NDArray[np.int64]) -> Chunk:
    """A file's last chunk. `void` numbers those of its records that a reader must skip."""
    return Chunk(_DONE, _TOTALS.pack(records, 0 if exact else _INEXACT) + np.sort(void).astype("<u4").tobytes())


def write(path: PathLike, chunks: Iterable[Chunk]) -> None:
    """Compresses, checksums and writes the chunks of `Mapper.save_chunks`, atomically. It never touches the map."""
    with atomic_write(path) as file:
        checksum, kind = 0, b""
        for kind, data, version in chunks:
            if kind == _HEAD:
                file.write(_sealed(MAGIC + _WORD.pack(version)))
            payload = zlib.compress(data, 1) if kind == _BLOCKS else data
            if max(len(data), len(payload)) > MAX_CHUNK_BYTES:
                raise ShiftError(f"cannot write {path}: a chunk is over {MAX_CHUNK_BYTES} bytes", "too_large")
            file.write(_framed(kind, payload))
            checksum = zlib.crc32(payload, checksum)
        if kind != _DONE:
            raise ShiftError(f"cannot write {path}: the save was abandoned", "cannot_write")
        file.write(_framed(_SUM, _WORD.pack(checksum)))


def read_header(path: PathLike) -> Header:
    """Checks that a file is whole and reads its header, without reading or checking its records."""
    with open_map(path) as reader:
        return reader.header


@contextmanager
def open_map(path: PathLike) -> Iterator["Reader"]:
    """Opens a map file for reading."""
    with open_to_read(path) as file:
        yield Reader(file, path)


class Reader:
    """A map file's header, and its records a chunk at a time. No byte is used before its checksum has passed."""

    def __init__(self, file: BinaryIO, path: PathLike) -> None:
        self._file, self._path = file, path
        version = self._read_version()
        self._start = file.tell()
        head = self._read_chunk(_HEAD)
        while (frame := self._read_frame())[0] == _BLOCKS:
            file.seek(frame[1] + _WORD.size, os.SEEK_CUR)
        file.seek(-_FRAME_BYTES, os.SEEK_CUR)
        done = self._read_chunk(_DONE)
        self._checksum = self._read_chunk(_SUM)
        if file.read(1):
            raise self.corrupt("bytes follow its end")
        try:
            self._written, flags = _TOTALS.unpack_from(done)
            self._void = np.frombuffer(done, "<u4", offset=_TOTALS.size)
            self.header = _parse_header(head, version, self._written - len(self._void), not flags & _INEXACT)
        except (ShiftError, ValueError, TypeError, KeyError, AttributeError, RecursionError, struct.error) as error:
            raise self.corrupt(f"its header is malformed: {error}") from None

    def records(self) -> Iterator[NDArray[np.uint8]]:
        """Arrays with one record a row. The checksum over the whole file is known only once they have all come."""
        self._file.seek(self._start)
        checksum = count = 0
        while (frame := self._read_frame())[0] != _SUM:
            payload = self._read_sealed(frame[1])
            checksum = zlib.crc32(payload, checksum)
            if frame[0] == _BLOCKS:
                rows = self._expand(payload)
                void = self._void[(self._void >= count) & (self._void < count + len(rows))].astype(np.intp) - count
                count += len(rows)
                yield np.delete(rows, void, axis=0) if len(void) else rows
        if _WORD.pack(checksum) != self._checksum or count != self._written:
            raise self.corrupt("the checksum over its chunks does not match")

    def corrupt(self, cause: str) -> ShiftError:
        """The error for damage to this file."""
        return ShiftError(f"{self._path} is corrupt: {cause}", "corrupt_map")

    def _read_version(self) -> int:
        start = self._file.read(len(MAGIC))
        if not MAGIC.startswith(start):
            raise ShiftError(f"{self._path} is not a .shiftmap file, or its first bytes are corrupt", "not_a_map")
        self._file.seek(0)
        version: int = _WORD.unpack_from(self._read_sealed(len(MAGIC) + _WORD.size), len(MAGIC))[0]
        if version > VERSION:
            text = f"{self._path} has format version {version}, newer than this release's {VERSION}: upgrade shift-edge"
            raise ShiftError(text, "newer_map")
        if version not in _RECORD_BYTES:
            raise self.corrupt(f"there is no format version {version}")
        return version

    def _read_chunk(self, wanted: bytes) -> bytes:
        kind, length = self._read_frame()
        if kind != wanted:
            raise self.corrupt(f"a chunk {kind!r} stands where {wanted!r} belongs")
        return self._read_sealed(length)

    def _read_frame(self) -> tuple[bytes, int]:
        kind, length = _FRAME.unpack(self._read_sealed(_FRAME.size))
        if length > MAX_CHUNK_BYTES:
            raise self.corrupt(f"a chunk claims {length} bytes, and the limit is {MAX_CHUNK_BYTES}")
        return kind, length

    def _read_sealed(self, length: int) -> bytes:
        place = self._file.tell()
        data, seal = self._file.read(length), self._file.read(_WORD.size)
        if len(seal) < _WORD.size:
            raise ShiftError(f"{self._path} is cut short, at {self._file.seek(0, os.SEEK_END)} bytes", "cut_map")
        if seal != _WORD.pack(zlib.crc32(data)):
            raise self.corrupt(f"the checksum of the {length} bytes from byte {place} does not match")
        return data

    def _expand(self, payload: bytes) -> NDArray[np.uint8]:
        stream, size = zlib.decompressobj(), _RECORD_BYTES[self.header.version]
        try:
            data = stream.decompress(payload, MAX_CHUNK_BYTES)
        except zlib.error as error:
            raise self.corrupt(str(error)) from None
        if not stream.eof or len(data) % size:
            raise self.corrupt("a chunk is too large, or does not hold whole records")
        return np.frombuffer(data, np.uint8).reshape(-1, size)


def _sealed(data: bytes) -> bytes:
    return data + _WORD.pack(zlib.crc32(data))


def _framed(kind: bytes, payload: bytes) -> bytes:
    return _sealed(_FRAME.pack(kind, len(payload))) + _sealed(payload)


def _parse_header(data: bytes, version: int, records: int, exact: bool) -> Header:
    fields = json.loads(data)
    counts = {name: fields["counts"][name] for name in COUNTS}
    since, position = fields["frames_since_refresh"], fields["last_position"]
    if not all(isinstance(count, int) and 0 <= count < 2**64 for count in (*counts.values(), since, records)):
        raise ValueError("a count is out of range")
    if position is not None and not (len(position) == 3 and all(map(is_finite_number, position))):
        raise ValueError("last_position is not three numbers")
    position = None if position is None else tuple(map(float, position))
    return Header(version, Config.restore(fields), counts, since, position, dict(fields["extra"]), records, exact)
