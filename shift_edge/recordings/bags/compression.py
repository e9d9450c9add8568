"""Decompresses the files, chunks and messages of a bag, up to a size limit."""

import bz2
import io
import shutil
import sys
from pathlib import Path
from typing import Any

MAX_CHUNK_BYTES = 1 << 28
MAX_RECORD_BYTES = MAX_CHUNK_BYTES + (MAX_CHUNK_BYTES >> 6)  # a header, and the growth of data that does not compress
_PIECE_BYTES = 1 << 20


class TooLargeError(ValueError):
    """A part of a bag is past its limit."""


def check_size(size: int) -> None:
    """Raises TooLargeError if a chunk or a message of this many bytes is past the limit."""
    if size > MAX_CHUNK_BYTES:
        raise TooLargeError(f"a chunk or a message expands to over {MAX_CHUNK_BYTES >> 20} MiB")


def expanded(data: bytes) -> bytes:
    """Decompresses bz2, LZ4 or Zstandard data, even if it is truncated. Other data is returned unchanged."""
    decompressor, declared = _decompressor(data)
    check_size(declared)
    if decompressor is None:
        return data
    plain = io.BytesIO()
    while not decompressor.eof and (piece := decompressor.decompress(data, _PIECE_BYTES)):
        check_size(plain.tell() + len(piece))
        plain.write(piece)
        data = b""
    return plain.getvalue()


def zstd_start(data: bytes, length: int) -> bytes:
    """The first `length` bytes of Zstandard data, which may have several frames."""
    with _zstd().open(io.BytesIO(data)) as file:
        return bytes(file.read(length))


def room_for(target: Path) -> int:
    """The bytes that a temporary copy of a bag's file may take: half of the space that is free at `target`."""
    return shutil.disk_usage(target.parent).free // 2


def expand_file(source: Path, target: Path) -> None:
    """Decompresses a Zstandard file, within `room_for(target)`."""
    room = room_for(target)
    with _zstd().open(source) as packed, open(target, "wb") as plain:
        while piece := packed.read(_PIECE_BYTES):
            if plain.tell() + len(piece) > room:
                raise TooLargeError(
                    f"{source.name} expands to over {room >> 20:,} MiB, half of the temporary folder's free space; "
                    "set TMPDIR to a larger one"
                )
            plain.write(piece)


def _decompressor(data: bytes) -> tuple[Any, int]:
    """The data's decompressor, if it needs one, and the size that it declares, or 0."""
    if data.startswith(b"BZh"):
        return bz2.BZ2Decompressor(), 0
    if data.startswith(b"\x04\x22\x4d\x18"):
        import lz4.frame

        return lz4.frame.LZ4FrameDecompressor(), lz4.frame.get_frame_info(data)["content_size"]
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        return _zstd().ZstdDecompressor(), _zstd().get_frame_info(data).decompressed_size or 0
    return None, len(data)


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd
