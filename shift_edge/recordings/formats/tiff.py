"""Depth as TIFF, through Pillow."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import read_bytes
from ...errors import ShiftError
from .pillow import opened_image
from .rasters import MAX_FILE_BYTES, as_depth, check_size, not_depth

_TILE_WIDTH, _TILE_HEIGHT = 322, 323  # tags
_NATIVE_MODES = {"F;32F": "F;32NF", "F;32BF": "F;32NF", "I;32S": "I;32NS", "I;32BS": "I;32NS", "I;16BS": "I;16NS"}


def read_tiff(path: Path) -> NDArray[Any]:
    """Reads a TIFF of one grey image, with 16-bit or 32-bit integers or 32-bit floats."""
    data = read_bytes(path, MAX_FILE_BYTES)
    with opened_image(data, path, ["TIFF"], "a TIFF image of 16-bit integers or 32-bit floats") as image:
        if image.mode != "F" and not image.mode.startswith("I"):
            raise not_depth(path, image.mode)
        if image.is_animated:
            raise ShiftError(f"{path} holds several images: save each frame as a file of its own", "bad_frame")
        check_size(int(image.tag_v2.get(_TILE_WIDTH, 0)), int(image.tag_v2.get(_TILE_HEIGHT, 0)), path)
        if image.use_load_libtiff and (data[:2] == b"MM") != (sys.byteorder == "big"):
            _keep_byte_order(image)
        return as_depth(np.asarray(image), path)


def _keep_byte_order(image: Any) -> None:
    """libtiff expands pixels in this machine's byte order. Pillow would swap all but unsigned ones a second time."""
    (tile,) = image.tile
    mode, *others = tile[3]
    arguments = (_NATIVE_MODES.get(mode, mode), *others)
    image.tile = [tile._replace(args=arguments) if hasattr(tile, "_replace") else (*tile[:3], arguments)]
