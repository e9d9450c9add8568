"""Clouds as tables of text, with a point in each row."""

from pathlib import Path

import numpy as np

from ..poses.pose_columns import POSITION, header_with, metres_in
from .clouds import Cloud
from .tables import read_table

_MIN_POINTS = 16


def read_text_cloud(path: Path) -> Cloud:
    """Reads the columns that a header names x, y and z, or else the first three."""
    table = read_table(path)
    columns, units = [0, 1, 2], [1.0] * 3
    if (header := header_with(table, "x")) and set(POSITION) <= set(header[1]):
        columns = [header[1].index(axis) for axis in POSITION]
        units = [metres_in(header[2][column] or "m", header[0]) for column in columns]
    elif table.width < 3 or (table.width > 3 and Path(path).suffix.lower() == ".csv"):
        raise table.rows[0].error("expected x, y and z, or a header that names these columns")
    with np.errstate(all="ignore"):
        return Cloud((table.numbers(columns) * units).astype(np.float32))


def holds_text_points(path: Path) -> bool:
    """Whether a table is a cloud, and not poses or other measurements."""
    table = read_table(path)
    header = header_with(table, "x")
    is_cloud = table.width == 3 if header is None else "z" in header[1] and not header_with(table, "q?w|yaw")
    return is_cloud and len(table.rows) >= _MIN_POINTS
