"""The results of map queries. They need only NumPy, so they also work without the C core."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._util.inputs import Unknown, as_corner, as_points
from ._util.limits import MAX_GRID_CELLS, WORLD_REACH_VOXELS
from .errors import ShiftError
from .poses import Floats

_FAR_VOXELS = 1e12  # beyond any map, and its distance still fits a float32


@dataclass(frozen=True, eq=False)
class Answer:
    """The result of a distance query at N points.

    With unknown="blocked", the distance is to the nearest surface or unobserved space, and every finite point has a
    distance and a gradient. `known` is the same either way.

    Attributes:
        distance: N signed distances to the nearest observed surface, in metres. NaN where unknown.
        gradient: N x 3 gradients of the distance, which point away from the surface. Zero where unknown.
        known: N flags, true where the map has a distance for the point.
    """

    distance: NDArray[np.float32]
    gradient: NDArray[np.float32]
    known: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class PathResult:
    """The result of a path check. It is true in an `if` only when the path is clear.

    Attributes:
        clear: True if no part of the path is blocked.
        min_distance: The minimum distance from the whole path to an observed surface, in metres.
        first_blocked: The first blocked position on the path, in the world frame. None if the path is clear.
    """

    clear: bool
    min_distance: float
    first_blocked: NDArray[np.float64] | None

    def __bool__(self) -> bool:
        """Returns `clear`, so that `if mapper.check_path(...)` does not accept a blocked path."""
        return self.clear


@dataclass(frozen=True, eq=False)
class Grid:
    """A dense copy of the ESDF in a box. It does not change when the map does.

    Attributes:
        origin: The world position of the centre of cell (0, 0, 0), in metres.
        voxel_size: The side of a cell, in metres.
        distance: Signed distances in metres, indexed [x, y, z]. NaN where unknown, unless `unknown` is "blocked".
        known: With unknown="blocked", flags for the cells that the map has observed. Otherwise None.
    """

    origin: NDArray[np.float64]
    voxel_size: float
    distance: NDArray[np.float32]
    known: NDArray[np.bool_] | None = field(default=None, kw_only=True)

    @property
    def unknown(self) -> Unknown:
        """How the distances treat unobserved space: as "free" or as "blocked"."""
        return "free" if self.known is None else "blocked"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along x, y and z."""
        return tuple(self.distance.shape)

    def query(self, points: ArrayLike) -> Answer:
        """Returns the ESDF's distance and gradient at each point, by trilinear interpolation.

        Args:
            points: N x 3 world positions in metres, or a single one.

        Returns:
            The distance to the nearest observed surface, its gradient, and whether the point is known. A point is known
            if the eight cells around it are inside the grid and known. With unknown="blocked", all space outside the
            grid counts as unobserved: the distance there is 0 or less, and the gradient points back to the grid.

        Raises:
            ShiftError: `points` is not an N x 3 array of numbers.
        """
        # Count from the world's origin, as the map does, so that both put a point on a border in the same cell.
        origin = _in_voxels(np.asarray(self.origin, np.float64), self.voxel_size)
        first = np.rint(origin)
        off_lattice = np.where(np.abs(origin - first) < 1e-5, 0, origin - first)
        rows = as_points(points)
        position = _in_voxels(rows, self.voxel_size) - off_lattice
        below = np.floor(position)
        inside = ((below >= first) & (below < first + self.shape - 1)).all(axis=1)
        distance = np.full(len(position), np.nan, np.float32)
        gradient = np.zeros((len(position), 3), np.float32)
        cell = (below[inside] - first).astype(np.intp)
        distance[inside], gradient[inside] = self._interpolate(cell, position[inside] - below[inside])
        known = ~np.isnan(distance)
        gradient[~known] = 0
        if self.known is not None:
            known[inside] = _corners(self.known, cell).all(axis=(0, 1, 2))
            if len(outside := np.flatnonzero(~inside & np.isfinite(rows).all(axis=1))):
                distance[outside], gradient[outside] = self._extrapolate(position[outside] - first)
        return Answer(distance, gradient, known)

    def _interpolate(self, cell: NDArray[np.intp], fraction: Floats) -> tuple[Floats, Floats]:
        corners, (x, y, z) = _corners(self.distance, cell).astype(np.float64), fraction.T
        face = _lerp(corners, x)
        edge = _lerp(face, y)
        slopes = [_lerp(_lerp(corners[1] - corners[0], y), z), _lerp(face[1] - face[0], z), edge[1] - edge[0]]
        return _lerp(edge, z), np.stack(slopes, axis=1) / self.voxel_size

    def _extrapolate(self, position: Floats) -> tuple[Floats, Floats]:
        """Falls from the grid's nearest point, where it is at most 0, by a metre per metre."""
        position, last = np.clip(position, -_FAR_VOXELS, _FAR_VOXELS), np.subtract(self.shape, 1)
        nearest = np.clip(position, 0, last)
        cell = np.minimum(nearest, last - 1).astype(np.intp)
        distance, gradient = self._interpolate(cell, nearest - cell)
        back = nearest - position
        length = np.linalg.norm(back, axis=1, keepdims=True)
        along_face = np.where((back == 0) & (distance < 0)[:, None], gradient, 0)
        return np.minimum(distance, 0) - length[:, 0] * self.voxel_size, along_face + back / np.where(length, length, 1)


class Blocks(NamedTuple):
    """The voxels of N blocks. Each array is N x 8 x 8 x 8, indexed [block, z, y, x].

    Attributes:
        tsdf: Truncated signed distances, in metres. NaN where unknown.
        weight: The TSDF's weights. 0 where unknown.
        esdf: Euclidean signed distances, in metres. NaN where unknown.
    """

    tsdf: NDArray[np.float32]
    weight: NDArray[np.float32]
    esdf: NDArray[np.float32]


class MeshPiece(NamedTuple):
    """The mesh of a few blocks. `join_mesh` combines pieces.

    Attributes:
        vertices: V x 3 world positions, in metres.
        vertex_ids: V ids. A vertex that is in several pieces has the same id in each.
        triangles: T x 3 indices into `vertices`.
    """

    vertices: NDArray[np.float64]
    vertex_ids: NDArray[np.uint64]
    triangles: NDArray[np.uint32]


def join_mesh(pieces: Iterable[MeshPiece], voxel_size: float) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
    """Combines mesh pieces into one mesh, and welds the vertices that they share.

    Args:
        pieces: The pieces from `Mapper.mesh_pieces`.
        voxel_size: The map's voxel size, in metres.

    Returns:
        The vertices (V x 3, in order of first appearance) and the triangles (T x 3 vertex indices).
    """
    parts = [MeshPiece(np.empty((0, 3)), np.empty(0, np.uint64), np.empty((0, 3), np.uint32)), *pieces]
    vertices = np.concatenate([part.vertices for part in parts])
    _, first, group = np.unique(np.concatenate([part.vertex_ids for part in parts]), True, True)
    indices, original = np.arange(len(vertices)), first[group]
    # If blocks were evicted between two pieces, an id may have been reused for a vertex elsewhere.
    original = np.where((np.abs(vertices - vertices[original]) <= voxel_size).all(axis=1), original, indices)
    kept = original == indices
    new_index = (np.cumsum(kept) - 1).astype(np.uint32)[original]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts[:-1])])
    return vertices[kept], np.concatenate(
        [new_index[at:][part.triangles] for at, part in zip(starts, parts, strict=True)]
    )


def grid_cells(low: ArrayLike, high: ArrayLike, voxel_size: float) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Returns the first voxel index and the shape of the smallest grid that covers a box.

    Args:
        low: The box's minimum corner, in metres.
        high: The box's maximum corner, in metres.
        voxel_size: The side of a cell, in metres.

    Raises:
        ShiftError: The box is invalid, is too far from the origin, or needs too many cells.
    """
    box = np.stack([as_corner(low, "low"), as_corner(high, "high")])
    if (box[0] > box[1]).any():
        raise ShiftError(f"low, {box[0].tolist()}, must not be above high, {box[1].tolist()}, on any axis")
    first, last = cells = np.floor(_in_voxels(box, voxel_size))
    if np.abs(cells).max() + 2 > WORLD_REACH_VOXELS:
        reach = f"{WORLD_REACH_VOXELS * voxel_size:.4g} m from the origin"
        raise ShiftError(f"the box lies beyond the grid's reach, {reach}", "beyond_reach")
    shape = last - first + 2
    if shape.prod() > MAX_GRID_CELLS:
        raise ShiftError(f"the box needs {shape.prod():,.0f} cells, and the limit is {MAX_GRID_CELLS:,}", "too_large")
    return first.astype(np.int32), shape.astype(np.int32)


def _in_voxels(points: NDArray[np.float64], voxel_size: float) -> NDArray[np.float64]:
    """Converts metres to voxel coordinates, in which voxel i is centred at i. It rounds as the core does."""
    with np.errstate(over="ignore"):
        return points / voxel_size - 0.5


def _corners(values: NDArray[Any], cell: NDArray[np.intp]) -> NDArray[Any]:
    """The values at the eight corners of N cells, as 2 x 2 x 2 x N."""
    dx, dy, dz = np.indices((2, 2, 2))[..., None]
    return np.asarray(values[cell[:, 0] + dx, cell[:, 1] + dy, cell[:, 2] + dz])


def _lerp(pair: NDArray[np.float64], fraction: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(pair[0] + (pair[1] - pair[0]) * fraction)
