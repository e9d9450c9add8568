"""Files of times, and listings that give each frame's file a time."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .tables import read_table

# A stamp, with a decimal comma only if something other than a comma follows it, and then a name.
_LISTED = re.compile(r"""[\s,;]*"?([^\s,;"]+(?:,\d+(?=[\s;"]))?)"?[\s,;]+"?([^\s,;"].*?)[\s,;"]*""")
_NO_SECONDS_BEYOND = 1e11  # the year 5000


def in_seconds(stamps: ArrayLike) -> NDArray[np.float64]:
    """Stamps in seconds. Unix times in milliseconds, microseconds or nanoseconds show by their size."""
    values = np.asarray(stamps, dtype=np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    units = next((units for units in (1.0, 1e3, 1e6) if largest / units < _NO_SECONDS_BEYOND), 1e9)
    return values / units


def read_times(path: Path) -> NDArray[np.float64]:
    """One stamp a line."""
    rows = read_table(path).rows
    # With one number a line, a comma can only be a decimal comma.
    return in_seconds([row.number(row.text.strip(" \t,;\"'")) for row in rows])


def read_listing(path: Path) -> tuple[list[Path], NDArray[np.float64]]:
    """The files and stamps of `stamp name` lines, in order of time. Names are relative to the listing."""
    files, stamps = [], []
    table = read_table(path)
    for row in table.rows:
        if parts := _LISTED.fullmatch(row.text):
            stamps.append(row.number(parts[1]))
            files.append(path.parent / parts[2].replace("\\", "/"))
        elif not (table.ends_mid_line and row is table.rows[-1]):
            raise row.error("expected a stamp and a file's name")
    return [files[index] for index in np.argsort(stamps, kind="stable")], in_seconds(np.sort(stamps))
