"""Reads the vertices and the faces of a PLY file.

plyfile is not used here: it allocates whatever the header declares, parses text and lists one row at a time, and
refuses the repeated names of PCL's padding.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from .clouds import Cloud, check_claim, read_start, read_whole
from .ply_elements import BinaryBody, Element, Property, Rows, TextBody

_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPE_NAMES = {"char": "int8", "short": "int16", "int": "int32", "float": "float32", "double": "float64"}
_FACE_LISTS = ("vertex_indices", "vertex_index")


def read_ply(path: Path) -> Cloud:
    """Reads the vertices of an ASCII or binary PLY file. Their lists, and all other elements, are ignored."""
    return Cloud.of(_read(path, 0)["vertex"].records, 1, path)


def read_ply_mesh(path: Path, max_faces: int) -> tuple[Cloud, NDArray[np.intp]]:
    """Reads the vertices, and the faces as N x 3 indices. A polygon becomes a fan of triangles."""
    found = _read(path, max_faces)
    cloud = Cloud.of(found["vertex"].records, 1, path)
    if "face" not in found:
        return cloud, np.empty((0, 3), np.intp)
    name = next((name for name in _FACE_LISTS if name in found["face"].lists), None)
    if name is None:
        raise ShiftError(f"the faces of {path} cannot be read: they have no list {_FACE_LISTS[0]}", "bad_file")
    sizes, corners = found["face"].lists[name]
    if corners.size and not 0 <= corners.min() <= corners.max() < len(cloud.points):
        raise ShiftError(f"{path} has a face with a vertex that does not exist", "bad_file")
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    last = np.flatnonzero(np.arange(corners.size) - first >= 2)
    return cloud, np.asarray(corners.astype(np.intp).ravel()[np.column_stack([first[last], last - 1, last])])


def _read(path: Path, max_faces: int) -> dict[str, Rows]:
    """The elements up to the vertices, and up to the faces unless `max_faces` is 0."""
    start = read_start(path)
    end = re.search(rb"(?m)^end_header[ \t]*\r?\n", start)
    if end is None or not start.removeprefix(b"\xef\xbb\xbf").startswith(b"ply"):
        raise ShiftError(f"{path} is cut short, or is not a PLY file", "bad_file")
    try:
        encoding, elements = _parse_header(start[: end.start()].decode("latin-1"))
        if not any(element.name == "vertex" for element in elements):
            raise ShiftError(f"{path} has no vertices", "bad_frame")
        while not (elements[-1].name == "vertex" or (elements[-1].name == "face" and elements[-1].count and max_faces)):
            elements.pop()
        for element in elements:
            if element.name != "face" or not max_faces:
                check_claim(element.count, element.least_bytes, path)
            elif not 0 <= element.count <= Path(path).stat().st_size:
                raise ValueError(f"it cannot hold {element.count} faces")
            elif element.count > max_faces:
                raise ShiftError(f"{path} claims {element.count:,} faces; the limit is {max_faces:,}", "too_large")
        body = (TextBody if encoding == "ascii" else BinaryBody)(read_whole(path)[end.end() :])
        return {
            element.name: body.read(element)
            for element in elements
            if element.name == "vertex" or (element.count and element.properties)
        }
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise ShiftError(f"{path} is cut short, or cannot be read as its header says: {error}", "bad_file") from error


def _parse_header(text: str) -> tuple[str, list[Element]]:
    lines = [words for words in map(str.split, text.split("\n")) if words]
    encoding = next((words[1] for words in lines if words[0] == "format"), "")
    if encoding not in _BYTE_ORDERS:
        raise ValueError(f"the format {encoding!r} is not known")
    elements: list[Element] = []
    for number, (keyword, *words) in enumerate(lines):
        if keyword == "element":
            elements.append(Element(words[0], int(words[1]), []))
        elif keyword == "property":
            *types, name = words[1:4] if words[0] == "list" else words[:2]
            name = f"padding {number}" if name == "_" else name
            elements[-1].properties.append(Property(name, *_types(reversed(types), encoding)))
    return encoding, elements


def _types(names: Iterator[str], encoding: str) -> Iterator[np.dtype[Any]]:
    for name in names:
        sign, stem = ("u", name[1:]) if name.startswith("u") else ("", name)
        name = sign + _OLD_TYPE_NAMES.get(stem, stem)
        if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
            raise ValueError(f"the type {name!r} is not known")
        yield np.dtype(_BYTE_ORDERS[encoding] + np.dtype(name).str[1:])
