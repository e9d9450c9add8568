"""Files of times, and listings that give each frame's file a time."""

import os
import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .tables import Row, read_table

# A stamp, with a decimal comma only if something other than a comma follows it, and then a name.
_LISTED = re.compile(r"""[\s,;]*"?([^\s,;"]+(?:,\d+(?=[\s;"]))?)"?[\s,;]+"?([^\s,;"].*?)[\s,;"]*""")
_NO_SECONDS_BEYOND = 1e11  # the year 5000
_UNIX_TIMES = (9e8, 4.3e9)  # 1998 to 2106
_LONGEST_STEP_S = 900
_SHORTEST_STEP_NS = 9e5


def in_seconds(stamps: ArrayLike) -> NDArray[np.float64]:
    """Stamps in seconds. Unix times show their unit by their size, and other nanoseconds by their steps."""
    values = np.asarray(stamps, dtype=np.float64)
    distinct = np.unique(values[np.isfinite(values)])
    largest = np.abs(distinct).max(initial=0.0)
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    units = next((units for units in (1.0, 1e3, 1e6) if largest / units < _NO_SECONDS_BEYOND), 1e9)
    is_unix_time = _UNIX_TIMES[0] < largest / units < _UNIX_TIMES[1] and step / units < _LONGEST_STEP_S
    return values / (1e9 if step >= _SHORTEST_STEP_NS and not is_unix_time else units)


def read_times(path: Path) -> NDArray[np.float64]:
    """One stamp a line."""
    rows = read_table(path).rows
    # With one number a line, a comma can only be a decimal comma.
    return in_seconds([_stamp(row, row.text.strip(" \t,;\"'")) for row in rows])


def read_listing(path: Path) -> tuple[list[Path], NDArray[np.float64]]:
    """The files and stamps of `stamp name` lines, in order of time. Names are relative to the listing."""
    files, stamps = [], []
    table = read_table(path)
    for row in table.rows:
        if parts := _LISTED.fullmatch(row.text):
            stamps.append(_stamp(row, parts[1]))
            files.append(_as_on_disk(path.parent, parts[2].replace("\\", "/")))
        elif not (table.ends_mid_line and row is table.rows[-1]):
            raise row.error("expected a stamp and a file's name")
    if not files:
        raise table.rows[0].error("expected a stamp and a file's name")
    return [files[index] for index in np.argsort(stamps, kind="stable")], in_seconds(np.sort(stamps))


def _stamp(row: Row, cell: str) -> float:
    stamp = row.number(cell)
    if not np.isfinite(stamp):
        raise row.error("the stamp is not finite")
    return stamp


def _as_on_disk(folder: Path, name: str) -> Path:
    """macOS spells an accented letter as two characters, where others use one."""
    if not name.isascii():
        spellings = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
        name = next((spelling for spelling in spellings if os.path.exists(folder / spelling)), name)
    return folder / name
