"""A camera's intrinsics, from a flag or a file."""

from pathlib import Path

import numpy as np

from ..errors import ShiftError
from ..files import PathLike
from .folders import find_file
from .tables import read_table

Intrinsics = tuple[float, float, float, float]  # fx, fy, cx, cy

INTRINSICS_FILE = "camera-intrinsics.txt"
_MATRIX_SHAPES = {9: (3, 3), 12: (3, 4), 16: (4, 4)}


def find_intrinsics(given: PathLike | None, folder: Path) -> Intrinsics:
    """Those given, as "FX,FY,CX,CY" or a file, or else the folder's own. They are never guessed."""
    if given is None:
        if path := find_file(folder, INTRINSICS_FILE):
            return read_intrinsics(path)
        raise ShiftError(
            f"{folder} has no {INTRINSICS_FILE}: give the camera's intrinsics with --intrinsics FX,FY,CX,CY "
            "(in pixels) or --intrinsics FILE",
            "missing_intrinsics",
        )
    try:
        fx, fy, cx, cy = map(float, str(given).replace(",", " ").split())
    except ValueError:
        if Path(given).exists():
            return read_intrinsics(Path(given))
        raise ShiftError(f"--intrinsics takes FX,FY,CX,CY or a file, and {str(given)!r} is neither") from None
    return fx, fy, cx, cy


def read_intrinsics(path: Path) -> Intrinsics:
    """From a camera matrix (3x3, or the corner of a 3x4 or 4x4), or from the four numbers alone."""
    table = read_table(path)
    values = table.numbers().ravel()
    if len(values) == 4:
        return float(values[0]), float(values[1]), float(values[2]), float(values[3])
    if len(values) in _MATRIX_SHAPES:
        matrix = values.reshape(_MATRIX_SHAPES[len(values)])
        if np.allclose(matrix[[0, 1, 2, 2, 2], [1, 0, 0, 1, 2]], [0, 0, 0, 0, 1], atol=1e-6):
            return float(matrix[0, 0]), float(matrix[1, 1]), float(matrix[0, 2]), float(matrix[1, 2])
    raise table.rows[0].error("expected the camera matrix `fx 0 cx`, `0 fy cy`, `0 0 1`, or `fx fy cx cy`")
