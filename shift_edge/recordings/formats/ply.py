"""Reads the vertices of a PLY file.

plyfile is not used here: it allocates whatever the header declares, and parses text one point at a time.
"""

from __future__ import annotations

import io
import re
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from .clouds import Cloud, check_claim, read_start, read_whole

_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPE_NAMES = {"char": "int8", "short": "int16", "int": "int32", "float": "float32", "double": "float64"}


def read_ply(path: Path) -> Cloud:
    """Reads the vertices of an ASCII or binary PLY file. Faces and other later elements are ignored."""
    start = read_start(path)
    end = re.search(rb"(?m)^end_header[ \t]*\r?\n", start)
    if end is None or not start.removeprefix(b"\xef\xbb\xbf").startswith(b"ply"):
        raise ShiftError(f"{path} is cut short, or is not a PLY file", "bad_file")
    try:
        encoding, elements = _parse_header(start[: end.start()].decode("latin-1"))
        rows_before = bytes_before = 0
        for name, count, properties in elements:
            layout = np.dtype([(words[1], _type(words[0], encoding)) for words in properties])
            check_claim(count, layout.itemsize, path)
            if name == "vertex":
                body = read_whole(path)[end.end() :]
                if encoding == "ascii":
                    return Cloud.of(_from_text(body, layout, count, rows_before), 1, path)
                return Cloud.of(np.frombuffer(body, layout, count, bytes_before), 1, path)
            rows_before, bytes_before = rows_before + count, bytes_before + count * layout.itemsize
    except (ValueError, TypeError, LookupError) as error:
        raise ShiftError(f"{path} is cut short, or does not hold what its header says: {error}", "bad_file") from error
    raise ShiftError(f"{path} has no vertices", "bad_frame")


def _parse_header(text: str) -> tuple[str, list[tuple[str, int, list[list[str]]]]]:
    encoding, elements = "", list[tuple[str, int, list[list[str]]]]()
    for keyword, *words in filter(None, map(str.split, text.split("\n"))):
        if keyword == "format":
            encoding = words[0]
        elif keyword == "element":
            elements.append((words[0], int(words[1]), []))
        elif keyword == "property":
            elements[-1][2].append(words)
    if encoding not in _BYTE_ORDERS:
        raise ValueError(f"the format {encoding!r} is not known")
    return encoding, elements


def _type(name: str, encoding: str) -> np.dtype[Any]:
    sign, stem = ("u", name[1:]) if name.startswith("u") else ("", name)
    name = sign + _OLD_TYPE_NAMES.get(stem, stem)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
        raise ValueError(f"a property of the type {name!r} is not supported before or in the vertices")
    return np.dtype(_BYTE_ORDERS[encoding] + np.dtype(name).str[1:])


def _from_text(body: bytes, layout: np.dtype[Any], count: int, rows_before: int) -> NDArray[Any]:
    if 2 * count * len(layout.names or ()) > len(body) + 1:
        raise ValueError(f"{len(body)} bytes cannot hold {count} vertices")
    rows = filter(bytes.strip, io.BytesIO(body))  # NumPy before 1.23 counts a blank line as a row
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns of empty input
        records = np.loadtxt(islice(rows, rows_before, rows_before + count), layout, ndmin=1)
    if len(records) != count:
        raise ValueError(f"it has {len(records)} of {count} vertices")
    return records
