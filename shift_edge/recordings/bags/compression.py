"""Decompresses the chunks and messages of a bag, up to a size limit."""

import bz2
import sys
from typing import Any

MAX_CHUNK_BYTES = 1 << 28


def expanded(data: bytes) -> bytes:
    """Decompresses bz2, LZ4 or Zstandard data, even if it is truncated. Other data is returned unchanged."""
    decompressor = _decompressor(data)
    if decompressor is None:
        return data
    pieces, size = [decompressor.decompress(data, 1 << 22)], 0
    while pieces[-1] and not decompressor.eof:
        if (size := size + len(pieces[-1])) > MAX_CHUNK_BYTES:
            raise ValueError(f"a chunk expands to over {MAX_CHUNK_BYTES >> 20} MiB")
        pieces.append(decompressor.decompress(b"", 1 << 22))
    return b"".join(pieces)


def _decompressor(data: bytes) -> Any:
    if data.startswith(b"BZh"):
        return bz2.BZ2Decompressor()
    if data.startswith(b"\x04\x22\x4d\x18"):
        import lz4.frame

        return lz4.frame.LZ4FrameDecompressor()
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        return zstd.ZstdDecompressor()
    return None
