"""Depth images in PNG files."""

import io
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ShiftError
from ..files import open_to_read


def read_depth(path: Path) -> NDArray[np.uint16]:
    """The H x W values of a 16-bit grey image."""
    with open_to_read(path) as file:
        data = file.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=["PNG"])
        if image.mode != "I" and not image.mode.startswith("I;16"):
            raise ShiftError(f"{path} is not a 16-bit grey image, as depth must be (it is {image.mode})", "bad_frame")
        return np.asarray(image, dtype=np.uint16)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise ShiftError(f"{path} claims more pixels than any depth camera has", "bad_frame") from None
    except (OSError, SyntaxError, ValueError) as error:
        raise ShiftError(f"{path} is cut short, or is not a PNG image", "bad_file") from error
