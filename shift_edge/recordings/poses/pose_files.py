"""Reads pose files. A pose is a row with a position and a quaternion, a row with a matrix, or a 4x4 block."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..formats.stamps import in_seconds
from ..formats.tables import Row, Table, read_table
from .pose_columns import MATRIX, POSITION, QUATERNION, Columns, named_columns
from .rigid import as_poses, from_quaternions, has_unit_quaternion

QUATERNION_ORDERS = ("xyzw", "wxyz")

_FORMS = "`t tx ty tz qx qy qz qw`, a 3x4 or 4x4 matrix per row (the stamp first, if any), or 4x4 blocks"
_EUROC_WIDTH = 17  # the stamp, the position, the quaternion from w, the velocity and two biases
_LAST_ROW = (0, 0, 0, 1)


@dataclass(frozen=True, eq=False)
class PoseFile:
    """The poses of a file, with their stamps in seconds if it has any."""

    path: Path
    poses: Floats  # N x 4 x 4
    stamps: Floats | None
    cut: bool  # an unfinished last row was left out
    has_quaternions: bool
    lost_lines: list[int]  # of poses that are not finite, as a tracker writes while it is lost


@np.errstate(all="ignore")  # non-finite values get their own error
def read_poses(path: Path, quaternion_order: str | None = None) -> PoseFile:
    """Reads a pose file. Its header gives the format, or else the number of columns does.

    `quaternion_order` ("xyzw" or "wxyz") is the order of the quaternion's columns, and overrides the header.
    """
    if quaternion_order not in (None, *QUATERNION_ORDERS):
        raise ShiftError(f"the quaternion's order must be xyzw or wxyz, not {quaternion_order!r}")
    table = read_table(path)
    cut = table.ends_mid_line and len(table.rows[-1].cells) < table.width
    if cut:
        table = replace(table, rows=table.rows[:-1])
    columns = named_columns(table) or _default_columns(table)
    has_quaternions = columns is not None and "qw" in columns.places
    if quaternion_order is not None:
        if columns is None or not has_quaternions:
            raise ShiftError(f"{path} holds matrices, so --quaternion-order does not apply to it", "bad_file")
        places = sorted(columns.places[key] for key in QUATERNION)
        reordered = {f"q{axis}": place for axis, place in zip(quaternion_order, places, strict=True)}
        columns = replace(columns, places=columns.places | reordered)
    stamps, poses = _from_matrices(table) if columns is None else _from_columns(table, columns)
    if stamps is not None and not np.isfinite(stamps).all():
        raise table.rows[int(np.argmin(np.isfinite(stamps)))].error("the stamp is not finite")
    lines = np.array([row.line for row in table.rows])[:: len(table.rows) // len(poses)]
    finite, rotations = np.isfinite(poses).all(axis=(1, 2)), poses[:, :3, :3]
    drift = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    rigid = (drift < 0.05) & (np.linalg.det(rotations) > 0)
    if (wrong := lines[finite & ~rigid]).size:
        raise Row(path, wrong[0], "").error(f"the pose is not rigid: its 3x3 corner is no rotation; expected {_FORMS}")
    return PoseFile(path, poses, stamps, cut, has_quaternions, lines[~finite].tolist())


def read_one_pose(path: Path, quaternion_order: str | None = None) -> Floats:
    """Reads a file that must hold exactly one pose, and returns it as a 4x4 matrix."""
    found = read_poses(path, quaternion_order)
    if len(found.poses) != 1 or found.cut:
        raise ShiftError(f"{path} must hold one whole pose, as a 4x4 matrix", "bad_file")
    return np.asarray(found.poses[0])


def _default_columns(table: Table) -> Columns | None:
    keys: tuple[str, ...]
    if table.width in (7, 8):
        keys = ("stamp", *POSITION, *QUATERNION)[-table.width :]
    elif table.width == _EUROC_WIDTH and not np.allclose(table.rows[0].numbers()[-4:], _LAST_ROW):
        keys = ("stamp", *POSITION, "qw", "qx", "qy", "qz")
    else:
        return None
    return Columns({key: place for place, key in enumerate(keys)}, {})


def _from_columns(table: Table, columns: Columns) -> tuple[Floats | None, Floats]:
    read = dict(zip(columns.places, table.numbers(list(columns.places.values())).T, strict=True))
    for key, unit in columns.units.items():
        read[key] = read[key] * unit
    stamps = read.get("stamp")
    if stamps is not None and "nanoseconds" in read:
        stamps = stamps + 1e-9 * read["nanoseconds"]
    elif stamps is not None and "stamp" not in columns.units:
        stamps = in_seconds(stamps)
    if "qw" not in read:
        return stamps, as_poses(np.column_stack([read[key] for key in MATRIX]))
    rows = np.column_stack([read[key] for key in (*POSITION, *QUATERNION)])
    if (wrong := np.flatnonzero(~has_unit_quaternion(rows) & np.isfinite(rows).all(axis=1))).size:
        length = np.linalg.norm(rows[wrong[0], 3:])
        raise table.rows[wrong[0]].error(f"the quaternion has length {length:.3g}, not 1; expected {_FORMS}")
    return stamps, from_quaternions(rows)


def _from_matrices(table: Table) -> tuple[Floats | None, Floats]:
    values, stamps, rows_per_pose = table.numbers(), None, 1
    if table.width in (13, 17):
        stamps, values = in_seconds(values[:, 0]), values[:, 1:]
    elif table.width == 4:
        # Only a 4x4 matrix has 0 0 0 1 as its fourth row: a rotation has no row of zeros.
        rows_per_pose = 3 if len(values) % 3 == 0 and (len(values) == 3 or values[3, :3].any()) else 4
        if len(values) % rows_per_pose:
            raise table.rows[-1].error(f"{len(values)} rows of 4 numbers are not poses: the last block is not whole")
        values = values.reshape(-1, 4 * rows_per_pose)
    if values.shape[1] not in (12, 16):
        raise table.rows[0].error(f"{len(values)} rows of {table.width} numbers are not poses; expected {_FORMS}")
    poses = as_poses(values)
    if (wrong := np.flatnonzero(np.isfinite(values).all(1) & (np.abs(poses[:, 3] - _LAST_ROW).max(1) > 1e-3))).size:
        row = table.rows[(wrong[0] + 1) * rows_per_pose - 1]
        raise row.error("a 4x4 pose must end in 0 0 0 1; is the matrix transposed, or a row missing?")
    return stamps, poses
