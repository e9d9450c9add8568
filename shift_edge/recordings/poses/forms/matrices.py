"""Poses as 3x4 or 4x4 matrices: one in each row, or in blocks of rows. BALM puts the stamp in the last corner."""

from collections.abc import Sequence

import numpy as np

from ....poses import Floats
from ...formats.tables import Row, Table
from ..pose_columns import starts_with_ids
from ..rigid import as_poses
from . import Parsed

LAST_ROW = (0, 0, 0, 1)
_TOLERANCE = 1e-3
_MIN_LONE_STAMP = 1e8


def read_if_present(table: Table, quaternion_order: str | None) -> Parsed | None:
    """Reads matrices. Returns None if the rows are not as wide as a matrix's."""
    values, first_column, height = table.numbers(), None, 1
    if table.width in (13, 17):
        first_column, values = values[:, 0], values[:, 1:]
    elif table.width == 4:
        height = _block_height(values)
        whole = len(values) // height * height
        values = values[:whole].reshape(-1, 4 * height)
    if values.shape[1] not in (12, 16):
        return None
    corners = _corner_stamps(values) if first_column is None else None
    if corners is not None:
        values = np.column_stack([values[:, :15], np.ones(len(values))])
    parsed = Parsed(poses_from(values, table.rows[height - 1 :: height]), [row.line for row in table.rows[::height]])
    if len(table.rows) % height:
        raise table.rows[-1].error(f"{len(table.rows)} rows of 4 numbers are not poses: the last block is not whole")
    if first_column is not None and starts_with_ids(table):
        parsed.ids = first_column
    elif first_column is not None:
        parsed.set_stamps(first_column)
    elif corners is not None:
        parsed.set_stamps(corners)
        parsed.notes.append(
            "the last number of each matrix is read as its stamp, since these rise; with 1, it has none"
        )
    return parsed


def poses_from(values: Floats, last_rows: Sequence[Row]) -> Floats:
    """Converts rows of 12 or 16 numbers to poses. `last_rows` has the line on which each ends."""
    poses = as_poses(values)
    if (
        wrong := np.flatnonzero(np.isfinite(values).all(1) & (np.abs(poses[:, 3] - LAST_ROW).max(1) > _TOLERANCE))
    ).size:
        raise last_rows[wrong[0]].error("a 4x4 pose must end in 0 0 0 1; is the matrix transposed, or a row missing?")
    return poses


def _block_height(rows: Floats) -> int:
    """Only a 4x4 matrix has a row that starts with three zeros: a rotation has none."""
    if (np.abs(rows[:, :3]).max(axis=1) <= _TOLERANCE).any():
        return 4
    lengths = np.linalg.norm(rows[np.isfinite(rows).all(axis=1), :3], axis=1)
    return 3 if len(rows) % 3 == 0 or (len(rows) > 4 and np.allclose(lengths, 1, atol=0.05)) else 4


def _corner_stamps(values: Floats) -> Floats | None:
    """The matrices' last numbers, if they are stamps. One that is the same throughout would be a scale."""
    if values.shape[1] != 16:
        return None
    corners = values[np.isfinite(values).all(axis=1) & (np.abs(values[:, 12:15]).max(axis=1) <= _TOLERANCE), 15]
    if np.count_nonzero(np.abs(corners - 1) > _TOLERANCE) <= len(corners) / 2:
        return None
    rises = np.mean(np.diff(corners) > 0) > 0.5 if len(corners) > 1 else corners[0] > _MIN_LONE_STAMP
    return np.asarray(values[:, 15]) if rises else None
