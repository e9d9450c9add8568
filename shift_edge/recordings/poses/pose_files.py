"""Reads the poses of a file, or of a folder with a file for each frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..datasets.folders import number_in, readable, series_in, stamps_in_names
from ..formats.npy import map_npy
from ..formats.tables import MAX_LINES, Row, Table, is_number, read_table
from .forms import EXPECTED, Parsed, columns, log_blocks, matrices
from .pose_columns import named_columns

QUATERNION_ORDERS = ("xyzw", "wxyz")

# A form is a module with read_if_present(). The most specific forms are tried first.
_FORMS = (log_blocks, columns, matrices)
_LABEL = re.compile(r"""["']?([^\s,;"']+)["']?[\s,;]+""")
_NAME = re.compile(r"[^\W\d].*|.*\.[A-Za-z]\w*")
_ONE_POSE_ENDINGS = (".txt", ".csv", ".npy", ".pose", ".odom")
_ONE_POSE_NAME = re.compile(r".*(pose|odom).*|[\d.]+\w+", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class PoseFile:
    """The poses of a file or a folder, with their stamps in seconds if it has any."""

    path: Path
    poses: Floats  # N x 4 x 4
    stamps: Floats | None
    cut: bool  # an unfinished last row was left out
    has_quaternions: bool
    lost_lines: list[int]  # of poses that are not finite, as a tracker writes while it is lost
    ids: Floats | None = None  # the number of each pose's frame, if the file gives it
    notes: Sequence[str] = ()  # what was applied to the poses, and how to turn it off
    first_lost_in: Path | None = None  # for a folder: the file of the first of `lost_lines`


@np.errstate(all="ignore")  # non-finite poses are listed in the result
def read_poses(path: Path, quaternion_order: str | None = None) -> PoseFile:
    """Reads a pose file, or a folder of them. A file's header gives the format, or else the number of columns does.

    `quaternion_order` ("xyzw" or "wxyz") is the order of the quaternion's columns, and overrides the header.
    """
    if quaternion_order not in (None, *QUATERNION_ORDERS):
        raise ShiftError(f"the quaternion's order must be xyzw or wxyz, not {quaternion_order!r}")
    path = Path(path)
    if path.is_dir():
        return _read_folder(path, quaternion_order)
    parsed = _parse_array(path) if path.suffix.lower() == ".npy" else _parse(read_table(path), quaternion_order)
    if quaternion_order is not None and not parsed.has_quaternions:
        raise ShiftError(f"{path} holds matrices, so --quaternion-order does not apply to it", "bad_file")
    poses, lines = parsed.poses, np.array(parsed.lines)
    if parsed.stamps is not None:
        poses[~np.isfinite(parsed.stamps)] = np.nan
    finite, rotations = np.isfinite(poses).all(axis=(1, 2)), poses[:, :3, :3]
    drift = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    rigid = (drift < 0.05) & (np.linalg.det(rotations) > 0)
    if (wrong := lines[finite & ~rigid]).size:
        raise Row(path, wrong[0], "").error(f"the pose is not rigid: its 3x3 corner is no rotation; {EXPECTED}")
    lost = lines[~finite].tolist()
    return PoseFile(path, poses, parsed.stamps, parsed.cut, parsed.has_quaternions, lost, parsed.ids, parsed.notes)


def read_one_pose(path: Path, quaternion_order: str | None = None) -> Floats:
    """Reads a file that must hold exactly one pose, and returns it as a 4x4 matrix."""
    return np.asarray(read_frame_pose(path, quaternion_order).poses[0])


def read_frame_pose(path: Path, quaternion_order: str | None = None) -> PoseFile:
    """Reads a file that must hold exactly one pose."""
    found = None if Path(path).is_dir() else read_poses(path, quaternion_order)
    if found is None or len(found.poses) != 1 or found.cut:
        raise ShiftError(f"{path} must hold one whole pose, as a 4x4 matrix", "bad_file")
    return found


def pose_series_in(folder: Path, any_name: bool = False) -> list[list[Path]]:
    """A folder's series of numbered files that hold one pose each. Their names must suggest poses, or be numbers."""
    series = [files for files in series_in([folder], _ONE_POSE_ENDINGS) if np.isfinite(number_in(files[0].name))]
    named = [files for files in series if any_name or (len(files) > 1 and _ONE_POSE_NAME.fullmatch(files[0].name))]
    return [files for files in named if readable(files[:2], read_frame_pose)] or (named if any_name else [])


def _read_folder(folder: Path, quaternion_order: str | None) -> PoseFile:
    series = pose_series_in(folder) or pose_series_in(folder, any_name=True)
    if len(series) != 1:
        has = f"several series of pose files ({', '.join(files[0].name for files in series[:6])})"
        raise ShiftError(f"{folder} has {has if series else 'no numbered pose files, such as 0.txt'}", "bad_file")
    files, parts = series[0], list[PoseFile]()
    for path in files:
        try:
            parts.append(read_frame_pose(path, quaternion_order))
        except ShiftError:
            if path != files[-1] or not parts:  # a recorder that was stopped leaves its last file unfinished
                raise
    lost, whole = [part for part in parts if part.lost_lines], files[: len(parts)]
    return replace(
        parts[0],
        path=folder,
        poses=np.concatenate([part.poses for part in parts]),
        stamps=stamps_in_names(whole),
        cut=len(parts) < len(files),
        lost_lines=[part.lost_lines[0] for part in lost],
        ids=np.array([number_in(path.name) for path in whole]),
        first_lost_in=lost[0].path if lost else None,
    )


def _parse(table: Table, quaternion_order: str | None) -> Parsed:
    widths = [len(row.cells) for row in table.rows[:2]]
    cut = table.ends_mid_line and len(table.rows) > 1 and len(table.rows[-1].cells) < max(widths)
    table, labels = _without_labels(replace(table, rows=table.rows[:-1]) if cut else table)
    for form in _FORMS:
        parsed: Parsed | None = form.read_if_present(table, quaternion_order)
        if parsed is not None:
            return replace(parsed, cut=parsed.cut or cut, ids=parsed.ids if labels is None else labels)
    raise table.rows[0].error(f"{len(table.rows)} rows of {table.width} numbers are not poses; {EXPECTED}")


def _without_labels(table: Table) -> tuple[Table, Floats | None]:
    """Takes a first column of names, such as `v12` or `scan12.pcd`, off a table. Returns the numbers in them."""
    rows, ids = [], []
    for row in table.rows:
        label = _LABEL.match(row.text)
        if not label or is_number(label[1]) or not _NAME.fullmatch(label[1]) or np.isnan(number_in(label[1])):
            return table, None
        rows.append(replace(row, text=row.text[label.end() :] or "?"))
        ids.append(number_in(label[1]))
    return (table, None) if named_columns(table) else (replace(table, rows=rows), np.array(ids))


def _parse_array(path: Path) -> Parsed:
    array = map_npy(path)
    if array.shape[-2:] not in ((3, 4), (4, 4)) or array.ndim > 3 or array.dtype.kind not in "fiu" or not array.size:
        raise ShiftError(f"{path} must hold 4x4 poses, not {array.shape} of {array.dtype}", "bad_file")
    values = array.reshape(-1, 4 * array.shape[-2])
    if len(values) > MAX_LINES:
        raise ShiftError(f"{path} has too many poses: the limit is {MAX_LINES:,}", "too_large")
    rows = [Row(path, number + 1, "") for number in range(len(values))]
    return Parsed(matrices.poses_from(np.array(values, np.float64), rows), [row.line for row in rows])
