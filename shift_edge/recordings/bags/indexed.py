"""Reads a file of a bag by its index, with rosbags, and holds rosbags to the size limits that it lacks."""

import functools
import importlib.util
import io
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path
from typing import Any

from .compression import MAX_CHUNK_BYTES, MAX_RECORD_BYTES, TooLargeError, check_size, expanded, zstd_start

MAX_OVERLAP_BYTES = 4 * MAX_CHUNK_BYTES


class Indexed:
    """A file that rosbags can read. It is closed with `open_files`."""

    def __init__(self, file: Path, is_ros1: bool, open_files: ExitStack) -> None:
        opener = _open_ros1 if is_ros1 else _open_mcap if file.suffix.lower() == ".mcap" else _open_db3
        self._reader = opener(file, open_files)
        self.counts: Counter[tuple[str, str]] = Counter()
        for connection in self._reader.connections:
            self.counts[str(connection.topic), str(connection.msgtype)] += connection.msgcount

    def messages(self, topics: Collection[str], start_ns: int | None) -> Iterator[tuple[str, int, bytes]]:
        """Yields the topic, the recording time and the data of each message of `topics`, from `start_ns` on."""
        if connections := [connection for connection in self._reader.connections if connection.topic in topics]:
            for connection, time_ns, data in self._reader.messages(connections, start_ns):
                yield connection.topic, time_ns, data


class _BoundedFile(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > MAX_RECORD_BYTES:
            raise OverflowError
        return super().read(size)


class _BoundedPath:
    """A path for rosbags, which reads as many bytes as a record claims."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def exists(self) -> bool:
        return self._path.exists()

    def open(self, mode: str) -> _BoundedFile:
        return _BoundedFile(io.FileIO(self._path, mode))


def _open_ros1(file: Path, open_files: ExitStack) -> Any:
    from rosbags.rosbag1.reader import Header, Reader

    path: Any = _BoundedPath(file)
    reader = open_files.enter_context(Reader(path))
    assert reader.bio
    for offset, chunk in reader.chunks.items():
        reader.bio.seek(offset)
        check_size(int.from_bytes(Header.read(reader.bio).get("size", b""), "little"))
        reader.chunks[offset] = chunk._replace(decompressor=expanded)
    return reader


def _open_mcap(file: Path, open_files: ExitStack) -> Any:
    reader = _mcap_module().McapReader(_BoundedPath(file))
    reader.open()
    open_files.callback(reader.close)
    changes = []
    for chunk in reader.chunks:
        check_size(size := chunk.uncompressed_size)
        changes += [
            (chunk.message_start_time, size),
            (max(chunk.message_start_time, chunk.message_end_time) + 1, -size),
        ]
    # To sort their messages by time, rosbags holds all chunks that overlap.
    if max(accumulate(change for _, change in sorted(changes)), default=0) > MAX_OVERLAP_BYTES:
        raise TooLargeError(f"chunks that overlap in time expand to over {MAX_OVERLAP_BYTES >> 20:,} MiB")
    return reader


def _open_db3(file: Path, open_files: ExitStack) -> Any:
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    reader = Sqlite3Reader(file)
    reader.open()
    open_files.callback(reader.close)
    assert reader.dbconn
    # SQLite knows a blob's length without reading it.
    check_size(reader.dbconn.execute("SELECT max(length(data)) FROM messages").get or 0)
    return reader


@functools.cache
def _mcap_module() -> Any:
    """A private copy of rosbags' MCAP module. Its decompressors are global, and other code may use the original."""
    spec = importlib.util.find_spec("rosbags.rosbag2.storage_mcap")
    assert spec
    assert spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    for name in module.DECOMPRESSORS:
        module.DECOMPRESSORS[name] = functools.partial(_mcap_chunk, name)
    return module


def _mcap_chunk(compression: str, data: bytes, size: int) -> bytes:
    check_size(size)
    if compression == "zstd":
        return zstd_start(data, size + 1)  # one byte more shows a false size
    return expanded(data) if compression else data
