"""References as PLY, PCD and .npy files, in double precision, to keep UTM coordinates exact."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.files import atomic_write, open_to_read
from ..errors import ShiftError
from ..export.ply import position_type, write_mesh
from ..poses import Floats
from ..recordings.formats.clouds import MAX_POINTS, Cloud, read_whole
from ..recordings.formats.pcd import read_pcd
from ..recordings.formats.ply import read_ply
from .references import MeshReference, Reference

SUFFIXES = (".ply", ".pcd", ".npy")
_FACE_LISTS = ("vertex_indices", "vertex_index")
_MAX_FACES = 2 * MAX_POINTS  # as in a closed mesh
_MAX_COORDINATE = 1e12  # metres; some programs mark a missing point with the largest float


def read_reference(path: Path, spacing: float) -> Reference:
    """Reads a cloud or a mesh from a .ply, .pcd or .npy file, leaving out non-finite points.

    A PLY file with faces is a mesh, and is sampled every `spacing` metres.
    """
    suffix = path.suffix.lower()
    points = _read_npy(path) if suffix == ".npy" else _positions((read_pcd if suffix == ".pcd" else read_ply)(path))
    usable = np.abs(points).max(axis=1) < _MAX_COORDINATE
    triangles = _read_triangles(path, len(points)) if suffix == ".ply" else np.empty((0, 3), np.intp)
    if not usable.any():
        raise ShiftError(f"{path} has no points", "bad_reference")
    if not len(triangles):
        return Reference(points[usable])
    if not spacing:
        raise ShiftError(f"{path} is a mesh, so --thin is the spacing of its samples, and must be above 0")
    return MeshReference(points[triangles[usable[triangles].all(axis=1)]], spacing)


def write_reference(path: Path, points: Floats) -> None:
    """Writes N x 3 points as a .ply, .pcd or .npy file, according to the suffix."""
    suffix = path.suffix.lower()
    if suffix == ".ply":
        write_mesh(path, points, np.empty((0, 3), np.uint32))
        return
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, points)
        else:
            from pypcd4.pypcd4 import PointCloud

            PointCloud.from_points(points, ("x", "y", "z"), (position_type(points).type,) * 3).save(file)


def _positions(cloud: Cloud) -> Floats:
    assert cloud.records is not None
    return np.column_stack([cloud.records[axis] for axis in "xyz"]).astype(np.float64)


def _read_npy(path: Path) -> Floats:
    with open_to_read(path):
        try:
            array = np.lib.format.open_memmap(path, "r")  # a false size in the header allocates no memory
        except Exception as error:  # NumPy parses the header as Python, which can raise almost anything
            raise ShiftError(f"{path} is cut short, or is not a .npy array of numbers", "bad_file") from error
    if array.ndim != 2 or array.shape[1] < 3 or array.dtype.kind not in "fiu":
        raise ShiftError(f"{path} must hold N x 3 numbers, not {array.shape} of {array.dtype}", "bad_reference")
    if array.shape[1] > max(array.shape[0], 16):
        raise ShiftError(f"{path} must hold a point in each row, not {array.shape}: transpose it", "bad_reference")
    if len(array) > MAX_POINTS:
        raise ShiftError(f"{path} has {len(array):,} points; the limit is {MAX_POINTS:,}", "too_large")
    return np.array(array[:, :3], np.float64)


def _read_triangles(path: Path, vertex_count: int) -> NDArray[np.intp]:
    """The file's faces, with each polygon split into a triangle fan."""
    data = read_whole(path).removeprefix(b"\xef\xbb\xbf")
    counts = dict(re.findall(rb"(?m)^[^\S\n]*element\s+(\S+)\s+(\d+)", data[: data.index(b"\nend_header")]))
    if not int(counts.get(b"face", 0)):
        return np.empty((0, 3), np.intp)
    if sum(map(int, counts.values())) > len(data):  # plyfile would allocate memory for them
        raise ShiftError(f"{path} is cut short: it cannot hold all that its header claims", "bad_file")
    if (most := max(map(int, counts.values()))) > _MAX_FACES:
        raise ShiftError(f"{path} claims {most:,} faces or other elements; the limit is {_MAX_FACES:,}", "too_large")
    faces = _read_faces(path, data)
    if faces.ndim == 2:
        sizes, corners = np.full(len(faces), 3), faces.ravel().astype(np.intp)
    else:
        sizes, corners = np.vectorize(len)(faces), np.concatenate(faces).astype(np.intp)
    if len(corners) and not 0 <= corners.min() <= corners.max() < vertex_count:
        raise ShiftError(f"{path} has a face with a vertex that does not exist", "bad_file")
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    last = np.flatnonzero(np.arange(len(corners)) - first >= 2)
    return np.asarray(corners[np.column_stack([first[last], last - 1, last])])


def _read_faces(path: Path, data: bytes) -> NDArray[Any]:
    """N x 3 for a binary file of triangles, which is read at once. Otherwise an array for each face."""
    from plyfile import PlyData, PlyParseError

    try:
        try:
            faces = PlyData.read(path, known_list_len={"face": dict.fromkeys(_FACE_LISTS, 3)})["face"]
        except (PlyParseError, UnicodeDecodeError):
            faces = PlyData.read(io.BytesIO(_repaired(data)))["face"]
        name = next((name for name in _FACE_LISTS if name in faces), None)
        if name is None or not (faces[name].dtype == object or faces[name].ndim == 2):
            raise ValueError(f"they have no list {_FACE_LISTS[0]}")
    except (PlyParseError, ValueError, OverflowError, LookupError) as error:
        raise ShiftError(f"the faces of {path} cannot be read: {error}", "bad_file") from error
    return np.asarray(faces[name])


def _repaired(data: bytes) -> bytes:
    """Removes what plyfile rejects but editors leave: comments, extra spaces, mixed line ends and blank lines."""
    header, body = re.split(rb"\nend_header[ \t]*\r?\n", data, maxsplit=1)
    lines = [b" ".join(words) for words in map(bytes.split, header.splitlines()) if words and words[0] != b"comment"]
    if b"format ascii 1.0" in lines:
        body = re.sub(rb"(?<!\s)\s*\n", b"\n", body).lstrip()
    return b"\n".join([*lines, b"end_header", body])
