"""NumPy's .npy files of numbers. Nothing is ever unpickled."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import open_to_read
from ...errors import ShiftError
from .clouds import Cloud, check_claim
from .rasters import as_depth, check_size, not_depth

_MAX_POINT_COLUMNS = 7


def map_npy(path: Path) -> NDArray[Any]:
    """Maps the file's array without reading it, so that a false size in the header allocates no memory."""
    with open_to_read(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns of headers that Python 2 wrote
        try:
            return np.asarray(np.lib.format.open_memmap(path, "r"))
        except Exception as error:  # NumPy parses the header as Python, which can raise almost anything
            raise ShiftError(f"{path} is cut short, or is not a .npy array of numbers", "bad_file") from error


def read_npy_depth(path: Path) -> NDArray[Any]:
    """Reads an H x W array, which may have a further axis of length 1."""
    array = map_npy(path)
    if array.ndim == 3 and 1 in (array.shape[0], array.shape[2]):
        array = array[..., 0] if array.shape[2] == 1 else array[0]
    is_image = array.ndim == 2 and array.size and not _is_points(array) and array.shape not in ((3, 3), (4, 4))
    if not is_image or array.dtype.kind not in "fiu" or array.dtype.itemsize == 1:
        raise not_depth(path, f"{array.shape} of {array.dtype}")
    check_size(array.shape[1], array.shape[0], path)
    return as_depth(array, path)


def read_npy_cloud(path: Path) -> Cloud:
    """Reads an array with a point in each row, from x, y and z."""
    array = map_npy(path)
    if array.ndim != 2 or not 3 <= array.shape[1] <= _MAX_POINT_COLUMNS or array.dtype.kind != "f":
        raise ShiftError(f"{path} must hold N x 3 floats, not {array.shape} of {array.dtype}", "bad_frame")
    check_claim(len(array), array.shape[1] * array.itemsize, path)
    with np.errstate(all="ignore"):
        return Cloud(np.array(array[:, :3], np.float32, order="C"))


def holds_points(path: Path) -> bool:
    """Whether the array has the shape of a cloud, and not that of an image or a pose."""
    return _is_points(map_npy(path))


def _is_points(array: NDArray[Any]) -> bool:
    return array.ndim == 2 and 3 <= array.shape[1] <= _MAX_POINT_COLUMNS and len(array) > 4 * array.shape[1]
