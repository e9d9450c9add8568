"""References as PLY, PCD and .npy files, in double precision, to keep UTM coordinates exact."""

from pathlib import Path

import numpy as np

from .._util.files import atomic_write
from ..errors import ShiftError
from ..export.pcd import write_points
from ..export.ply import write_mesh
from ..poses import Floats
from ..recordings.formats.clouds import MAX_POINTS, Cloud
from ..recordings.formats.npy import map_npy
from ..recordings.formats.pcd import read_pcd
from ..recordings.formats.ply import read_ply_mesh
from .references import MeshReference, Reference

SUFFIXES = (".ply", ".pcd", ".npy")
_MAX_FACES = 2 * MAX_POINTS  # as in a closed mesh
_MAX_COORDINATE = 1e12  # metres; some programs mark a missing point with the largest float


def read_reference(path: Path, spacing: float) -> Reference:
    """Reads a cloud or a mesh from a .ply, .pcd or .npy file, leaving out non-finite points.

    A PLY file with faces is a mesh, and is sampled every `spacing` metres.
    """
    suffix, triangles = path.suffix.lower(), np.empty((0, 3), np.intp)
    if suffix == ".npy":
        points = _read_npy(path)
    elif suffix == ".pcd":
        points = _positions(read_pcd(path))
    else:
        vertices, triangles = read_ply_mesh(path, _MAX_FACES)
        points = _positions(vertices)
    usable = np.abs(points).max(axis=1) < _MAX_COORDINATE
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
    elif suffix == ".pcd":
        write_points(path, points)
    else:
        with atomic_write(path) as file:
            np.save(file, points)


def _positions(cloud: Cloud) -> Floats:
    assert cloud.records is not None
    return np.column_stack([cloud.records[axis] for axis in "xyz"]).astype(np.float64)


def _read_npy(path: Path) -> Floats:
    array = map_npy(path)
    if array.ndim != 2 or array.shape[1] < 3 or array.dtype.kind not in "fiu":
        raise ShiftError(f"{path} must hold N x 3 numbers, not {array.shape} of {array.dtype}", "bad_reference")
    if array.shape[1] > max(array.shape[0], 16):
        raise ShiftError(f"{path} must hold a point in each row, not {array.shape}: transpose it", "bad_reference")
    if len(array) > MAX_POINTS:
        raise ShiftError(f"{path} has {len(array):,} points; the limit is {MAX_POINTS:,}", "too_large")
    return np.array(array[:, :3], np.float64)
