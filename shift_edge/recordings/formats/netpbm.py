"""Depth as PGM or PFM.

Pillow is not used here: it stretches a PGM's values to 16 bits, and its older releases read no PFM.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import open_to_read, read_bytes
from ...errors import ShiftError
from .rasters import MAX_FILE_BYTES, as_depth, check_size, not_depth

_MAX_HEADER_BYTES = 4096
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"(P[2356fF])%b(\d{1,12})%b(\d{1,12})%b([-+.\deE]{1,32})\s" % (_GAP, _GAP, _GAP))


def read_netpbm(path: Path) -> NDArray[Any]:
    """Reads a 16-bit PGM, binary or text, or a grey PFM."""
    with open_to_read(path) as file:
        header = _HEADER.match(file.read(_MAX_HEADER_BYTES))
    try:
        if header is None:
            raise ValueError("it has no header")
        kind, width, height, last = header[1], int(header[2]), int(header[3]), float(header[4])
        if kind in (b"P3", b"P6", b"PF") or (kind != b"Pf" and last < 256):
            raise not_depth(path, "8-bit" if kind in (b"P2", b"P5") else "colour")
        check_size(width, height, path)
        if not width * height:
            raise ValueError("it has no pixels")
        body = read_bytes(path, MAX_FILE_BYTES)[header.end() :]
        if kind == b"P2":
            return as_depth(_from_text(body, width * height).reshape(height, width), path)
        if kind == b"P5":
            return as_depth(_from_bytes(body, ">u2", width, height), path)
        if abs(last) != 1:
            text = f"{path} has the scale {last:g}, which programs apply in different ways: save it with 1 or -1"
            raise ShiftError(text, "bad_frame")
        return as_depth(_from_bytes(body, "<f4" if last < 0 else ">f4", width, height)[::-1], path)  # bottom row first
    except (ValueError, OverflowError) as error:
        raise ShiftError(f"{path} is cut short, or is not a PGM or PFM image: {error}", "bad_file") from error


def _from_bytes(body: bytes, dtype: str, width: int, height: int) -> NDArray[Any]:
    size = width * height * np.dtype(dtype).itemsize
    # The header may end in spaces or in CR LF, and the file in a line break. A shift by one byte would ruin each pixel.
    spare = len(body) - size
    before, after = (body[:spare].isspace(), body[size:].isspace()) if spare > 0 else (False, False)
    if spare and before == after:
        raise ValueError(f"it has {len(body)} bytes of pixels, not {size}")
    return np.frombuffer(body, dtype, width * height, spare if before else 0).reshape(height, width)


def _from_text(body: bytes, count: int) -> NDArray[Any]:
    if 2 * count > len(body) + 1:
        raise ValueError(f"{len(body)} bytes cannot hold {count} pixels")
    values = (int(word[0]) for word in re.finditer(rb"\S{1,32}", body))
    pixels = np.fromiter(values, np.int32, count)
    if next(values, None) is not None:
        raise ValueError(f"it has over {count} pixels")
    return pixels
