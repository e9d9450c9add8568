"""What a map answers. Plain numpy, so that a program without the core can use it too."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._util.inputs import as_corner, as_points
from ._util.limits import MAX_GRID_CELLS, WORLD_REACH_VOXELS
from .errors import ShiftError


@dataclass(frozen=True, eq=False)
class Answer:
    """For N points: distances (N), gradients (N x 3) and known (N). Where not known: NaN, and a zero gradient."""

    distance: NDArray[np.float32]
    gradient: NDArray[np.float32]
    known: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class PathResult:
    """`min_distance` is to seen surfaces along the whole path. `first_blocked` is None if the path is clear."""

    clear: bool
    min_distance: float
    first_blocked: NDArray[np.float64] | None

    def __bool__(self) -> bool:
        """Otherwise `if mapper.check_path(...)` would pass every path."""
        return self.clear


@dataclass(frozen=True, eq=False)
class Grid:
    """A dense copy of the field. `distance[x, y, z]` is NaN where unknown; `origin` is the centre of cell 0, 0, 0."""

    origin: NDArray[np.float64]
    voxel_size: float
    distance: NDArray[np.float32]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along x, y and z."""
        return tuple(self.distance.shape)

    def query(self, points: ArrayLike) -> Answer:
        """As `Mapper.query`: a point is known if the eight cells round it are in the grid, and known."""
        # Counting from the world's origin, as the map does, puts a point on a cell's border in the same cell.
        origin = _in_voxels(np.asarray(self.origin, np.float64), self.voxel_size)
        first = np.rint(origin)
        off_lattice = np.where(np.abs(origin - first) < 1e-5, 0, origin - first)
        place = _in_voxels(as_points(points), self.voxel_size) - off_lattice
        below = np.floor(place)
        inside = np.flatnonzero(((below >= first) & (below < first + self.shape - 1)).all(axis=1))
        cell = (below[inside] - first).astype(np.intp)
        x, y, z = (place[inside] - below[inside]).T
        dx, dy, dz = np.indices((2, 2, 2))[..., None]
        corners = self.distance[cell[:, 0] + dx, cell[:, 1] + dy, cell[:, 2] + dz].astype(np.float64)

        face = _blend(corners, x)
        edge = _blend(face, y)
        slopes = [_blend(_blend(corners[1] - corners[0], y), z), _blend(face[1] - face[0], z), edge[1] - edge[0]]

        distance = np.full(len(place), np.nan, np.float32)
        gradient = np.zeros((len(place), 3), np.float32)
        distance[inside] = _blend(edge, z)
        gradient[inside] = np.stack(slopes, axis=1) / self.voxel_size
        known = ~np.isnan(distance)
        gradient[~known] = 0
        return Answer(distance, gradient, known)


class Blocks(NamedTuple):
    """N x 8 x 8 x 8 values, indexed [block, z, y, x]. Where unknown, a distance is NaN and a weight is 0."""

    tsdf: NDArray[np.float32]
    weight: NDArray[np.float32]
    esdf: NDArray[np.float32]


class MeshPiece(NamedTuple):
    """The surface of a few blocks. Pieces give a vertex that they share the same id."""

    vertices: NDArray[np.float64]
    vertex_ids: NDArray[np.uint64]
    triangles: NDArray[np.uint32]


def join_mesh(pieces: Iterable[MeshPiece], voxel_size: float) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
    """The vertices and triangles of all pieces, with shared vertices welded, in the order of first appearance."""
    parts = [MeshPiece(np.empty((0, 3)), np.empty(0, np.uint64), np.empty((0, 3), np.uint32)), *pieces]
    vertices = np.concatenate([part.vertices for part in parts])
    _, first, group = np.unique(np.concatenate([part.vertex_ids for part in parts]), True, True)
    itself, twin = np.arange(len(vertices)), first[group]
    # If blocks were evicted between two pieces, an id may have passed to a vertex elsewhere.
    twin = np.where((np.abs(vertices - vertices[twin]) <= voxel_size).all(axis=1), twin, itself)
    kept = twin == itself
    number = (np.cumsum(kept) - 1).astype(np.uint32)[twin]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts[:-1])])
    return vertices[kept], np.concatenate([number[at:][part.triangles] for at, part in zip(starts, parts, strict=True)])


def grid_cells(low: ArrayLike, high: ArrayLike, voxel_size: float) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The first voxel and the shape of the smallest grid that can answer for every point of a box."""
    box = np.stack([as_corner(low, "low"), as_corner(high, "high")])
    if (box[0] > box[1]).any():
        raise ShiftError(f"low, {box[0].tolist()}, must nowhere be above high, {box[1].tolist()}")
    first, last = cells = np.floor(_in_voxels(box, voxel_size))
    if np.abs(cells).max() + 2 > WORLD_REACH_VOXELS:
        reach = f"{WORLD_REACH_VOXELS * voxel_size:.4g} m from the origin"
        raise ShiftError(f"the box lies beyond the grid's reach, {reach}", "beyond_reach")
    shape = last - first + 2
    if shape.prod() > MAX_GRID_CELLS:
        raise ShiftError(f"the box needs {shape.prod():,.0f} cells, and the limit is {MAX_GRID_CELLS:,}", "too_large")
    return first.astype(np.int32), shape.astype(np.int32)


def _in_voxels(points: NDArray[np.float64], voxel_size: float) -> NDArray[np.float64]:
    """Positions on the scale where voxel i is centred at i, rounded as in the core."""
    with np.errstate(over="ignore"):
        return points / voxel_size - 0.5


def _blend(pair: NDArray[np.float64], share: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(pair[0] + (pair[1] - pair[0]) * share)
