"""Mapper: frames and poses in, distances out. Only this package touches the C core."""

from __future__ import annotations

import math
import reprlib
import threading
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import mapfile
from .._util.files import PathLike
from .._util.inputs import as_points, as_pose, as_waypoints
from ..answers import Answer, Blocks, Grid, MeshPiece, PathResult, grid_cells, join_mesh
from ..config import Config
from ..errors import ShiftError
from ..sensors import Camera, Lidar, is_finite_number
from . import _blocks, _storage
from ._engine import Engine
from ._native import check, ffi, lib, pointer, text

__all__ = ["Mapper"]

_BLOCKS_PER_MESH_PIECE = 32


class Mapper:
    """A TSDF and an ESDF in a fixed budget of memory. Bad input raises ShiftError and leaves the map as it was.

    Any thread may call it; calls take turns.
    """

    def __init__(self, config: Config | None = None) -> None:
        if not isinstance(config, Config | None):
            raise ShiftError(f"Mapper needs a Config, from Config.load(), not {reprlib.repr(config)}", "bad_settings")
        self._engine = Engine(config or Config.load())
        self._lock = threading.RLock()

    @property
    def config(self) -> Config:
        """The settings of this map."""
        return self._engine.config

    @property
    def auto_refresh(self) -> bool:
        """Set it to false to time the refreshes yourself, whatever `esdf.every` says. It is not saved."""
        return self._engine.auto_refresh

    @auto_refresh.setter
    def auto_refresh(self, wanted: bool) -> None:
        self._engine.auto_refresh = bool(wanted)

    # Frames

    def integrate_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike,
        camera: Camera,
        sensor: str | None = None,
        *,
        color: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Fuses an H x W image, uint16 or float in metres, refreshes the field if due, and returns `frame_stats()`.

        `color` is H x W x 3 uint8 RGB, registered to the depth. Only a map with `map.color` uses it.
        """
        with self._lock:
            self._engine.begin_depth(depth, pose, camera, sensor, color, copy=False)
            self._engine.finish()
            return self._engine.frame_stats()

    def integrate_scan(
        self, points: ArrayLike, pose: ArrayLike, lidar: Lidar, sensor: str | None = None
    ) -> dict[str, Any]:
        """The same for N x 3 points in the sensor's frame, in any order. Further columns are ignored."""
        with self._lock:
            self._engine.begin_scan(points, pose, lidar, sensor, copy=False)
            self._engine.finish()
            return self._engine.frame_stats()

    def check_pose(self, pose: ArrayLike) -> None:
        """Raises unless the pose is finite, rigid and within the grid's reach."""
        matrix = as_pose(pose)
        check(lib.shift_check_pose(pointer("double", matrix)), self.config)
        if np.abs(matrix[:3, 3]).max() > lib.SHIFT_WORLD_REACH_VOXELS * self.config["map.voxel_size"]:
            check(lib.SHIFT_BEYOND_REACH, self.config)

    def update_esdf(self) -> None:
        """Brings the field up to date now."""
        with self._lock:
            self._engine.begin_esdf()
            self._engine.finish()

    def reset(self) -> None:
        """Empties the map, zeroes its counts and drops any work in hand."""
        with self._lock:
            self._engine.reset()

    # The same in slices. A begin call finishes any work in hand, checks and copies its input, and returns.

    def begin_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike,
        camera: Camera,
        sensor: str | None = None,
        *,
        color: ArrayLike | None = None,
    ) -> None:
        """Starts `integrate_depth`, for `work` to do."""
        with self._lock:
            self._engine.begin_depth(depth, pose, camera, sensor, color, copy=True)

    def begin_scan(self, points: ArrayLike, pose: ArrayLike, lidar: Lidar, sensor: str | None = None) -> None:
        """Starts `integrate_scan`, for `work` to do."""
        with self._lock:
            self._engine.begin_scan(points, pose, lidar, sensor, copy=True)

    def begin_esdf(self) -> None:
        """Starts `update_esdf`, for `work` to do."""
        with self._lock:
            self._engine.begin_esdf()

    def work(self, budget_s: float = math.inf) -> bool:
        """Works for about this long, and at least a step. Returns true once no work is in hand."""
        if not (is_finite_number(budget_s) or budget_s == math.inf):
            raise ShiftError(f"the budget must be a number of seconds, not {reprlib.repr(budget_s)}")
        with self._lock:
            return self._engine.work(float(budget_s))

    # Answers

    def query(self, points: ArrayLike) -> Answer:
        """The trilinear distance and gradient at N x 3 points, or at one."""
        rows = as_points(points)
        count = len(rows)
        answer = Answer(np.empty(count, np.float32), np.empty((count, 3), np.float32), np.empty(count, np.bool_))
        into = pointer("float", answer.distance), pointer("float", answer.gradient), pointer("uint8_t", answer.known)
        with self._lock:
            lib.shift_query(self._engine.handle, pointer("double", rows), count, *into)
        return answer

    def check_path(
        self, waypoints: ArrayLike, radius: float, unknown: Literal["blocked", "free"] = "blocked"
    ) -> PathResult:
        """Sweeps a ball along straight stretches. With `unknown="blocked"`, all that it touches must have been seen."""
        rows, reach = as_waypoints(waypoints), self.config["esdf.max_distance"]
        if not (isinstance(unknown, str) and unknown in ("blocked", "free")):
            raise ShiftError(f'unknown must be "blocked" or "free", not {reprlib.repr(unknown)}', "bad_path")
        if not (is_finite_number(radius) and 0 <= radius <= reach):
            allowed = f"from 0 to esdf.max_distance, {reach:g}"
            raise ShiftError(f"the radius must be {allowed}, not {reprlib.repr(radius)}", "bad_path")
        result = ffi.new("shift_path_result *")
        path = pointer("double", rows), len(rows), float(radius), unknown == "blocked"
        with self._lock:
            check(lib.shift_check_path(self._engine.handle, *path, result), self.config)
        first_blocked = None if result.clear else np.array(list(result.first_blocked))
        return PathResult(bool(result.clear), result.min_distance, first_blocked)

    def grid(self, low: ArrayLike, high: ArrayLike) -> Grid:
        """A dense copy of the field that can answer for every point of this box."""
        voxel_size = self.config["map.voxel_size"]
        first, shape = grid_cells(low, high, voxel_size)
        distance = np.empty(tuple(shape), np.float32)
        box = pointer("int32_t", first), pointer("int32_t", shape)
        with self._lock:
            check(lib.shift_read_grid(self._engine.handle, *box, pointer("float", distance)), self.config)
        return Grid((first + 0.5) * voxel_size, voxel_size, distance)

    def sectors(
        self, centre: ArrayLike, heading: float, reach: float, below: float, above: float, count: int = 36
    ) -> NDArray[np.float32]:
        """The level distance to the nearest obstacle in each sector, clockwise from `heading`, with z up.

        The ground is no obstacle. A sector with none is infinite if it was seen out to `reach`, and otherwise NaN.
        """
        points, longest = as_points(centre, "centre"), lib.SHIFT_MAX_RANGE_VOXELS * self.config["map.voxel_size"]
        if not (len(points) == 1 and np.isfinite(points).all() and is_finite_number(heading)):
            raise ShiftError("sectors need one finite centre, and a finite heading")
        if not all(is_finite_number(length) and 0 <= length <= longest for length in (reach, below, above)):
            raise ShiftError(f"reach, below and above must each be from 0 to {longest:g}")
        if not (is_finite_number(count) and count in range(1, lib.SHIFT_MAX_SECTORS + 1)):
            raise ShiftError(f"count must be from 1 to {lib.SHIFT_MAX_SECTORS}, not {reprlib.repr(count)}")
        inner = max(self.config["vehicle.radius"], self.config["map.voxel_size"])
        fan = ffi.new("shift_sectors *", (points[0].tolist(), heading, int(count), reach, inner, below, above))
        distance = np.empty(int(count), np.float32)
        with self._lock:
            check(lib.shift_read_sectors(self._engine.handle, fan, pointer("float", distance)), self.config)
        return distance

    def mesh(self) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Shared vertices, and triangles that run anticlockwise as seen from free space."""
        with self._lock:
            return join_mesh(self.mesh_pieces(), self.config["map.voxel_size"])

    def colors(self, points: ArrayLike) -> NDArray[np.uint8]:
        """N x 4 RGBA of the surface at these points, such as `mesh()`'s vertices. Zeros where no colour is near."""
        rows = as_points(points)
        rgba = np.empty((len(rows), 4), np.uint8)
        with self._lock:
            lib.shift_read_colors(self._engine.handle, pointer("double", rows), len(rows), pointer("uint8_t", rgba))
        return rgba

    def mesh_pieces(self) -> Iterator[MeshPiece]:
        """The mesh a few blocks at a time, for `answers.join_mesh`. Fusion may go on between pieces."""
        mesher = _blocks.Mesher()
        with self._lock:
            keys, resets = _blocks.in_order(_blocks.list_keys(self._engine.handle)), self._engine.resets
        while len(keys):
            with self._lock:
                _storage.refuse_after_reset(self._engine, resets)
                done, piece = mesher.mesh(self._engine.handle, keys[:_BLOCKS_PER_MESH_PIECE])
            keys = keys[done:]
            yield piece

    def arrays(self) -> dict[str, Any]:
        """voxel_size, truncation, vertices, and the observed voxels as tsdf_points, tsdf, esdf_points and esdf."""
        voxel_size = self.config["map.voxel_size"]
        sizes = {"voxel_size": voxel_size, "truncation": voxel_size * self.config["map.truncation_voxels"]}
        with self._lock:
            return sizes | {"vertices": self.mesh()[0]} | _blocks.observed_voxels(self._engine.handle, voxel_size)

    # Looking inside

    def block_keys(self) -> NDArray[np.int32]:
        """The N x 3 indices of the blocks in use, sorted. Block k holds voxels 8k to 8k + 7 of each axis."""
        with self._lock:
            keys = _blocks.list_keys(self._engine.handle)
            return _blocks.in_order(keys[~_blocks.find_markers(self._engine.handle, keys)])

    def read_blocks(self, keys: ArrayLike) -> Blocks:
        """The `tsdf`, `weight` and `esdf` of N blocks, each indexed [block, z, y, x]. An absent block is unknown."""
        rows = as_points(keys, "keys")
        if not (np.all(np.abs(rows) <= lib.SHIFT_WORLD_REACH_VOXELS) and np.array_equal(rows, np.rint(rows))):
            raise ShiftError("a block's key must be three whole numbers within the grid's reach")
        with self._lock:
            return _blocks.read(self._engine.handle, rows.astype(np.int32))

    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """The low and high corners of the box round all blocks in use, or None for an empty map."""
        keys, side = self.block_keys(), lib.SHIFT_BLOCK_SIDE * self.config["map.voxel_size"]
        return (keys.min(axis=0) * side, (keys.max(axis=0) + 1) * side) if len(keys) else None

    def stats(self) -> dict[str, Any]:
        """The code path, the use of memory, and counts since the map was empty."""
        with self._lock:
            return self._engine.stats()

    def frame_stats(self) -> dict[str, Any]:
        """The last frame's `ms` by stage, its `labels` as shares, and its counts."""
        with self._lock:
            return self._engine.frame_stats()

    def use_cpu_clock(self) -> None:
        """From now on `frame_stats()` counts the calling thread's CPU time, which other programs hardly disturb."""
        with self._lock:
            lib.use_cpu_clock(self._engine.handle)

    def labels(self) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
        """The last frame's image of labels (0 none, 1 flat, 2 edge, 3 curved), and of segments (-1 unless flat)."""
        width, height = ffi.new("int32_t *"), ffi.new("int32_t *")
        with self._lock:
            lib.shift_read_labels(self._engine.handle, width, height, ffi.NULL, ffi.NULL)
            labels, segments = np.empty((height[0], width[0]), np.uint8), np.empty((height[0], width[0]), np.int32)
            into = pointer("uint8_t", labels), pointer("int32_t", segments)
            lib.shift_read_labels(self._engine.handle, width, height, *into)
        return labels, segments

    def check_invariants(self) -> None:
        """Finishes any work in hand, visits every voxel, and raises AssertionError if the core has gone wrong."""
        with self._lock:
            self._engine.finish()
            broken = lib.shift_check_invariants(self._engine.handle)
        if broken != ffi.NULL:
            raise AssertionError(f"the map is broken: {text(broken)}")

    # Files

    def save(self, path: PathLike, extra: Mapping[str, Any] | None = None) -> None:
        """Finishes any work in hand, and writes the map atomically. `mapfile.read_header` gives `extra` back."""
        with self._lock:
            self._engine.finish()
            mapfile.write(path, self.save_chunks(extra))

    def save_chunks(self, extra: Mapping[str, Any] | None = None) -> Iterator[mapfile.Chunk]:
        """The map a few blocks at a time, for `mapfile.write`. If fusion goes on between them, the file is inexact."""
        return _storage.save_chunks(self._engine, self._lock, extra)

    @classmethod
    def load(cls, path: PathLike, config: Config | None = None) -> Mapper:
        """The saved map, with its settings and counts.

        Another `config` must have the same voxel size, truncation and `esdf.max_distance`, and room for the map.
        """
        with mapfile.open_map(path) as reader:
            wanted = _storage.config_to_load(reader.header, config)
            try:
                return cls(wanted)._filled(reader)
            except ShiftError as error:
                if config is not None or error.code != "budget_too_small":
                    raise
            # Another release may fit fewer blocks into the same budget, and a full map must still open.
            return cls(wanted.replace({"map.memory_mb": wanted["map.memory_mb"] * 5 // 4 + 1}))._filled(reader)

    def _filled(self, reader: mapfile.Reader) -> Mapper:
        _storage.fill(self._engine, reader)
        return self
