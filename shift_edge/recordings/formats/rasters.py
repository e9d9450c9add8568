"""What the readers of all image formats share: the limits, and the two types of depth that a frame may have."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.limits import MAX_IMAGE_SIDE
from ...errors import ShiftError

MAX_PIXELS = 1 << 24
MAX_FILE_BYTES = 8 * MAX_PIXELS
_MAX_INTEGER = 65535


def check_size(width: int, height: int, name: object) -> None:
    """Raises a ShiftError if a header declares too large an image. Call it before allocating memory."""
    if width * height > MAX_PIXELS or max(width, height) > MAX_IMAGE_SIDE:
        raise ShiftError(f"{name} claims {width} x {height} pixels, more than any depth camera has", "bad_frame")


def not_depth(name: object, found: str) -> ShiftError:
    """Builds the error for an image whose pixels cannot be depth."""
    return ShiftError(f"{name} is not a 16-bit grey or float image, as depth must be (it is {found})", "bad_frame")


def as_depth(pixels: NDArray[Any], name: object) -> NDArray[Any]:
    """Converts integers to uint16 and floats to float32. An integer that does not fit becomes 0: no return."""
    if pixels.dtype.kind == "f":
        with np.errstate(all="ignore"):
            return np.array(pixels, np.float32, order="C")
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize == 2:
        return np.array(pixels, np.uint16, order="C")
    fits = (pixels > 0) & (pixels <= _MAX_INTEGER)
    if len(np.unique(pixels[pixels > _MAX_INTEGER])) > max(np.count_nonzero(fits) / 100, 1):  # one value is a mark
        raise ShiftError(f"{name} has integers over {_MAX_INTEGER}: save the depth as floats in metres", "bad_frame")
    return np.ascontiguousarray(np.where(fits, pixels, 0), np.uint16)
