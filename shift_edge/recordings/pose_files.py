"""Pose files: rows of a position and a quaternion or of a matrix, with or without stamps, or 4x4 blocks."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from .stamps import in_seconds
from .tables import Table, read_table

Floats = NDArray[np.float64]

_MAX_QUATERNION_DRIFT = 0.01
_FORMS = "`t tx ty tz qx qy qz qw`, a 3x4 or 4x4 matrix a row (the stamp first, if any), or 4x4 blocks"
_COLUMN_NAMES = {
    "stamp": r"t|ts|time|stamp|timestamps?|secs?|seconds",
    **{axis: rf"(t|p|pos|position|translation|prsr)?{axis}" for axis in "xyz"},
    **{f"q{axis}": rf"(q|quat|quaternion|orientation|rotation|qrs){axis}" for axis in "xyzw"},
}


@dataclass(frozen=True, eq=False)
class PoseFile:
    path: Path
    poses: Floats  # N x 4 x 4
    stamps: Floats | None
    cut: bool  # an unfinished last row was left out


def read_poses(path: Path) -> PoseFile:
    """Reads any of the forms. The number of columns tells which, unless a header names them."""
    table = read_table(path)
    cut = table.ends_mid_line and len(table.rows[-1].cells) < table.width
    if cut:
        table = replace(table, rows=table.rows[:-1])
    values = table.numbers(_named_columns(table))
    stamps = None
    if values.shape[1] in (8, 13):
        stamps, values = in_seconds(values[:, 0]), values[:, 1:]
        if not np.isfinite(stamps).all():
            raise table.rows[int(np.argmin(np.isfinite(stamps)))].error("the stamp is not finite")
    if values.shape[1] == 7:
        poses = _from_quaternions(table, values)
    elif values.shape[1] in (12, 16):
        poses = as_poses(values)
    elif values.shape[1] == 4 and len(values) == 3:
        poses = as_poses(values.reshape(1, 12))
    elif values.shape[1] == 4 and len(values) % 4 == 0:
        poses = as_poses(values.reshape(-1, 16))
    else:
        raise table.rows[0].error(f"{len(values)} rows of {values.shape[1]} numbers are not poses; expected {_FORMS}")
    return PoseFile(path, poses, stamps, cut)


def read_one_pose(path: Path) -> Floats:
    """The pose in a file that must hold just one."""
    found = read_poses(path)
    if len(found.poses) != 1 or found.cut:
        raise ShiftError(f"{path} must hold one whole pose, as a 4x4 matrix", "bad_file")
    return np.asarray(found.poses[0])


def as_poses(rows: Floats) -> Floats:
    """N x 4 x 4 from rows of 12 or 16 numbers."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses.reshape(-1, 16)[:, : rows.shape[1]] = rows
    return poses


def _named_columns(table: Table) -> list[int] | None:
    """Where a header puts the stamp, the position and the quaternion."""
    for heading in reversed(table.headings):
        text = re.sub(r"\[.*?\]|\(.*?\)", "", heading.text).lstrip('"#%/ ')
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in replace(heading, text=text).cells]
        columns = {
            key: column
            for key, pattern in _COLUMN_NAMES.items()
            if (column := next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), None)) is not None
        }
        if not {"qx", "qy", "qz", "qw"} <= columns.keys():
            continue
        if len(names) == table.width and {"x", "y", "z"} <= columns.keys():
            stamp_is_unnamed = table.width == 8 and "stamp" not in columns and 0 not in columns.values()
            return [0, *columns.values()] if stamp_is_unnamed else list(columns.values())
        if columns["qw"] < columns["qx"]:  # reading on in the usual order would twist every pose
            raise heading.error("qw comes first, but these names do not match the columns; use t tx ty tz qw qx qy qz")
    return None


def _from_quaternions(table: Table, values: Floats) -> Floats:
    norms = np.linalg.norm(values[:, 3:], axis=1)
    if (wrong := np.flatnonzero(~(np.abs(norms - 1) <= _MAX_QUATERNION_DRIFT))).size:
        raise table.rows[wrong[0]].error(f"the quaternion has length {norms[wrong[0]]:.3g}, not 1; expected {_FORMS}")
    x, y, z, w = (values[:, 3:] / norms[:, None]).T
    zero = np.zeros(len(values))
    cross = np.stack([zero, -z, y, z, zero, -x, -y, x, zero], axis=1).reshape(-1, 3, 3)
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    poses[:, :3, :3] += 2 * w[:, None, None] * cross + 2 * cross @ cross
    poses[:, :3, 3] = values[:, :3]
    return poses
