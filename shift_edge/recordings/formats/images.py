"""Depth and colour images in PNG and JPEG files."""

import io
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import open_to_read, read_bytes
from ..._util.limits import MAX_IMAGE_SIDE
from ...errors import ShiftError
from .clouds import Colors

MAX_PIXELS = 1 << 24
_MAX_FILE_BYTES = 8 * MAX_PIXELS
_SIXTEEN_BIT_GREY = b"\x10\x00"  # the bit depth and the colour type, at byte 24 of a PNG file


def read_depth(path: Path) -> NDArray[np.uint16]:
    """Reads a 16-bit grey PNG file as an H x W array."""
    return decode_depth(read_bytes(path, _MAX_FILE_BYTES), path)


def read_color(path: Path) -> Colors:
    """Reads a PNG or JPEG file as an H x W x 3 RGB array."""
    return decode_color(read_bytes(path, _MAX_FILE_BYTES), path)


def decode_depth(data: bytes, name: object) -> NDArray[np.uint16]:
    """Decodes a 16-bit grey PNG image to an H x W array. `name` is what an error calls it."""
    return np.asarray(_decode(data, name, depth=True), dtype=np.uint16)


def decode_color(data: bytes, name: object) -> Colors:
    """Decodes a PNG or JPEG image to an H x W x 3 RGB array. `name` is what an error calls it."""
    return _decode(data, name, depth=False)


def is_depth_png(start: bytes) -> bool:
    """Whether a file that starts with these 26 or more bytes is a 16-bit grey PNG."""
    return start[1:4] == b"PNG" and start[24:26] == _SIXTEEN_BIT_GREY


def holds_depth(path: Path) -> bool:
    """Whether a file is a 16-bit grey PNG."""
    with open_to_read(path) as file:
        return is_depth_png(file.read(26))


def check_size(width: int, height: int, name: object) -> None:
    """Raises a ShiftError if a header declares too large an image. Call it before allocating memory."""
    if width * height > MAX_PIXELS or max(width, height) > MAX_IMAGE_SIDE:
        raise ShiftError(f"{name} claims {width} x {height} pixels, more than any depth camera has", "bad_frame")


def _decode(data: bytes, name: object, depth: bool) -> NDArray[Any]:
    from PIL import Image  # only recordings with images need it

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=["PNG"] if depth else ["PNG", "JPEG"])
        check_size(*image.size, name)
        if not depth:
            return np.asarray(image.convert("RGB"))
        if image.mode != "I" and not image.mode.startswith("I;16"):
            raise ShiftError(f"{name} is not a 16-bit grey image, as depth must be (it is {image.mode})", "bad_frame")
        return np.asarray(image)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise ShiftError(f"{name} claims more pixels than any depth camera has", "bad_frame") from None
    except (OSError, SyntaxError, ValueError, struct.error) as error:
        raise ShiftError(
            f"{name} is cut short, or is not a PNG{'' if depth else ' or JPEG'} image", "bad_file"
        ) from error
