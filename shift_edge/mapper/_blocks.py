"""Reads a map block by block, in an order that does not depend on its history."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..answers import Blocks, MeshPiece
from ._native import Pointer, ffi, lib, pointer

Keys = NDArray[np.int32]

_BLOCKS_AT_ONCE = 256
_FLAGS_BYTE, _HAS_BLOCK = 12, 16  # in a record; a marker's lacks this flag
_VOXELS = np.indices((lib.SHIFT_BLOCK_SIDE,) * 3).reshape(3, -1)[::-1].T  # x runs fastest


def list_keys(handle: Pointer) -> Keys:
    """The keys of blocks and markers, in the core's order."""
    keys = np.empty((lib.shift_list_blocks(handle, ffi.NULL, 0), 3), np.int32)
    lib.shift_list_blocks(handle, pointer("int32_t", keys), len(keys))
    return keys


def find_markers(handle: Pointer, keys: Keys) -> NDArray[np.bool_]:
    """Which of all the map's keys are markers. They lie at its rim, so the search goes inwards and ends early."""
    stats, is_marker = ffi.new("shift_stats *"), np.zeros(len(keys), np.bool_)
    lib.shift_get_stats(handle, stats)
    if stats.markers:
        inwards = np.argsort(-np.square(keys - keys.mean(axis=0)).sum(axis=1))
        records, missing = np.empty((32, lib.shift_record_bytes(handle)), np.uint8), stats.markers
        while missing and len(inwards):
            some, inwards = inwards[: len(records)], inwards[len(records) :]
            lib.shift_export_blocks(handle, pointer("int32_t", keys[some]), len(some), pointer("uint8_t", records))
            is_marker[some] = _are_markers(records[: len(some)])
            missing -= np.count_nonzero(is_marker[some])
    return is_marker


def _are_markers(records: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.asarray(records[:, _FLAGS_BYTE] & _HAS_BLOCK == 0)


def in_order(keys: Keys) -> Keys:
    return keys[np.lexsort(keys.T)]


def read(handle: Pointer, keys: Keys) -> Blocks:
    blocks = Blocks(*np.empty((3, len(keys), *[lib.SHIFT_BLOCK_SIDE] * 3), np.float32))
    lib.shift_read_blocks(handle, pointer("int32_t", keys), len(keys), *(pointer("float", layer) for layer in blocks))
    return blocks


def observed_voxels(handle: Pointer, voxel_size: float) -> dict[str, NDArray[Any]]:
    """The centres and values of known voxels. Two passes, so that only the result takes memory."""
    keys = in_order(list_keys(handle))
    arrays: dict[str, NDArray[Any]] = {}
    for layer in ("tsdf", "esdf"):
        count = sum(np.count_nonzero(~np.isnan(values)) for _, values in _read_layer(handle, keys, layer))
        points, distances, done = np.empty((count, 3)), np.empty(count, np.float32), 0
        for some, values in _read_layer(handle, keys, layer):
            block, voxel = np.nonzero(~np.isnan(values))
            rows = slice(done, done := done + len(block))
            points[rows] = (some[block] * float(lib.SHIFT_BLOCK_SIDE) + _VOXELS[voxel] + 0.5) * voxel_size
            distances[rows] = values[block, voxel]
        arrays |= {f"{layer}_points": points, layer: distances}
    return arrays


def _read_layer(handle: Pointer, keys: Keys, layer: str) -> Iterator[tuple[Keys, NDArray[np.float32]]]:
    for start in range(0, len(keys), _BLOCKS_AT_ONCE):
        some = keys[start : start + _BLOCKS_AT_ONCE]
        values = np.empty((len(some), lib.SHIFT_BLOCK_VOXELS), np.float32)
        tsdf, esdf = (pointer("float", values) if layer == name else ffi.NULL for name in ("tsdf", "esdf"))
        lib.shift_read_blocks(handle, pointer("int32_t", some), len(some), tsdf, ffi.NULL, esdf)
        yield some, values


class Mesher:
    """Buffers for the surface of a few blocks at a time."""

    def __init__(self) -> None:
        room = 8  # blocks at their fullest; a usual block needs a twentieth of that
        self._buffers = vertices, ids, triangles = MeshPiece(
            np.empty((room * lib.SHIFT_BLOCK_MAX_VERTICES, 3)),
            np.empty(room * lib.SHIFT_BLOCK_MAX_VERTICES, np.uint64),
            np.empty((room * lib.SHIFT_BLOCK_MAX_TRIANGLES, 3), np.uint32),
        )
        self._pointers = pointer("double", vertices), pointer("uint64_t", ids), pointer("uint32_t", triangles)

    def mesh(self, handle: Pointer, keys: Keys) -> tuple[int, MeshPiece]:
        """How many of the keys it has done, and their surface."""
        vertices, ids, triangles = self._buffers
        mesh = ffi.new("shift_mesh *", (*self._pointers, len(vertices), len(triangles)))
        done = lib.shift_mesh_blocks(handle, pointer("int32_t", keys), len(keys), mesh)
        used = mesh.vertex_count
        return done, MeshPiece(vertices[:used].copy(), ids[:used].copy(), triangles[: mesh.triangle_count].copy())


class Exporter:
    """Hands out records while the map may change, and ends with exactly the blocks and markers of one moment.

    A record whose block was evicted meanwhile becomes void. Otherwise a full pool's file would not fit that pool.
    """

    def __init__(self, handle: Pointer, blocks_at_once: int) -> None:
        self._handle = handle
        self._at_once = self._last_step = blocks_at_once
        self._waiting = in_order(list_keys(handle))
        self._written = [np.empty((0, 4), np.int32)]  # each record's key, and 1 for a marker
        self.void = np.empty(0, np.int64)
        self.count = 0
        self.done = False

    def step(self, changed: bool) -> list[bytes]:
        """The next few records. `changed` tells whether the map has changed since the start."""
        take = self._at_once
        if not len(self._waiting):
            if changed:
                self._catch_up()
            self.done = len(self._waiting) <= self._last_step
            if self.done:
                take = len(self._waiting)
            self._last_step *= 2  # so that even a map that changes faster than it is saved gets to an end
        some, self._waiting = self._waiting[:take], self._waiting[take:]
        return [self._export(some[at : at + self._at_once]) for at in range(0, len(some), self._at_once)]

    def _catch_up(self) -> None:
        written, keys = np.concatenate(self._written), list_keys(self._handle)
        present = np.column_stack([keys, find_markers(self._handle, keys)])
        valid = np.delete(np.arange(len(written)), self.void)
        both = np.concatenate([written[valid], present])
        order = np.lexsort(both.T)
        equal = np.flatnonzero((both[order[1:]] == both[order[:-1]]).all(axis=1))
        alone = np.delete(order, np.concatenate([equal, equal + 1]))
        self.void = np.concatenate([self.void, valid[alone[alone < len(valid)]]])
        self._waiting = keys[alone[alone >= len(valid)] - len(valid)]

    def _export(self, keys: Keys) -> bytes:
        buffer = np.empty((len(keys), lib.shift_record_bytes(self._handle)), np.uint8)
        count = lib.shift_export_blocks(self._handle, pointer("int32_t", keys), len(keys), pointer("uint8_t", buffer))
        records = buffer[:count]
        self._written.append(np.column_stack([records[:, :_FLAGS_BYTE].copy().view(np.int32), _are_markers(records)]))
        self.count += count
        return records.tobytes()
