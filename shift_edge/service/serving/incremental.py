"""Computes queries, path checks, grids and meshes in steps of about a millisecond, directly into their replies."""

import itertools
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.inputs import Unknown, as_waypoints
from ..._util.limits import MAX_PATH_VOXELS
from ...answers import MeshPiece, grid_cells, join_mesh
from ...errors import ShiftError
from ...mapper import Mapper
from ...wire import protocol
from ...wire.protocol import Body
from ..messages import precise
from ..tasks import BackgroundTask, Task

_POINTS_PER_STEP = {"free": 2048, "blocked": 128}
_CELLS_PER_STEP = 65536
_COMPUTED_TILE = (24, 24, 24)  # for cells that are computed or interpolated, and not just copied
_WAYPOINT_COST = 8  # in voxels of length
_MAX_ESCAPE_COST = 2048
_WELDING_FACTOR = 4  # peak memory while welding a mesh, divided by the size of its pieces
_FIELD_BYTES = 8192  # space for a reply's other fields, including the longest file path


class Reply:
    """A msgpack body whose arrays are filled in place. Packing a large one would block for three copies."""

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
        """Adds the remaining fields, and returns the encoded message."""
        fields = self.fields | more
        for key, value in fields.items():
            self._append(protocol.encode({key: value})[1:])
        self._buffer.data[:3] = struct.pack(">BH", 0xDE, len(self.arrays) + len(fields))
        return self._buffer.data[: self._end]

    def _append(self, data: bytes) -> None:
        start, self._end = self._end, self._end + len(data)
        self._buffer.data[start : self._end] = data


def query(mapper: Mapper, points: NDArray[Any], unknown: Unknown) -> Task[Reply]:
    count, step = len(points), _POINTS_PER_STEP[unknown]
    reply = Reply({"unknown": unknown}, distance=("f4", (count,)), gradient=("f4", (count, 3)), known=("u1", (count,)))
    for start in range(0, count, step):
        batch = slice(start, start + step)
        answer = mapper.query(precise(points[batch], mapper.config["map.voxel_size"]), unknown)
        for key, array in reply.arrays.items():
            array[batch] = getattr(answer, key)
        yield None
    return reply


def check_path(mapper: Mapper, waypoints: NDArray[Any], radius: float, unknown: Unknown, escape: bool) -> Task[Reply]:
    """Validates a path at once, and returns a task that checks it segment by segment."""
    voxel_size, reach = mapper.config["map.voxel_size"], mapper.config["esdf.max_distance"]
    rows = as_waypoints(waypoints)
    if protocol.MAX_RADIUS_VOXELS * voxel_size < radius <= reach:
        raise ShiftError(f"the radius is over the limit of {protocol.MAX_RADIUS_VOXELS} voxels", "too_large")
    lengths = np.linalg.norm(np.diff(rows, axis=0), axis=1) / voxel_size
    if not lengths.sum() <= MAX_PATH_VOXELS:
        raise ShiftError(f"the path is longer than the limit of {MAX_PATH_VOXELS:,} voxels", "bad_path")
    costs = np.concatenate([[0], np.cumsum(lengths + _WAYPOINT_COST)])
    cost_per_step = min(128, max(16, 128 * (20 * voxel_size / reach) ** 2))  # cost grows with the area searched

    def point_at(cost: float) -> NDArray[np.float64]:
        after = int(np.searchsorted(costs, cost, "right"))
        if after == len(rows):
            return np.asarray(rows[-1])
        fraction = (cost - costs[after - 1]) / (costs[after] - costs[after - 1])
        return np.asarray(rows[after - 1] + (rows[after] - rows[after - 1]) * fraction)

    def task() -> Task[Reply]:
        min_distance, blocked, start = math.inf, None, 0.0
        for step in range(max(1, math.ceil(costs[-1] / cost_per_step))):
            end, escaping = (step + 1) * cost_per_step, escape and start == 0
            # An escape cannot be checked in parts, so the first segment grows until it ends in the clear.
            may_grow = escaping and end < min(costs[-1], _MAX_ESCAPE_COST)
            if not may_grow or mapper.check_path(point_at(end), radius, unknown):
                between = rows[np.searchsorted(costs, start, "right") : np.searchsorted(costs[:-1], end)]
                segment, start = np.vstack([point_at(start), between, point_at(end)]), end
                result = mapper.check_path(segment, radius, unknown if blocked is None else "free", escape=escaping)
                min_distance = min(min_distance, result.min_distance)
                if blocked is None and result.first_blocked is not None:
                    blocked = result.first_blocked.tolist()
            yield None
        return Reply(
            {"clear": blocked is None, "min_distance": min_distance, "first_blocked": blocked, "escape": escape}
        )

    return task()


def grid_box(low: NDArray[Any], high: NDArray[Any], voxel_size: float) -> tuple[NDArray[Any], tuple[int, ...]]:
    """Returns the first voxel index and the shape of a grid, or raises ShiftError if it is too large to send."""
    cells = np.prod(np.maximum((high - low) / voxel_size, 0) + 1)  # a lower bound
    if not protocol.MAX_GRID_CELLS < cells < math.inf:
        first, shape = grid_cells(low, high, voxel_size)
        if (cells := math.prod(shape.tolist())) <= protocol.MAX_GRID_CELLS:
            return first, tuple(shape.tolist())
    raise ShiftError(f"the box needs {cells:.3g} cells, and the limit is {protocol.MAX_GRID_CELLS:,}", "too_large")


def grid(mapper: Mapper, first: NDArray[Any], shape: tuple[int, ...], unknown: Unknown) -> Task[Reply]:
    voxel_size = mapper.config["map.voxel_size"]
    fields = {"origin": ((first + 0.5) * voxel_size).tolist(), "voxel_size": voxel_size, "shape": list(shape)}
    known = {"known": ("u1", shape)} if unknown == "blocked" else {}
    reply = Reply(fields | {"unknown": unknown}, distance=("f4", shape), **known)
    tile = _COMPUTED_TILE if unknown == "blocked" or (mapper.anchor != np.eye(4)).any() else _copied_tile(shape)
    for corner in itertools.product(*(range(0, size, side) for size, side in zip(shape, tile, strict=True))):
        end = np.minimum(np.add(corner, tile), shape)
        start = np.minimum(corner, end - 2)  # a grid is at least two cells thick
        part = mapper.grid((first + start + 1.0) * voxel_size, (first + end - 1.0) * voxel_size, unknown)
        for key, array in reply.arrays.items():
            array[tuple(map(slice, start, end))] = getattr(part, key)
        yield None
    return reply


def _copied_tile(shape: tuple[int, ...]) -> tuple[int, int, int]:
    size_z = min(shape[2], _CELLS_PER_STEP // 64)
    size_y = min(shape[1], _CELLS_PER_STEP // 8 // size_z)
    return min(shape[0], _CELLS_PER_STEP // size_z // size_y), size_y, size_z


def sectors(
    mapper: Mapper, centre: NDArray[Any], heading: float, reach: float, below: float, above: float, count: int
) -> Task[Reply]:
    """It is one step, so its size is limited to about that of the autopilot's sectors."""
    voxel_size = mapper.config["map.voxel_size"]
    max_reach, max_band = mapper.config["map.max_range"], protocol.MAX_BAND_VOXELS * voxel_size
    if reach > max_reach or below + above > max_band:
        limits = f"map.max_range, {max_reach:g} m, and below and above together to {max_band:g} m"
        raise ShiftError(f"the reach of sectors is limited to {limits}", "too_large")
    yield None
    return Reply({"distance": mapper.sectors(centre, heading, reach, below, above, count).tobytes()})


def mesh(mapper: Mapper, spare_bytes: Callable[[], int]) -> Task[Reply]:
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
    return (yield from BackgroundTask(lambda: _weld(pieces, voxel_size)).wait())


def _weld(pieces: list[MeshPiece], voxel_size: float) -> Reply:
    vertices, triangles = join_mesh(pieces, voxel_size)
    pieces.clear()
    origin = np.floor(vertices.min(axis=0)) if len(vertices) else np.zeros(3)
    reply = Reply({"origin": origin.tolist()}, vertices=("f4", vertices.shape), triangles=("u4", triangles.shape))
    np.subtract(vertices, origin, out=reply.arrays["vertices"], casting="same_kind")
    reply.arrays["triangles"][:] = triangles
    return reply
