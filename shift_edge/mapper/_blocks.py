"""Reads a map block by block, in an order that does not depend on its history."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.inputs import as_points
from ..answers import Blocks, MeshPiece
from ..errors import ShiftError
from ..poses import Pose, transform
from ._native import Pointer, ffi, lib, pointer

Keys = NDArray[np.int32]

_BATCH_BLOCKS = 256
_FLAGS_BYTE, _HAS_BLOCK = 12, 16  # a record's flags; a tombstone lacks this one
_VOXELS = np.indices((lib.SHIFT_BLOCK_SIDE,) * 3).reshape(3, -1)[::-1].T  # x runs fastest


def list_keys(handle: Pointer) -> Keys:
    """The keys of blocks and tombstones, in the core's order."""
    keys = np.empty((lib.shift_list_blocks(handle, ffi.NULL, 0), 3), np.int32)
    lib.shift_list_blocks(handle, pointer("int32_t", keys), len(keys))
    return keys


def find_tombstones(handle: Pointer, keys: Keys) -> NDArray[np.bool_]:
    """Flags the tombstones among all of the map's keys. They lie at its edge, so the search runs inwards."""
    stats, is_tombstone = ffi.new("shift_stats *"), np.zeros(len(keys), np.bool_)
    lib.shift_get_stats(handle, stats)
    if stats.markers:
        inwards = np.argsort(-np.square(keys - keys.mean(axis=0)).sum(axis=1))
        records, missing = np.empty((32, lib.shift_record_bytes(handle)), np.uint8), stats.markers
        while missing and len(inwards):
            batch, inwards = inwards[: len(records)], inwards[len(records) :]
            lib.shift_export_blocks(handle, pointer("int32_t", keys[batch]), len(batch), pointer("uint8_t", records))
            is_tombstone[batch] = _are_tombstones(records[: len(batch)])
            missing -= np.count_nonzero(is_tombstone[batch])
    return is_tombstone


def _are_tombstones(records: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.asarray(records[:, _FLAGS_BYTE] & _HAS_BLOCK == 0)


def in_order(keys: Keys) -> Keys:
    return keys[np.lexsort(keys.T)]


def read(handle: Pointer, keys: Keys) -> Blocks:
    blocks = Blocks(*np.empty((3, len(keys), *[lib.SHIFT_BLOCK_SIDE] * 3), np.float32))
    lib.shift_read_blocks(handle, pointer("int32_t", keys), len(keys), *(pointer("float", layer) for layer in blocks))
    return blocks


def observed_voxels(handle: Pointer, voxel_size: float, anchor: Pose) -> dict[str, NDArray[Any]]:
    """The world positions and values of known voxels. Two passes, so that only the result takes memory."""
    keys = in_order(list_keys(handle))
    arrays: dict[str, NDArray[Any]] = {}
    for layer in ("tsdf", "esdf"):
        count = sum(np.count_nonzero(~np.isnan(values)) for _, values in _read_layer(handle, keys, layer))
        points, distances, done = np.empty((count, 3)), np.empty(count, np.float32), 0
        for batch, values in _read_layer(handle, keys, layer):
            block, voxel = np.nonzero(~np.isnan(values))
            rows = slice(done, done := done + len(block))
            centres = (batch[block] * float(lib.SHIFT_BLOCK_SIDE) + _VOXELS[voxel] + 0.5) * voxel_size
            points[rows] = transform(anchor, centres)
            distances[rows] = values[block, voxel]
        arrays |= {f"{layer}_points": points, layer: distances}
    return arrays


def _read_layer(handle: Pointer, keys: Keys, layer: str) -> Iterator[tuple[Keys, NDArray[np.float32]]]:
    for start in range(0, len(keys), _BATCH_BLOCKS):
        batch = keys[start : start + _BATCH_BLOCKS]
        values = np.empty((len(batch), lib.SHIFT_BLOCK_VOXELS), np.float32)
        tsdf, esdf = (pointer("float", values) if layer == name else ffi.NULL for name in ("tsdf", "esdf"))
        lib.shift_read_blocks(handle, pointer("int32_t", batch), len(batch), tsdf, ffi.NULL, esdf)
        yield batch, values


class Mesher:
    """Buffers for the surface of a few blocks at a time."""

    def __init__(self) -> None:
        capacity = 8  # worst-case blocks; a typical block needs a twentieth of the worst case
        self._buffers = vertices, ids, triangles = MeshPiece(
            np.empty((capacity * lib.SHIFT_BLOCK_MAX_VERTICES, 3)),
            np.empty(capacity * lib.SHIFT_BLOCK_MAX_VERTICES, np.uint64),
            np.empty((capacity * lib.SHIFT_BLOCK_MAX_TRIANGLES, 3), np.uint32),
        )
        self._pointers = pointer("double", vertices), pointer("uint64_t", ids), pointer("uint32_t", triangles)

    def mesh(self, handle: Pointer, keys: Keys) -> tuple[int, MeshPiece]:
        """Returns how many of the keys were meshed, and their mesh."""
        vertices, ids, triangles = self._buffers
        mesh = ffi.new("shift_mesh *", (*self._pointers, len(vertices), len(triangles)))
        done = lib.shift_mesh_blocks(handle, pointer("int32_t", keys), len(keys), mesh)
        used = mesh.vertex_count
        return done, MeshPiece(vertices[:used].copy(), ids[:used].copy(), triangles[: mesh.triangle_count].copy())

    def mesh_apart(self, handle: Pointer, keys: Keys) -> tuple[NDArray[np.uint16], NDArray[Any], NDArray[np.uint16]]:
        """Returns each block's numbers of vertices and triangles, and those, with indices that start anew in each."""
        vertices, _, triangles = self._buffers
        mesh, first = (
            ffi.new("shift_mesh *", (*self._pointers, len(vertices), len(triangles))),
            pointer("int32_t", keys),
        )
        counts, own_vertices, own_triangles = [], [vertices[:0]], [triangles[:0].astype(np.uint16)]
        for number in range(len(keys)):
            mesh.vertex_count = mesh.triangle_count = 0
            lib.shift_mesh_blocks(handle, first + 3 * number, 1, mesh)
            counts.append((mesh.vertex_count, mesh.triangle_count))
            if mesh.triangle_count:
                own_vertices.append(vertices[: mesh.vertex_count].copy())
                own_triangles.append(triangles[: mesh.triangle_count].astype(np.uint16))
        return np.array(counts, np.uint16).reshape(-1, 2), np.concatenate(own_vertices), np.concatenate(own_triangles)


def as_keys(keys: ArrayLike) -> Keys:
    is_native = isinstance(keys, np.ndarray) and keys.dtype == np.int32 and keys.shape[1:] == (3,)
    rows: NDArray[Any] = np.asarray(keys) if is_native else as_points(keys, "keys")
    is_whole, reach = is_native or np.array_equal(rows, np.rint(rows)), lib.SHIFT_WORLD_REACH_VOXELS
    if not (is_whole and -reach <= rows.min(initial=0) and rows.max(initial=0) <= reach):
        raise ShiftError("a block's key must be three whole numbers within the grid's reach")
    return np.ascontiguousarray(rows, np.int32)


class Exporter:
    """Exports records while the map may change. The final set is exactly the blocks and tombstones of one moment.

    The record of a block that was evicted meanwhile is marked void. Otherwise the file of a full pool would not fit
    into that pool again.
    """

    def __init__(self, handle: Pointer, batch_blocks: int) -> None:
        self._handle = handle
        self._batch_blocks = self._final_batch_limit = batch_blocks
        self._pending = in_order(list_keys(handle))
        self._written = [np.empty((0, 4), np.int32)]  # each record's key, and 1 for a tombstone
        self.void = np.empty(0, np.int64)
        self.count = 0
        self.done = False

    def step(self, changed: bool) -> list[bytes]:
        """The next few records. `changed` tells whether the map has changed since the start."""
        take = self._batch_blocks
        if not len(self._pending):
            if changed:
                self._catch_up()
            self.done = len(self._pending) <= self._final_batch_limit
            if self.done:
                take = len(self._pending)
            self._final_batch_limit *= 2  # so the save ends even if the map changes faster than it is saved
        batch, self._pending = self._pending[:take], self._pending[take:]
        return [
            self._export(batch[start : start + self._batch_blocks])
            for start in range(0, len(batch), self._batch_blocks)
        ]

    def _catch_up(self) -> None:
        written, keys = np.concatenate(self._written), list_keys(self._handle)
        present = np.column_stack([keys, find_tombstones(self._handle, keys)])
        valid = np.delete(np.arange(len(written)), self.void)
        both = np.concatenate([written[valid], present])
        order = np.lexsort(both.T)
        equal = np.flatnonzero((both[order[1:]] == both[order[:-1]]).all(axis=1))
        unmatched = np.delete(order, np.concatenate([equal, equal + 1]))
        self.void = np.concatenate([self.void, valid[unmatched[unmatched < len(valid)]]])
        self._pending = keys[unmatched[unmatched >= len(valid)] - len(valid)]

    def _export(self, keys: Keys) -> bytes:
        buffer = np.empty((len(keys), lib.shift_record_bytes(self._handle)), np.uint8)
        count = lib.shift_export_blocks(self._handle, pointer("int32_t", keys), len(keys), pointer("uint8_t", buffer))
        records = buffer[:count]
        self._written.append(
            np.column_stack([records[:, :_FLAGS_BYTE].copy().view(np.int32), _are_tombstones(records)])
        )
        self.count += count
        return records.tobytes()
