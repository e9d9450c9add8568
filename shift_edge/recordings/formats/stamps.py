"""Reads files of timestamps, and listings that give each frame's file a timestamp."""

import os
import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..poses.pose_columns import SECONDS_IN, STAMP_NAME, header_with
from .tables import Row, Table, read_table

# A stamp, with a decimal comma only if something other than a comma follows it, and then a name.
_LISTED = re.compile(r"""[\s,;]*"?([^\s,;"]+(?:,\d+(?=[\s;"]))?)"?[\s,;]+"?([^\s,;"](?:.*[^\s,;"])?)[\s,;"]*""")
_IMAGE_NAME = re.compile(r"""\.(png|jpe?g)["']?([\s,;]|$)""", re.IGNORECASE)
_AFTER_NAME = re.compile(r"""(\.(png|jpe?g))["']?[\s,;].*""", re.IGNORECASE)  # further columns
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


def read_times(path: Path) -> NDArray[np.float64]:
    """Reads stamps in seconds from a file with one per line, or from the column that its header names as the time."""
    table = read_table(path)
    column, unit = _stamp_column(table)
    if column is None:  # with one number per line, a comma can only be a decimal comma
        stamps = [_stamp(row, row.text.strip(" \t,;\"'")) for row in table.rows]
    else:
        stamps = [_stamp(row, "".join(row.cells[column : column + 1])) for row in table.rows]
    return _in_unit(stamps, unit)


def read_listing(path: Path) -> tuple[list[Path], NDArray[np.float64]]:
    """Reads `stamp name` lines, and returns the files and stamps sorted by time.

    Names are relative to the listing's folder.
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
        stamps.append(_stamp(row, stamp))
        files.append(_as_on_disk(path.parent, name.replace("\\", "/")))
    return [files[index] for index in np.argsort(stamps, kind="stable")], _in_unit(np.sort(stamps), unit)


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


def _in_unit(stamps: ArrayLike, unit: str) -> NDArray[np.float64]:
    return np.asarray(stamps, np.float64) * SECONDS_IN[unit] if unit in SECONDS_IN else in_seconds(stamps)


def _stamp(row: Row, cell: str) -> float:
    stamp = row.number(cell)
    if not np.isfinite(stamp):
        raise row.error("the stamp is not finite")
    return stamp


def _as_on_disk(folder: Path, name: str) -> Path:
    """Finds a name in either Unicode form: macOS stores an accented letter as two characters."""
    if not name.isascii():
        spellings = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
        name = next((spelling for spelling in spellings if os.path.exists(folder / spelling)), name)
    return folder / name
