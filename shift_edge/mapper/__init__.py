"""Mapper: fuses depth images and scans into a map, and answers distance queries. Only this package calls the C core."""

from __future__ import annotations

import math
import reprlib
import threading
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import mapfile
from .._util.files import PathLike
from .._util.inputs import as_escape, as_frame_change, as_points, as_pose, as_unknown, as_waypoints
from ..answers import Answer, Blocks, Grid, MeshPiece, PathResult, grid_cells, join_mesh
from ..config import Config
from ..errors import ShiftError
from ..poses import transform
from ..sensors import Camera, Lidar, is_finite_number
from ..surfaces import Surfaces
from . import _blocks, _storage
from ._engine import Engine
from ._native import check, ffi, lib, pointer, text

__all__ = ["Mapper"]

_BLOCKS_PER_MESH_PIECE = 32
_MAX_KEYS_TAKEN = 1 << 20


class Mapper:
    """A TSDF and an ESDF in a fixed memory budget.

    Lengths are in metres, and a pose is a 4x4 sensor-to-world matrix. Bad input raises ShiftError and leaves the map
    unchanged. It is thread-safe: calls run one at a time.

    Args:
        config: The settings, from `Config.load`. The default is the preset "rgbd".

    Raises:
        ShiftError: The machine cannot provide `map.memory_mb`, or that budget is too small for the settings.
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
        """Whether the ESDF is updated after every `esdf.every` frames. It starts true, and is not saved.

        Set it to false to update the ESDF only with `update_esdf` or `begin_esdf`.
        """
        return self._engine.auto_refresh

    @auto_refresh.setter
    def auto_refresh(self, wanted: bool) -> None:
        self._engine.auto_refresh = bool(wanted)

    @property
    def parked(self) -> bool:
        """Set this while the vehicle stands still on the ground, and clear it before it moves.

        An obstacle within 2.5 m that then stops giving returns fades in about 16 frames, even with only sky behind it.
        """
        return self._engine.parked

    @parked.setter
    def parked(self, is_parked: bool) -> None:
        self._engine.parked = bool(is_parked)

    @property
    def anchor(self) -> NDArray[np.float64]:
        """The 4x4 matrix from the frame of the map's blocks to the world. It is the identity until `reanchor`."""
        with self._lock:
            return self._engine.anchor()

    # Frames

    def integrate_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike,
        camera: Camera,
        sensor: str | None = None,
        *,
        color: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Fuses a depth image into the map, and updates the ESDF if that is due (`esdf.every`).

        Args:
            depth: H x W depth along the optical axis: uint16 in units of `camera.depth_scale`, or float in metres. 0,
                65535 (uint16), NaN, infinite and negative values mean no return.
            pose: The 4x4 sensor-to-world matrix, in metres.
            camera: The camera's intrinsics.
            sensor: The NAME of the `sensors.NAME.*` settings and extrinsics to use.
            color: H x W x 3 uint8 RGB, registered to the depth. It is used only if `map.color` is true.
            extrinsics: The 4x4 sensor-to-body matrix of this frame, in place of the settings', as for a gimbal.

        Returns:
            The frame's statistics, as from `frame_stats`.

        Raises:
            ShiftError: The input is invalid, or too large for `map.memory_mb`. The map is unchanged.
        """
        with self._lock:
            self._engine.begin_depth(depth, pose, camera, sensor, color, extrinsics, copy=False)
            self._engine.finish()
            return self._engine.frame_stats()

    def integrate_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike,
        lidar: Lidar,
        sensor: str | None = None,
        *,
        times: ArrayLike | None = None,
        end_pose: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Fuses a LiDAR scan into the map, and updates the ESDF if that is due (`esdf.every`).

        Args:
            points: N x 3 points in the sensor's frame, in metres, in any order. Further columns are ignored.
            pose: The 4x4 sensor-to-world matrix, in metres.
            lidar: The size and field of view of the LiDAR's range image.
            sensor: The NAME of the `sensors.NAME.*` settings and extrinsics to use.
            times: To deskew the scan: each point's time, from 0 at `pose` to 1 at `end_pose`.
            end_pose: The sensor's pose at the end of the sweep. It goes with `times`.
            extrinsics: The 4x4 sensor-to-body matrix of this frame, in place of the settings', as for a gimbal.

        Returns:
            The frame's statistics, as from `frame_stats`.

        Raises:
            ShiftError: The input is invalid, or too large for `map.memory_mb`. The map is unchanged.
        """
        with self._lock:
            self._engine.begin_scan(points, pose, lidar, sensor, times, end_pose, extrinsics, copy=False)
            self._engine.finish()
            return self._engine.frame_stats()

    def check_pose(self, pose: ArrayLike) -> None:
        """Raises ShiftError unless `pose` is a finite, rigid 4x4 matrix within the map's coordinate range."""
        matrix = as_pose(pose)
        check(lib.shift_check_pose(pointer("double", matrix)), self.config)
        anchor = self.anchor
        in_grid = (matrix[:3, 3] - anchor[:3, 3]) @ anchor[:3, :3]
        if not np.abs(in_grid).max() <= lib.SHIFT_WORLD_REACH_VOXELS * self.config["map.voxel_size"]:
            check(lib.SHIFT_BEYOND_REACH, self.config)

    def update_esdf(self) -> None:
        """Finishes any pending work and updates the ESDF, so that queries reflect every fused frame."""
        with self._lock:
            self._engine.begin_esdf()
            self._engine.finish()

    def reset(self, at_start: bool = False, *, lost: bool = False) -> None:
        """Empties the map, sets its counters to zero and discards any pending work.

        The space that was known to be clear around the body is assumed free around its next pose, so that a vehicle
        in flight can go on.

        Args:
            at_start: The vehicle stands at a new start instead, with `vehicle.start_radius` clear around it.
            lost: The vehicle has moved by an unknown amount since its last frame, so no space is assumed free.
        """
        with self._lock:
            self._engine.reset(at_start, lost)

    def reanchor(self, new_from_old: ArrayLike) -> None:
        """Keeps the map across a change of the world frame, such as an estimator's reset or a loop closure.

        Afterwards every pose and point, in and out, is in the new frame. No voxel is resampled, so nothing is lost.

        Args:
            new_from_old: The rigid 4x4 matrix that takes a point of the old world frame to the new one.

        Raises:
            ShiftError: The matrix is not rigid, or moves the map beyond its coordinate range. The map is unchanged.
        """
        matrix = as_frame_change(new_from_old)
        with self._lock:
            self._engine.reanchor(matrix)

    # Incremental work

    def begin_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike,
        camera: Camera,
        sensor: str | None = None,
        *,
        color: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> None:
        """Starts fusing a depth image. Call `work` until it returns true to complete the frame.

        It first finishes any pending work. The arguments and errors are those of `integrate_depth`. The arrays are
        copied, so the caller may reuse them at once.
        """
        with self._lock:
            self._engine.begin_depth(depth, pose, camera, sensor, color, extrinsics, copy=True)

    def begin_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike,
        lidar: Lidar,
        sensor: str | None = None,
        *,
        times: ArrayLike | None = None,
        end_pose: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> None:
        """Starts fusing a LiDAR scan. Call `work` until it returns true to complete the frame.

        It first finishes any pending work. The arguments and errors are those of `integrate_scan`. The arrays are
        copied, so the caller may reuse them at once.
        """
        with self._lock:
            self._engine.begin_scan(points, pose, lidar, sensor, times, end_pose, extrinsics, copy=True)

    def begin_esdf(self) -> None:
        """Finishes any pending work and starts an ESDF update. Call `work` until it returns true to complete it."""
        with self._lock:
            self._engine.begin_esdf()

    def work(self, budget_s: float = math.inf) -> bool:
        """Continues the pending work from `begin_depth`, `begin_scan` or `begin_esdf`.

        Args:
            budget_s: About how long to work, in seconds. At least one step is done, even with 0.

        Returns:
            True if no work is pending any more. The map may be queried between calls.
        """
        if not (is_finite_number(budget_s) or budget_s == math.inf):
            raise ShiftError(f"the budget must be a number of seconds, not {reprlib.repr(budget_s)}")
        with self._lock:
            return self._engine.work(float(budget_s))

    # Queries

    def query(self, points: ArrayLike, unknown: Literal["blocked", "free"] = "free") -> Answer:
        """Returns the ESDF's distance and gradient at each point, by trilinear interpolation.

        Args:
            points: N x 3 world positions in metres, or a single one.
            unknown: How to treat unobserved space. With "blocked", a distance is to the nearest surface or unobserved
                space, and is finite everywhere: 0 or less in unobserved space. The vehicle's track counts as observed.

        Returns:
            The distance to the nearest observed surface, its gradient, and whether the point is known.

        Raises:
            ShiftError: An argument is invalid.
        """
        rows, blocked = as_points(points), as_unknown(unknown) == "blocked"
        count = len(rows)
        answer = Answer(np.empty(count, np.float32), np.empty((count, 3), np.float32), np.empty(count, np.bool_))
        outputs = pointer("float", answer.distance), pointer("float", answer.gradient), pointer("uint8_t", answer.known)
        with self._lock:
            query = lib.shift_query_blocked if blocked else lib.shift_query  # neither can fail
            query(self._engine.handle, pointer("double", rows), count, *outputs)
        return answer

    def check_path(
        self,
        waypoints: ArrayLike,
        radius: float,
        unknown: Literal["blocked", "free"] = "blocked",
        *,
        escape: bool = False,
    ) -> PathResult:
        """Checks whether a sphere can move along a path without a collision.

        Args:
            waypoints: N x 3 world positions in metres, joined by straight segments. One is enough.
            radius: The sphere's radius in metres, from 0 to `esdf.max_distance`.
            unknown: How to treat unobserved space. With "blocked", all space that the sphere touches must have been
                observed, or be assumed free because the vehicle flew through it.
            escape: Lets a path start too near to something. It is then clear if its clearance grows until it reaches
                the radius, and stays there.

        Returns:
            A result that is true if the path is clear, with the minimum clearance and the first blocked point.

        Raises:
            ShiftError: An argument is invalid, or the path is too long.
        """
        rows, reach = as_waypoints(waypoints), self.config["esdf.max_distance"]
        unknown = as_unknown(unknown, "bad_path")
        sweep = lib.shift_check_escape if as_escape(escape) else lib.shift_check_path
        if not (is_finite_number(radius) and 0 <= radius <= reach):
            allowed = f"from 0 to esdf.max_distance, {reach:g}"
            raise ShiftError(f"the radius must be {allowed}, not {reprlib.repr(radius)}", "bad_path")
        result = ffi.new("shift_path_result *")
        path = pointer("double", rows), len(rows), float(radius), unknown == "blocked"
        with self._lock:
            check(sweep(self._engine.handle, *path, result), self.config)
        first_blocked = None if result.clear else np.array(list(result.first_blocked))
        return PathResult(bool(result.clear), result.min_distance, first_blocked)

    def grid(self, low: ArrayLike, high: ArrayLike, unknown: Literal["blocked", "free"] = "free") -> Grid:
        """Returns a dense copy of the ESDF that covers an axis-aligned box.

        Args:
            low: The box's minimum corner: x, y and z in the world frame, in metres.
            high: The box's maximum corner.
            unknown: How to treat unobserved space, as in `query`.

        Raises:
            ShiftError: An argument is invalid, or the box needs too many cells.
        """
        voxel_size, unknown = self.config["map.voxel_size"], as_unknown(unknown)
        first, shape = grid_cells(low, high, voxel_size)
        distance = np.empty(tuple(shape), np.float32)
        box, known = (pointer("int32_t", first), pointer("int32_t", shape), pointer("float", distance)), None
        with self._lock:
            check(lib.shift_read_grid(self._engine.handle, *box), self.config)
            if unknown == "blocked":
                known = ~np.isnan(distance)
                check(lib.shift_read_grid_blocked(self._engine.handle, *box), self.config)
        return Grid((first + 0.5) * voxel_size, voxel_size, distance, known=known)

    def sectors(
        self, centre: ArrayLike, heading: float, reach: float, below: float, above: float, count: int = 36
    ) -> NDArray[np.float32]:
        """Returns the horizontal distance to the nearest obstacle in each sector around a point.

        The world must be z-up. The ground does not count as an obstacle.

        Args:
            centre: The world position to measure from, in metres.
            heading: The direction of sector 0, in radians from +x towards +y. The others follow clockwise.
            reach: The maximum distance to search, in metres.
            below: How far below the centre obstacles count, in metres.
            above: How far above the centre obstacles count, in metres.
            count: The number of sectors.

        Returns:
            `count` distances in metres. A sector without an obstacle is infinite if it is observed or assumed free out
            to `reach`, and otherwise NaN.

        Raises:
            ShiftError: An argument is not finite, or is out of range.
        """
        points, max_length = as_points(centre, "centre"), lib.SHIFT_MAX_RANGE_VOXELS * self.config["map.voxel_size"]
        if not (len(points) == 1 and np.isfinite(points).all() and is_finite_number(heading)):
            raise ShiftError("sectors need one finite centre, and a finite heading")
        if not all(is_finite_number(length) and 0 <= length <= max_length for length in (reach, below, above)):
            raise ShiftError(f"reach, below and above must each be from 0 to {max_length:g}")
        if not (is_finite_number(count) and count in range(1, lib.SHIFT_MAX_SECTORS + 1)):
            raise ShiftError(f"count must be from 1 to {lib.SHIFT_MAX_SECTORS}, not {reprlib.repr(count)}")
        inner = max(self.config["vehicle.radius"], self.config["map.voxel_size"])
        request = ffi.new("shift_sectors *", (points[0].tolist(), heading, int(count), reach, inner, below, above))
        distance = np.empty(int(count), np.float32)
        with self._lock:
            check(lib.shift_read_sectors(self._engine.handle, request, pointer("float", distance)), self.config)
        return distance

    def mesh(self) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Extracts the map's surface as a triangle mesh, by marching cubes.

        Returns:
            The vertices (V x 3, world frame, metres) and the triangles (T x 3 vertex indices). Triangles share their
            vertices, and run anticlockwise as seen from free space.
        """
        with self._lock:
            return join_mesh(self.mesh_pieces(), self.config["map.voxel_size"])

    def colors(self, points: ArrayLike) -> NDArray[np.uint8]:
        """Returns the surface colour at N x 3 world points, such as the vertices from `mesh`.

        The result is N x 4 uint8 RGBA. A row is all zeros where no colour is near, or if `map.color` is false.
        """
        rows = as_points(points)
        rgba = np.empty((len(rows), 4), np.uint8)
        with self._lock:
            lib.shift_read_colors(self._engine.handle, pointer("double", rows), len(rows), pointer("uint8_t", rgba))
        return rgba

    def mesh_pieces(self) -> Iterator[MeshPiece]:
        """Yields the mesh a few blocks at a time, for `answers.join_mesh`. Fusion may continue between pieces.

        Raises:
            ShiftError: The map was reset or reanchored before the last piece.
        """
        mesher = _blocks.Mesher()
        with self._lock:
            keys, epoch = _blocks.in_order(_blocks.list_keys(self._engine.handle)), self._engine.epoch
        while len(keys):
            with self._lock:
                _storage.refuse_other_epoch(self._engine, epoch)
                done, piece = mesher.mesh(self._engine.handle, keys[:_BLOCKS_PER_MESH_PIECE])
            keys = keys[done:]
            yield piece

    def arrays(self) -> dict[str, Any]:
        """Returns the map as a dict of NumPy arrays and numbers, all in metres.

        The keys are `voxel_size`, `truncation`, `vertices` (of the mesh), `tsdf_points` and `esdf_points` (the N x 3
        centres of each layer's observed voxels), and `tsdf` and `esdf` (their distances).
        """
        voxel_size = self.config["map.voxel_size"]
        sizes = {"voxel_size": voxel_size, "truncation": voxel_size * self.config["map.truncation_voxels"]}
        with self._lock:
            vertices = {"vertices": self.mesh()[0]}
            return sizes | vertices | _blocks.observed_voxels(self._engine.handle, voxel_size, self.anchor)

    # Inspection

    def block_keys(self) -> NDArray[np.int32]:
        """Returns the sorted N x 3 indices of the blocks in use.

        Block k has voxels 8k to 8k + 7 of each axis of the grid, which `anchor` places in the world.
        """
        with self._lock:
            keys = _blocks.list_keys(self._engine.handle)
            return _blocks.in_order(keys[~_blocks.find_tombstones(self._engine.handle, keys)])

    def read_blocks(self, keys: ArrayLike) -> Blocks:
        """Returns the TSDF, weights and ESDF of N blocks. A block that is not in the map reads as unknown.

        Args:
            keys: N x 3 block indices, as from `block_keys`.

        Raises:
            ShiftError: A key is not three whole numbers within the map's coordinate range.
        """
        rows = _blocks.as_keys(keys)
        with self._lock:
            return _blocks.read(self._engine.handle, rows)

    def take_changed_blocks(self, limit: int = 1024) -> NDArray[np.int32]:
        """Returns the keys of up to `limit` blocks that are new, or may have changed since this call last gave them."""
        if not (isinstance(limit, int) and 0 < limit <= _MAX_KEYS_TAKEN):
            raise ShiftError(f"the limit must be a whole number from 1 to {_MAX_KEYS_TAKEN}, not {reprlib.repr(limit)}")
        keys = np.empty((limit, 3), np.int32)
        with self._lock:
            return keys[: lib.shift_take_changed_blocks(self._engine.handle, pointer("int32_t", keys), limit)]

    def slots(self, keys: ArrayLike) -> NDArray[np.int32]:
        """Returns each of N blocks' place in the pool, which it keeps until it is evicted. -1 if the map lacks it."""
        rows = _blocks.as_keys(keys)
        slots = np.empty(len(rows), np.int32)
        with self._lock:
            lib.shift_find_blocks(self._engine.handle, pointer("int32_t", rows), len(rows), pointer("int32_t", slots))
        return slots

    def obstacles(self, keys: ArrayLike) -> NDArray[np.uint8]:
        """Returns which voxels of N blocks hold an obstacle, as in `Surfaces.occupied`."""
        rows = _blocks.as_keys(keys)
        bits = np.empty((len(rows), lib.SHIFT_BLOCK_VOXELS // 8), np.uint8)
        with self._lock:
            lib.shift_read_obstacles(self._engine.handle, pointer("int32_t", rows), len(rows), pointer("uint8_t", bits))
        return bits

    def surfaces(self, keys: ArrayLike) -> Surfaces:
        """Returns the mesh, the colours and the obstacles of each of N blocks. One that the map lacks is empty."""
        rows = _blocks.as_keys(keys)
        with self._lock:
            counts, vertices, triangles = self._mesher.mesh_apart(self._engine.handle, rows)
            colors = self.colors(vertices) if self.config["map.color"] else None
            place = self.config["map.voxel_size"], self.anchor
            return Surfaces(rows, counts, vertices, triangles, colors, self.obstacles(rows), *place)

    @cached_property
    def _mesher(self) -> _blocks.Mesher:
        return _blocks.Mesher()

    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """Returns the minimum and maximum world corners of all blocks in use, in metres. None if the map is empty."""
        with self._lock:
            keys, anchor = self.block_keys(), self.anchor
        if not len(keys):
            return None
        side = lib.SHIFT_BLOCK_SIDE * self.config["map.voxel_size"]
        corners = np.concatenate([transform(anchor, (keys + corner) * side) for corner in np.ndindex(2, 2, 2)])
        return corners.min(axis=0), corners.max(axis=0)

    def stats(self) -> dict[str, Any]:
        """Returns a dict of the map's memory use and counters.

        It includes `simd` (the vector code in use, or "scalar"), `memory_bytes`, `blocks_used`, `blocks_total`,
        `markers` (tombstones of evicted blocks) and `esdf_stale` (true if the map has changed since the last ESDF
        update). `frames`, `blocks_evicted`, `blocks_refused` and `obstacles_forgotten` count from the last reset.
        """
        with self._lock:
            return self._engine.stats()

    def frame_stats(self) -> dict[str, Any]:
        """Returns a dict of statistics for the last frame.

        `ms` has the milliseconds per stage and their `total`. `labels` has the fractions of `flat`, `edge` and `curved`
        pixels. The counts are `returns`, `segments`, `super_rays`, `rays`, `merged_rays`, `voxels_updated` and
        `voxels_skipped`. `gave_evidence` is false if the sensor was blind: it had no return, not even from beyond its
        range, and saw no open sky.
        """
        with self._lock:
            return self._engine.frame_stats()

    def use_cpu_clock(self) -> None:
        """Makes `frame_stats` report the calling thread's CPU time, which other programs hardly affect."""
        with self._lock:
            lib.use_cpu_clock(self._engine.handle)

    def labels(self) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
        """Returns the last frame's classification as two H x W images: labels and segments.

        A label is 0 (none), 1 (flat), 2 (edge) or 3 (curved). A segment is a plane's index, or -1 if not flat.
        """
        width, height = ffi.new("int32_t *"), ffi.new("int32_t *")
        with self._lock:
            lib.shift_read_labels(self._engine.handle, width, height, ffi.NULL, ffi.NULL)
            labels, segments = np.empty((height[0], width[0]), np.uint8), np.empty((height[0], width[0]), np.int32)
            outputs = pointer("uint8_t", labels), pointer("int32_t", segments)
            lib.shift_read_labels(self._engine.handle, width, height, *outputs)
        return labels, segments

    def check_invariants(self) -> None:
        """Finishes any pending work and checks every voxel. Raises AssertionError if the map is inconsistent."""
        with self._lock:
            self._engine.finish()
            broken = lib.shift_check_invariants(self._engine.handle)
        if broken != ffi.NULL:
            raise AssertionError(f"the map is broken: {text(broken)}")

    # Files

    def save(self, path: PathLike, extra: Mapping[str, Any] | None = None) -> None:
        """Finishes any pending work, and writes the map and its settings to a .shiftmap file, atomically.

        Args:
            path: The file to create or replace.
            extra: JSON-compatible data to store with the map. `mapfile.read_header` returns it.

        Raises:
            ShiftError: The file cannot be written, or `extra` is invalid. An existing file is unchanged.
        """
        with self._lock:
            self._engine.finish()
            mapfile.write(path, self.save_chunks(extra))

    def save_chunks(self, extra: Mapping[str, Any] | None = None) -> Iterator[mapfile.Chunk]:
        """Yields the map a few blocks at a time, for `mapfile.write`. `extra` is stored as in `save`.

        Fusion may continue between chunks. The file is then marked as not exact, and loading recomputes its ESDF.

        Raises:
            ShiftError: The map was reset or reanchored before the last chunk, or `extra` is invalid.
        """
        return _storage.save_chunks(self._engine, self._lock, extra)

    @classmethod
    def load(cls, path: PathLike, config: Config | None = None) -> Mapper:
        """Loads a saved map, with its settings and counters.

        Args:
            path: A .shiftmap file.
            config: Settings to use instead of the saved ones. The voxel size, truncation and `esdf.max_distance` must
                be the same, and `map.memory_mb` must be large enough for the map.

        Raises:
            ShiftError: The file is unreadable, corrupt or in a newer format, or `config` does not fit it.
        """
        with mapfile.open_map(path) as reader:
            wanted = _storage.config_to_load(reader.header, config)
            try:
                return cls(wanted)._import_file(reader)
            except ShiftError as error:
                if config is not None or error.code != "budget_too_small":
                    raise
            # Another release may fit fewer blocks into the same budget, and a full map must still open.
            return cls(wanted.replace({"map.memory_mb": wanted["map.memory_mb"] * 5 // 4 + 1}))._import_file(reader)

    def _import_file(self, reader: mapfile.Reader) -> Mapper:
        _storage.fill(self._engine, reader)
        return self
