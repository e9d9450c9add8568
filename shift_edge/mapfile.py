"""Reads and writes .shiftmap files: chunks, compression and checksums. docs/map-format.md specifies the format."""

import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._util.files import PathLike, atomic_write, open_to_read
from ._util.inputs import as_rigid
from ._util.limits import RECORD_BYTES, RECORD_COLOR_BYTES
from .config import Config
from .errors import ShiftError
from .sensors import is_finite_number

MAGIC = b"\x89SHIFTMAP\r\n\n"
VERSION = 3  # the format that is written. All earlier ones are read
COUNTS = ("frames", "blocks_evicted", "blocks_refused", "obstacles_forgotten")
MAX_CHUNK_BYTES = 2**24  # both compressed and decompressed

_HEAD, _BLOCKS, _DONE, _SUM = b"HEAD", b"BLKS", b"DONE", b"CSUM"
_WORD = struct.Struct("<I")
_CHUNK_HEADER = struct.Struct("<4sI")  # a chunk's kind and length
_CHUNK_HEADER_BYTES = _CHUNK_HEADER.size + _WORD.size
_TOTALS = struct.Struct("<QI")  # records and flags
_INEXACT = 1
_ANCHOR_TOLERANCE = 1e-6
_IDENTITY = tuple(np.eye(4).ravel().tolist())


class Chunk(NamedTuple):
    """An uncompressed part of a map file, for `write`. It is a copy, so any thread may use it.

    Attributes:
        kind: The chunk's four-byte tag.
        data: Its contents.
        version: The file's format version. Only the first chunk's is used.
    """

    kind: bytes
    data: bytes
    version: int = 1


@dataclass(frozen=True)
class Header:
    """The metadata of a saved map.

    Attributes:
        version: The file's format version.
        config: The map's settings.
        counts: The map's counters, by the names in `COUNTS`.
        frames_since_refresh: The number of frames fused since the last ESDF update.
        last_position: The body's last world position in metres, or None.
        extra: The dict that was given to `Mapper.save`.
        records: The number of blocks and tombstones in the file.
        exact: False if the map changed while it was being saved. Loading then recomputes the ESDF.
        color: True if the records have colours.
        anchor: The rigid 4x4 matrix from the records' grid frame to the world, as 16 numbers by rows.
        track: What the mapper remembers of the vehicle's track.
    """

    version: int
    config: Config
    counts: dict[str, int]
    frames_since_refresh: int
    last_position: tuple[float, ...] | None
    extra: dict[str, Any]
    records: int
    exact: bool
    color: bool = False
    anchor: tuple[float, ...] = _IDENTITY
    track: dict[str, Any] = field(default_factory=dict)


def header_chunk(
    config: Config,
    counts: Mapping[str, int],
    frames_since_refresh: int,
    last_position: tuple[float, ...] | None,
    extra: Mapping[str, Any] | None,
    *,
    anchor: Iterable[float] = _IDENTITY,
    track: Mapping[str, Any] | None = None,
) -> Chunk:
    """Returns a file's first chunk. The arguments become the `Header` fields of the same names.

    Raises:
        ShiftError: `extra` cannot be stored as JSON.
    """
    fields = {"counts": dict(counts), "frames_since_refresh": frames_since_refresh, "last_position": last_position}
    fields |= {"color": config["map.color"], "anchor": list(anchor), "track": dict(track or {})}
    try:
        data = json.dumps(config.snapshot() | fields | {"extra": dict(extra or {})}, allow_nan=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise ShiftError(f"extra must be a dict that JSON can hold: {error}") from None
    return Chunk(_HEAD, data, VERSION)


def records_chunk(records: bytes) -> Chunk:
    """Returns a chunk of whole block records. Any number of these follow the header chunk."""
    return Chunk(_BLOCKS, records)


def last_chunk(records: int, exact: bool, void: NDArray[np.int64]) -> Chunk:
    """Returns a file's last chunk.

    Args:
        records: The number of records written.
        exact: False if the map changed while it was being saved.
        void: The indices of the records that a reader must skip.
    """
    return Chunk(_DONE, _TOTALS.pack(records, 0 if exact else _INEXACT) + np.sort(void).astype("<u4").tobytes())


def write(path: PathLike, chunks: Iterable[Chunk]) -> None:
    """Writes a map file atomically. It does not access the map, so it may run in another thread.

    Args:
        path: The file to create or replace.
        chunks: The chunks from `Mapper.save_chunks`.

    Raises:
        ShiftError: The file cannot be written, or the chunks end early. An existing file is unchanged.
    """
    with atomic_write(path) as file:
        checksum, kind = 0, b""
        for kind, data, version in chunks:
            if kind == _HEAD:
                file.write(_with_crc(MAGIC + _WORD.pack(version)))
            payload = zlib.compress(data, 1) if kind == _BLOCKS else data
            if max(len(data), len(payload)) > MAX_CHUNK_BYTES:
                raise ShiftError(f"cannot write {path}: a chunk is over {MAX_CHUNK_BYTES} bytes", "too_large")
            file.write(_encode_chunk(kind, payload))
            checksum = zlib.crc32(payload, checksum)
        if kind != _DONE:
            raise ShiftError(f"cannot write {path}: the save was abandoned", "cannot_write")
        file.write(_encode_chunk(_SUM, _WORD.pack(checksum)))


def read_header(path: PathLike) -> Header:
    """Returns the header of the map file at `path`. The block records are neither read nor checked.

    Raises:
        ShiftError: The file is unreadable, truncated, corrupt, not a map, or in a newer format.
    """
    with open_map(path) as reader:
        return reader.header


@contextmanager
def open_map(path: PathLike) -> Iterator["Reader"]:
    """Opens the map file at `path` as a context manager that gives a `Reader`.

    Raises:
        ShiftError: The file is unreadable, truncated, corrupt, not a map, or in a newer format.
    """
    with open_to_read(path) as file:
        yield Reader(file, path)


class Reader:
    """An open map file, from `open_map`. It verifies each chunk's checksum before it uses the chunk.

    Attributes:
        header: The file's `Header`.
    """

    def __init__(self, file: BinaryIO, path: PathLike) -> None:
        self._file, self._path = file, path
        version = self._read_version()
        self._start = file.tell()
        head = self._read_chunk(_HEAD)
        while (chunk := self._read_chunk_header())[0] == _BLOCKS:
            file.seek(chunk[1] + _WORD.size, os.SEEK_CUR)
        file.seek(-_CHUNK_HEADER_BYTES, os.SEEK_CUR)
        done = self._read_chunk(_DONE)
        self._checksum = self._read_chunk(_SUM)
        if file.read(1):
            raise self.corrupt("bytes follow its end")
        try:
            self._written, flags = _TOTALS.unpack_from(done)
            self._void = np.frombuffer(done, "<u4", offset=_TOTALS.size)
            self.header = _parse_header(head, version, self._written - len(self._void), not flags & _INEXACT)
        except (ShiftError, ValueError, TypeError, KeyError, AttributeError, RecursionError, struct.error) as error:
            cause = error.message if isinstance(error, ShiftError) else str(error)
            raise self.corrupt("its header is malformed: " + cause) from None

    def records(self) -> Iterator[NDArray[np.uint8]]:
        """Yields the block records a chunk at a time, as uint8 arrays with one record per row.

        Raises:
            ShiftError: The file is corrupt. The checksum of the whole file is verified only after the last chunk.
        """
        self._file.seek(self._start)
        checksum = count = 0
        while (chunk := self._read_chunk_header())[0] != _SUM:
            payload = self._read_checked(chunk[1])
            checksum = zlib.crc32(payload, checksum)
            if chunk[0] == _BLOCKS:
                rows = self._decompress(payload)
                void = self._void[(self._void >= count) & (self._void < count + len(rows))].astype(np.intp) - count
                count += len(rows)
                yield np.delete(rows, void, axis=0) if len(void) else rows
        if _WORD.pack(checksum) != self._checksum or count != self._written:
            raise self.corrupt("the checksum over its chunks does not match")

    def corrupt(self, cause: str) -> ShiftError:
        """Returns a ShiftError with the code "corrupt_map" that names this file and `cause`."""
        return ShiftError(f"{self._path} is corrupt: " + cause, "corrupt_map")

    def _read_version(self) -> int:
        start = self._file.read(len(MAGIC))
        if not MAGIC.startswith(start):
            raise ShiftError(f"{self._path} is not a .shiftmap file, or its first bytes are corrupt", "not_a_map")
        self._file.seek(0)
        version: int = _WORD.unpack_from(self._read_checked(len(MAGIC) + _WORD.size), len(MAGIC))[0]
        if version > VERSION:
            text = f"{self._path} has format version {version}, newer than this release's {VERSION}: upgrade shift-edge"
            raise ShiftError(text, "newer_map")
        if version < 1:
            raise self.corrupt(f"there is no format version {version}")
        return version

    def _read_chunk(self, wanted: bytes) -> bytes:
        kind, length = self._read_chunk_header()
        if kind != wanted:
            raise self.corrupt(f"expected the chunk {wanted!r}, but found {kind!r}")
        return self._read_checked(length)

    def _read_chunk_header(self) -> tuple[bytes, int]:
        kind, length = _CHUNK_HEADER.unpack(self._read_checked(_CHUNK_HEADER.size))
        if length > MAX_CHUNK_BYTES:
            raise self.corrupt(f"a chunk claims {length} bytes, and the limit is {MAX_CHUNK_BYTES}")
        return kind, length

    def _read_checked(self, length: int) -> bytes:
        offset = self._file.tell()
        data, crc = self._file.read(length), self._file.read(_WORD.size)
        if len(crc) < _WORD.size:
            raise ShiftError(f"{self._path} is cut short, at {self._file.seek(0, os.SEEK_END)} bytes", "cut_map")
        if crc != _WORD.pack(zlib.crc32(data)):
            raise self.corrupt(f"the checksum of the {length} bytes from byte {offset} does not match")
        return data

    def _decompress(self, payload: bytes) -> NDArray[np.uint8]:
        stream, size = zlib.decompressobj(), RECORD_BYTES + self.header.color * RECORD_COLOR_BYTES
        try:
            data = stream.decompress(payload, MAX_CHUNK_BYTES)
        except zlib.error as error:
            raise self.corrupt(str(error)) from None
        if not stream.eof or len(data) % size:
            raise self.corrupt("a chunk is too large, or does not hold whole records")
        return np.frombuffer(data, np.uint8).reshape(-1, size)


def _with_crc(data: bytes) -> bytes:
    return data + _WORD.pack(zlib.crc32(data))


def _encode_chunk(kind: bytes, payload: bytes) -> bytes:
    return _with_crc(_CHUNK_HEADER.pack(kind, len(payload))) + _with_crc(payload)


def _parse_header(data: bytes, version: int, records: int, exact: bool) -> Header:
    fields = json.loads(data)
    counts = {name: fields["counts"][name] for name in COUNTS}
    pending_frames, position = fields["frames_since_refresh"], fields["last_position"]
    if not all(isinstance(count, int) and 0 <= count < 2**64 for count in (*counts.values(), pending_frames, records)):
        raise ValueError("a count is out of range")
    if position is not None and not (len(position) == 3 and all(map(is_finite_number, position))):
        raise ValueError("last_position is not three numbers")
    position = None if position is None else tuple(map(float, position))
    config, extra = Config.restore(fields), dict(fields["extra"])
    additions = (version == 2, _IDENTITY, {}) if version < 3 else _parse_version_3(fields)
    return Header(version, config, counts, pending_frames, position, extra, records, exact, *additions)


def _parse_version_3(fields: dict[str, Any]) -> tuple[bool, tuple[float, ...], dict[str, Any]]:
    color, anchor, track = fields["color"], fields["anchor"], fields["track"]
    if not (isinstance(color, bool) and isinstance(track, dict)):
        raise ValueError("color is not a boolean, or track is not an object")
    if not (len(anchor) == 16 and all(map(is_finite_number, anchor))):
        raise ValueError("anchor is not 16 numbers")
    matrix = as_rigid(np.array(anchor, np.float64).reshape(4, 4), "the anchor", _ANCHOR_TOLERANCE)
    return color, tuple(matrix.ravel().tolist()), track
