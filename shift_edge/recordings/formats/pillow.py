"""Opens images with Pillow, within the limits, and turns its errors into ShiftErrors."""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import ShiftError
from .rasters import check_size


@contextmanager
def opened_image(data: bytes, name: object, formats: list[str], expected: str) -> Iterator[Any]:
    """Gives an image whose pixels are not yet decoded. An error calls it `name`, and says that it is not `expected`."""
    from PIL import Image  # only recordings with images need it

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of damaged tags
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(data), formats=formats)
            check_size(*image.size, name)
            yield image
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise ShiftError(f"{name} claims more pixels than any depth camera has", "bad_frame") from None
    except (OSError, SyntaxError, ValueError, TypeError, OverflowError, struct.error) as error:
        raise ShiftError(f"{name} is cut short, or is not {expected}", "bad_file") from error
