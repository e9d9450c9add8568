"""Queries, paths, grids and meshes in steps of about a millisecond, written straight into their replies."""

import itertools
import math
import struct
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..._util.inputs import as_waypoints
from ..._util.limits import MAX_PATH_VOXELS
from ...answers import MeshPiece, grid_cells, join_mesh
from ...errors import ShiftError
from ...mapper import Mapper
from ...wire import protocol
from ...wire.protocol import Body
from ..tasks import Background, Steps

_POINTS_PER_STEP = 2048
_CELLS_PER_STEP = 65536
_WAYPOINT_COST = 8  # in voxels of length
_WELDING_FACTOR = 4  # the peak of welding a mesh, over the size of its pieces
_FIELD_BYTES = 8192  # room for all of a reply but its arrays, a longest path included


class Reply:
    """A body whose arrays are filled in place. Packing a large one would take three copies, in one long call."""

    def __init__(self, fields: Body | None = None, **arrays: tuple[str, tuple[int, ...]]) -> None:
        self.fields = fields or {}
        sizes = {key: int(dtype[1:]) * math.prod(shape) for key, (dtype, shape) in arrays.items()}
        self._buffer = np.empty(sum(sizes.values()) + _FIELD_BYTES, np.uint8)
        self._end = 3  # after the map's header
        self.arrays: dict[str, NDArray[Any]] = {}
        for key, (dtype, shape) in arrays.items():
            self._append(bytes([0xA0 + len(key)]) + key.encode() + struct.pack(">BI", 0xC6, sizes[key]))
            start, self._end = self._end, self._end + sizes[key]
            self.arrays[key] = self._buffer[start : self._end].view(f"<{dtype}").reshape(shape)

    def finish(self, more: Body) -> memoryview:
        """The whole message."""
        fields = self.fields | more
        for key, value in fields.items():
            self._append(protocol.encode({key: value})[1:])
        self._buffer.data[:3] = struct.pack(">BH", 0xDE, len(self.arrays) + len(fields))
        return self._buffer.data[: self._end]

    def _append(self, data: bytes) -> None:
        start, self._end = self._end, self._end + len(data)
        self._buffer.data[start : self._end] = data


def query(mapper: Mapper, points: NDArray[Any]) -> Steps[Reply]:
    count = len(points)
    reply = Reply(distance=("f4", (count,)), gradient=("f4", (count, 3)), known=("u1", (count,)))
    for start in range(0, count, _POINTS_PER_STEP):
        some = slice(start, start + _POINTS_PER_STEP)
        answer = mapper.query(points[some])
        for key, array in reply.arrays.items():
            array[some] = getattr(answer, key)
        yield None
    return reply


def check_path(
    mapper: Mapper, waypoints: NDArray[Any], radius: float, unknown: Literal["blocked", "free"]
) -> Steps[Reply]:
    """Refuses a bad path now, and checks a good one a stretch at a time."""
    voxel_size, reach = mapper.config["map.voxel_size"], mapper.config["esdf.max_distance"]
    rows = as_waypoints(waypoints)
    if protocol.MAX_RADIUS_VOXELS * voxel_size < radius <= reach:
        raise ShiftError(f"the radius is over the limit of {protocol.MAX_RADIUS_VOXELS} voxels", "too_large")
    lengths = np.linalg.norm(np.diff(rows, axis=0), axis=1) / voxel_size
    if not lengths.sum() <= MAX_PATH_VOXELS:
        raise ShiftError(f"the path is longer than the limit of {MAX_PATH_VOXELS:,} voxels", "bad_path")
    costs = np.concatenate([[0], np.cumsum(lengths + _WAYPOINT_COST)])
    cost_a_step = min(128, max(16, 128 * (20 * voxel_size / reach) ** 2))  # a stretch costs as the area searched

    def place(cost: float) -> NDArray[np.float64]:
        after = int(np.searchsorted(costs, cost, "right"))
        if after == len(rows):
            return np.asarray(rows[-1])
        share = (cost - costs[after - 1]) / (costs[after] - costs[after - 1])
        return np.asarray(rows[after - 1] + (rows[after] - rows[after - 1]) * share)

    def steps() -> Steps[Reply]:
        least, blocked = math.inf, None
        for step in range(max(1, math.ceil(costs[-1] / cost_a_step))):
            start, end = step * cost_a_step, (step + 1) * cost_a_step
            between = rows[np.searchsorted(costs, start, "right") : np.searchsorted(costs[:-1], end)]
            stretch = np.vstack([place(start), between, place(end)])
            result = mapper.check_path(stretch, radius, unknown if blocked is None else "free")
            least = min(least, result.min_distance)
            if blocked is None and result.first_blocked is not None:
                blocked = result.first_blocked.tolist()
            yield None
        return Reply({"clear": blocked is None, "min_distance": least, "first_blocked": blocked})

    return steps()


def grid_box(low: NDArray[Any], high: NDArray[Any], voxel_size: float) -> tuple[NDArray[Any], tuple[int, ...]]:
    """The first voxel and the shape of a grid that the service is willing to send."""
    cells = np.prod(np.maximum((high - low) / voxel_size, 0) + 1)  # at least
    if not protocol.MAX_GRID_CELLS < cells < math.inf:
        first, shape = grid_cells(low, high, voxel_size)
        if (cells := math.prod(shape.tolist())) <= protocol.MAX_GRID_CELLS:
            return first, tuple(shape.tolist())
    raise ShiftError(f"the box needs {cells:.3g} cells, and the limit is {protocol.MAX_GRID_CELLS:,}", "too_large")


def grid(mapper: Mapper, first: NDArray[Any], shape: tuple[int, ...]) -> Steps[Reply]:
    voxel_size = mapper.config["map.voxel_size"]
    fields = {"origin": ((first + 0.5) * voxel_size).tolist(), "voxel_size": voxel_size, "shape": list(shape)}
    reply = Reply(fields, distance=("f4", shape))
    deep = min(shape[2], _CELLS_PER_STEP // 64)
    wide = min(shape[1], _CELLS_PER_STEP // 8 // deep)
    tile = min(shape[0], _CELLS_PER_STEP // deep // wide), wide, deep
    for corner in itertools.product(*(range(0, size, side) for size, side in zip(shape, tile, strict=True))):
        end = np.minimum(np.add(corner, tile), shape)
        start = np.minimum(corner, end - 2)  # a grid is at least two cells thick
        part = mapper.grid((first + start + 1.0) * voxel_size, (first + end - 1.0) * voxel_size)
        reply.arrays["distance"][tuple(map(slice, start, end))] = part.distance
        yield None
    return reply


def mesh(mapper: Mapper, spare_bytes: Callable[[], int]) -> Steps[Reply]:
    pieces: list[MeshPiece] = []
    size = 0
    for piece in mapper.mesh_pieces():
        pieces.append(piece)
        size += sum(array.nbytes for array in piece)
        if size * (_WELDING_FACTOR - 1) > spare_bytes():
            advice = "raise watchdog.max_rss_mb, or save the map and export it"
            raise ShiftError(f"the mesh needs more memory than the service has to spare: {advice}", "too_large")
        yield None
    voxel_size = mapper.config["map.voxel_size"]
    return (yield from Background(lambda: _weld(pieces, voxel_size)).wait())


def _weld(pieces: list[MeshPiece], voxel_size: float) -> Reply:
    vertices, triangles = join_mesh(pieces, voxel_size)
    pieces.clear()
    origin = np.floor(vertices.min(axis=0)) if len(vertices) else np.zeros(3)
    reply = Reply({"origin": origin.tolist()}, vertices=("f4", vertices.shape), triangles=("u4", triangles.shape))
    np.subtract(vertices, origin, out=reply.arrays["vertices"], casting="same_kind")
    reply.arrays["triangles"][:] = triangles
    return reply
