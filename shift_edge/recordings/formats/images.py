"""Depth images in each format that is read, and colour images in PNG and JPEG files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import open_to_read, read_bytes
from ...errors import ShiftError
from .clouds import Colors
from .netpbm import read_netpbm
from .npy import read_npy_depth
from .pillow import opened_image
from .rasters import MAX_FILE_BYTES, not_depth
from .rasters import MAX_PIXELS as MAX_PIXELS
from .rasters import check_size as check_size
from .tiff import read_tiff

_SIXTEEN_BIT_GREY = b"\x10\x00"  # the bit depth and the colour type, at byte 24 of a PNG file


def _read_png(path: Path) -> NDArray[np.uint16]:
    return decode_depth(read_bytes(path, MAX_FILE_BYTES), path)


# Where a folder has the same frames in several formats, the first of these is read.
DEPTH_FORMATS: dict[str, Callable[[Path], NDArray[Any]]] = {
    ".png": _read_png,
    ".npy": read_npy_depth,
    ".tiff": read_tiff,
    ".tif": read_tiff,
    ".pfm": read_netpbm,
    ".pgm": read_netpbm,
}


def read_depth(path: Path) -> NDArray[Any]:
    """Reads a depth image as an H x W array of uint16 or float32. A file with an unknown suffix must be a PNG."""
    return DEPTH_FORMATS.get(Path(path).suffix.lower(), _read_png)(path)


def read_color(path: Path) -> Colors:
    """Reads a PNG or JPEG file as an H x W x 3 RGB array."""
    return decode_color(read_bytes(path, MAX_FILE_BYTES), path)


def decode_depth(data: bytes, name: object) -> NDArray[np.uint16]:
    """Decodes a 16-bit grey PNG image to an H x W array. `name` is what an error calls it."""
    with opened_image(data, name, ["PNG"], "a PNG image") as image:
        if image.mode != "I" and not image.mode.startswith("I;16"):
            raise not_depth(name, image.mode)
        return np.asarray(np.asarray(image), dtype=np.uint16)


def decode_color(data: bytes, name: object) -> Colors:
    """Decodes a PNG or JPEG image to an H x W x 3 RGB array. `name` is what an error calls it."""
    with opened_image(data, name, ["PNG", "JPEG"], "a PNG or JPEG image") as image:
        return np.asarray(image.convert("RGB"))


def is_depth_png(start: bytes) -> bool:
    """Whether a file that starts with these 26 or more bytes is a 16-bit grey PNG."""
    return start[1:4] == b"PNG" and start[24:26] == _SIXTEEN_BIT_GREY


def holds_depth(path: Path) -> bool:
    """Whether a file is a depth image, and not one of colour, a mask or something else."""
    if DEPTH_FORMATS.get(Path(path).suffix.lower(), _read_png) is _read_png:
        with open_to_read(path) as file:
            return is_depth_png(file.read(26))
    try:
        read_depth(path)
    except ShiftError:
        return False
    return True
