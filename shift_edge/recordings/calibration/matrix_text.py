"""A calibration as plain numbers: a camera matrix, or `fx fy cx cy`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...poses import Floats
from ..formats.tables import Row, read_table
from ..formats.yaml_files import Item
from ..poses.pose_columns import header_with
from .depth_unit import metres_per_unit, names_depth_unit
from .distortion import Calibration

MATRIX_FORM = "expected the camera matrix `fx 0 cx`, `0 fy cy`, `0 0 1`"
_MATRIX_SHAPES = {9: (3, 3), 12: (3, 4), 16: (4, 4)}
_NAMES = ("fx", "fy", "cx", "cy")


def read_matrix_text(path: Path) -> Calibration:
    """Reads a table with a camera matrix, with four numbers, or with a header that names these four."""
    table = read_table(path)
    header = header_with(table, "fx")
    named = [header[1].index(name) for name in _NAMES] if header and set(_NAMES) <= set(header[1]) else None
    if (
        named is None
        and table.rows[0].text[0] in ",;"
        and any(row.text.lower().startswith(_NAMES) for row in table.headings)
    ):
        raise table.rows[0].error("a cell is empty")  # the next columns would take its place
    values = table.numbers(named).ravel()
    found = from_intrinsics(values, str(path)) if len(values) == 4 else from_matrix(values, str(path))
    if found is None:
        is_square = len(table.rows) in (3, 4) and table.width in (3, 4)
        wrong_row = int(np.argmin(_fitting_rows(values.reshape(len(table.rows), -1)))) if is_square else 0
        raise table.rows[wrong_row].error(f"{MATRIX_FORM}, or `fx fy cx cy`")
    for column, name in enumerate(header[1] if header and named else ()):
        if names_depth_unit(name) or name == "scale":
            (value,) = table.rows[0].numbers([column])
            origin = f"the column {name} of {path}"
            found = replace(found, depth_scale=metres_per_unit(value), depth_scale_origin=origin)
    return checked(found, table.rows[0])


def from_matrix(values: Floats, origin: str) -> Calibration | None:
    """Converts a row-major 3x3 camera matrix, or a 3x4 or 4x4 matrix that contains one. Returns None otherwise."""
    if len(values) not in _MATRIX_SHAPES:
        return None
    matrix = values.reshape(_MATRIX_SHAPES[len(values)])
    return from_intrinsics(matrix[[0, 1, 0, 1], [0, 1, 2, 2]], origin) if all(_fitting_rows(matrix)) else None


def from_intrinsics(values: Floats, origin: str) -> Calibration:
    """Converts `fx fy cx cy`."""
    return Calibration(float(values[0]), float(values[1]), float(values[2]), float(values[3]), origin)


def checked(found: Calibration, place: Item | Row) -> Calibration:
    """Returns the calibration, or raises an error that names `place` if no camera can have it."""
    if not (np.isfinite([found.fx, found.fy, found.cx, found.cy]).all() and found.fx > 0 and found.fy != 0):
        raise place.error("fx must be above 0, fy other than 0, and all four finite")
    return found


def _fitting_rows(matrix: Floats) -> list[bool]:
    """Whether each of the first three rows has the zeros and the one of a camera matrix."""
    fixed = ((matrix[0, 1], 0), (matrix[1, 0], 0), (matrix[2, :3], (0, 0, 1)))
    return [bool(np.allclose(found, expected, atol=1e-6)) for found, expected in fixed]
