"""The points of a legacy VTK file, as libpointmatcher and PCL write it."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from .clouds import Cloud, check_claim, read_start, read_whole

_POINTS = re.compile(rb"(?m)^POINTS[ \t]+(\d{1,12})[ \t]+(float|double)[ \t]*\r?\n")


def read_vtk(path: Path) -> Cloud:
    """Reads the points of an ASCII or binary .vtk file. Their attributes are ignored."""
    start = read_start(path)
    header = _POINTS.search(start)
    if header is None or b"vtk DataFile" not in start[: header.start()]:
        raise ShiftError(f"{path} is cut short, or is not a legacy VTK file with POINTS", "bad_file")
    count, kind = 3 * int(header[1]), np.dtype(">f4" if header[2] == b"float" else ">f8")
    check_claim(count // 3, 3 * kind.itemsize, path)
    body = read_whole(path)[header.end() :]
    try:
        if re.search(rb"(?m)^BINARY[ \t]*\r?$", start[: header.start()]):
            values = np.frombuffer(body, kind, count)
        else:
            values = np.fromiter((float(word[0]) for word in islice(re.finditer(rb"\S+", body), count)), np.float64)
        with np.errstate(all="ignore"):
            return Cloud(values.astype(np.float32).reshape(count // 3, 3))
    except ValueError as error:
        raise ShiftError(f"{path} is cut short, or does not hold {count // 3} points", "bad_file") from error
