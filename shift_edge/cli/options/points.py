"""Reads the table of points that `query --points` is given."""

from pathlib import Path

import numpy as np

from ...poses import Floats
from ...recordings.formats.tables import read_table
from ...recordings.poses.pose_columns import header_with

_METRES_IN = {"": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001}


def read_points(file: str) -> Floats:
    """Returns N x 3 points in metres, from three columns or from those named x, y and z. "-" is standard input."""
    table = read_table(Path("/dev/stdin" if file == "-" else file))
    heading, names, units = header_with(table, "x") or (table.rows[0], [], [])
    if not {"x", "y", "z"} <= set(names):
        if table.width != 3:
            raise table.rows[0].error(f"it has {table.width} numbers: give x, y and z, or a header that names them")
        return table.numbers()
    columns = [names.index(axis) for axis in "xyz"]
    if unknown := [units[column] for column in columns if units[column] not in _METRES_IN]:
        raise heading.error(f"the unit {unknown[0]!r} is not known; use m, cm or mm")
    return np.asarray(table.numbers(columns) * [_METRES_IN[units[column]] for column in columns])
