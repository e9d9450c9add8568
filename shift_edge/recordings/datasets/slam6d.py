"""The layout of 3DTK and its public scans: scanNNN.3d, each with its scanNNN.pose.

Both are in centimetres and left-handed, with x right, y up and z forward. A pose is a position, and three angles in
degrees.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..formats.clouds import Cloud
from ..formats.tables import read_table
from ..poses.pairing import find_poses, pair_with_poses
from ..source import Options, Posed, Remarks, Source
from .file_source import file_source, poses_beside
from .folders import frame_files

LOOKS_LIKE = "3DTK (scanN.3d)"
_TO_BODY = np.array([[0.0, 0, 1], [-1, 0, 0], [0, 1, 0]])
_METRES = 0.01
_NO_ECHO_M = (32.75, 32.78)  # a SICK scanner's codes for no echo are the largest of its 15 bits of millimetres


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a folder of 3DTK's scans. Returns None if the folder has another layout."""
    files = frame_files(folder, ".3d")
    if not files:
        return None
    remarks.notes.append(
        "the .3d and .pose files are converted from 3DTK's left-handed centimetres to metres with z up; "
        "--poses FILE replaces the poses, and is not converted"
    )

    def poses() -> Posed:
        own = [path.with_suffix(".pose") for path in files]
        if options.poses is not None or not any(map(Path.is_file, own)):
            return pair_with_poses(files, None, find_poses(options, folder), options, remarks)
        return poses_beside(own, _read_pose, options, remarks)

    return file_source("3dtk", files, None, _read_scan, poses)


def _read_scan(path: Path) -> Cloud:
    table = read_table(path)
    if table.width < 3 or "x" in table.rows[0].text:  # some begin with their size, as in `360 x 176`
        table = replace(table, rows=table.rows[1:])
    if not table.rows or table.width < 3:
        raise ShiftError(f"{path} is cut short, or has no rows of x, y and z", "bad_file")
    with np.errstate(all="ignore"):
        points = (_METRES * table.numbers([0, 1, 2]) @ _TO_BODY.T).astype(np.float32)
        ranges = np.linalg.norm(points, axis=1)
    # Taken as returns, those codes would clear the space up to them.
    return Cloud(points if (ranges > _NO_ECHO_M[1]).any() else points[~(ranges > _NO_ECHO_M[0])])


def _read_pose(path: Path) -> Floats:
    table = read_table(path)
    values = table.numbers().ravel()
    if len(values) != 6:
        raise table.rows[-1].error("expected a position and three angles")
    rotation, pose = np.eye(3), np.eye(4)
    for axis, angle in enumerate(np.radians(values[3:])):
        turn, (a, b) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
        turn[[a, a, b, b], [a, b, a, b]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
        rotation = rotation @ turn
    pose[:3, :3], pose[:3, 3] = _TO_BODY @ rotation @ _TO_BODY.T, _METRES * _TO_BODY @ values[:3]
    return pose
