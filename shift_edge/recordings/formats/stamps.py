"""Reads files of timestamps, and listings that give each frame's file a timestamp."""

import os
import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..poses.pose_columns import SECONDS_IN, STAMP_NAME, header_with
from .images import DEPTH_FORMATS
from .tables import Table, read_table, warn_not_finite

# A stamp, with a decimal comma only if something other than a comma follows it, and then a name.
_LISTED = re.compile(r"""[\s,;]*"?([^\s,;"]+(?:,\d+(?=[\s;"]))?)"?[\s,;]+"?([^\s,;"](?:.*[^\s,;"])?)[\s,;"]*""")
_ENDINGS = "|".join(["jpe?g", *(ending[1:] for ending in DEPTH_FORMATS)])
_IMAGE_NAME = re.compile(rf"""\.({_ENDINGS})["']?([\s,;]|$)""", re.IGNORECASE)
_AFTER_NAME = re.compile(rf"""(\.({_ENDINGS}))["']?[\s,;].*""", re.IGNORECASE)  # further columns
_MAX_SECONDS = 1e11  # the year 5000
_UNIX_TIMES = (9e8, 4.3e9)  # 1998 to 2106
_MAX_STEP_S = 900
_MIN_STEP_NS = 9e5


def in_seconds(stamps: ArrayLike) -> NDArray[np.float64]:
    """Converts stamps of an unknown unit to seconds.

    The unit of Unix times is detected from their magnitude. Other stamps are nanoseconds if their steps are large.
    """
    values = np.asarray(stamps, dtype=np.float64)
    distinct = np.unique(values[np.isfinite(values)])
    largest = np.abs(distinct).max(initial=0.0)
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    units = next((units for units in (1.0, 1e3, 1e6) if largest / units < _MAX_SECONDS), 1e9)
    is_unix_time = _UNIX_TIMES[0] < largest / units < _UNIX_TIMES[1] and step / units < _MAX_STEP_S
    return values / (1e9 if step >= _MIN_STEP_NS and not is_unix_time else units)


def read_times(path: Path, warnings: list[str] | None = None) -> NDArray[np.float64]:
    """Reads stamps in seconds from a file with one per line, or from the column that its header names as the time.

    A stamp that is not finite keeps its place, as NaN, and is named in `warnings`.
    """
    table = read_table(path)
    column, unit = _stamp_column(table)
    if column is None:  # with one number per line, a comma can only be a decimal comma
        stamps = [row.number(row.text.strip(" \t,;\"'")) for row in table.rows]
    else:
        stamps = [row.number("".join(row.cells[column : column + 1])) for row in table.rows]
    return _in_unit(table, stamps, unit, warnings)


def read_listing(path: Path, warnings: list[str] | None = None) -> tuple[list[Path], NDArray[np.float64]]:
    """Reads `stamp name` lines, and returns the files and stamps sorted by time.

    Names are relative to the listing's folder. A stamp that is not finite is NaN, and is named in `warnings`.
    """
    files: list[Path] = []
    stamps = []
    table = read_table(path, also_data=lambda row: _IMAGE_NAME.search(row.text))
    column, unit = _stamp_column(table)
    for row in table.rows:
        if column and len(row.cells) > column and (name := next(filter(_IMAGE_NAME.search, row.cells), None)):
            stamp = row.cells[column]
        elif not column and (parts := _LISTED.fullmatch(row.text)):
            stamp, name = parts[1], re.sub(_AFTER_NAME, r"\1", parts[2])
        elif table.ends_mid_line and row is table.rows[-1] and files:
            break
        else:
            raise row.error("expected a stamp and a file's name")
        stamps.append(row.number(stamp))
        files.append(_as_on_disk(path.parent, name.replace("\\", "/")))
    seconds = _in_unit(table, stamps, unit, warnings)
    order = np.argsort(without_gaps(seconds), kind="stable")
    return [files[index] for index in order], seconds[order]


def without_gaps(stamps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Replaces each NaN with a stamp between its neighbours', which keeps its place in the order."""
    known = np.flatnonzero(np.isfinite(stamps))
    return np.where(np.isfinite(stamps), stamps, np.interp(np.arange(len(stamps)), known, stamps[known]))


def _stamp_column(table: Table) -> tuple[int | None, str]:
    """The stamp's column and unit, according to the header."""
    # A decimal comma can make one cell look like two.
    headers = (
        header_with(each, STAMP_NAME) for each in (table, replace(table, rows=[replace(table.rows[0], text="0")]))
    )
    header = next(filter(None, headers), None)
    if header is None:
        return None, ""
    heading, names, units = header
    for row in table.headings:  # skipping a mistyped first row as a title would shift all later rows
        if row.line > heading.line and not (row.is_comment or heading.is_comment) and re.search(r"\d", row.text):
            raise row.error(f"{row.text[:40]!r} is below the header, but is not a row of data")
    column = next(place for place, name in enumerate(names) if re.fullmatch(STAMP_NAME, name))
    return column if len(names) > 1 else None, units[column]


def _in_unit(table: Table, stamps: list[float], unit: str, warnings: list[str] | None) -> NDArray[np.float64]:
    values = np.array(stamps)
    if (lost := np.flatnonzero(~np.isfinite(values))).size:
        if len(lost) == len(values):
            raise table.rows[0].error("the stamp is not finite, nor is any other")
        values[lost] = np.nan
        if warnings is not None:
            warn_not_finite(warnings, f"{table.path}, line {table.rows[lost[0]].line}", len(lost), "stamp")
    return values * SECONDS_IN[unit] if unit in SECONDS_IN else in_seconds(values)


def _as_on_disk(folder: Path, name: str) -> Path:
    """Finds a name in either Unicode form: macOS stores an accented letter as two characters."""
    if not name.isascii():
        spellings = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
        name = next((spelling for spelling in spellings if os.path.exists(folder / spelling)), name)
    return folder / name
