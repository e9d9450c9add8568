"""The .log of Redwood and Open3D: for each pose, a line of three integers and then a 4x4 matrix."""

from dataclasses import replace

import numpy as np

from ...formats.tables import Table
from . import Parsed
from .matrices import poses_from

_BLOCK = 5  # lines


def read_if_present(table: Table, quaternion_order: str | None) -> Parsed | None:
    """Reads such blocks. Returns None if the table has another form."""
    if [len(row.cells) for row in table.rows[:2]] != [3, 4] or len(table.rows) < _BLOCK:
        return None
    if not all(number.is_integer() for number in table.rows[0].numbers()):
        return None
    for place, row in enumerate(table.rows):
        if len(row.cells) != (4 if place % _BLOCK else 3):
            expected = "a row of a 4x4 matrix" if place % _BLOCK else "the three integers that begin a block"
            raise row.error(f"it has {len(row.cells)} numbers; expected {expected}")
    rows = table.rows[: len(table.rows) // _BLOCK * _BLOCK]
    starts, matrix_rows = rows[::_BLOCK], [row for place, row in enumerate(rows) if place % _BLOCK]
    first, second, third = replace(table, rows=starts).numbers().T
    if len(starts) > 1 and (first != second).all() and (third == third[0]).all():
        raise starts[0].error("its blocks are transforms between pairs of fragments, and not a trajectory")
    poses = poses_from(replace(table, rows=matrix_rows).numbers().reshape(-1, 16), matrix_rows[3::4])
    ids = np.asarray(first) if (first == second).all() else None
    return Parsed(poses, [row.line for row in starts], ids=ids, cut=len(rows) < len(table.rows))
