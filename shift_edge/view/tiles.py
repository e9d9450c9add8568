"""The viewer's copy of the map's surface, in tiles of blocks: a browser draws a few large meshes faster than many."""

import time
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util.limits import BLOCK_SIDE
from ..poses import Floats, transform
from ..surfaces import BlockSurface, Key, Surfaces
from .upright import Facets

_TILE_BLOCKS = 4
_TILE_VOXELS = _TILE_BLOCKS * BLOCK_SIDE
_BLOCKS_SAMPLED = 300


class _Block(NamedTuple):
    """Positions are in voxels from its tile's corner, in the frame of the map's blocks."""

    vertices: NDArray[np.float32]
    triangles: NDArray[np.uint16]
    colors: NDArray[np.uint8] | None
    obstacles: NDArray[np.int8]


class Mesh(NamedTuple):
    vertices: Floats
    triangles: NDArray[np.uint32]
    colors: NDArray[np.uint8] | None


class Tiles:
    """It holds only what the map does. `stale` has the tiles to draw again, with the time at which each became so."""

    def __init__(self) -> None:
        self._tiles: dict[Key, dict[Key, _Block]] = {}
        self.stale: dict[Key, float] = {}
        self.voxel_size, self._anchor = 1.0, np.eye(4)
        self.changes = 0

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tiles)

    def __contains__(self, tile: Key) -> bool:
        return tile in self._tiles

    def update(self, afresh: bool, evicted: list[Key], surfaces: Surfaces) -> None:
        if afresh:
            self.mark_all_stale()
            self._tiles.clear()
            self.changes += 1
        self.voxel_size, self._anchor = surfaces.voxel_size, surfaces.anchor
        for key in evicted:
            self._put(key, None)
        for surface in surfaces:
            self._put(surface.key, self._stored(surface) if len(surface.triangles) + len(surface.obstacles) else None)

    def mark_all_stale(self) -> None:
        self.stale = dict.fromkeys(self._tiles, time.monotonic()) | self.stale

    def centre(self, tiles: Any) -> Floats:
        """The world position of the middle of a tile, or of each of several."""
        return self._in_world(tiles, np.full(3, _TILE_VOXELS / 2))

    @property
    def tile_size(self) -> float:
        return _TILE_VOXELS * self.voxel_size

    def mesh(self, tile: Key) -> Mesh:
        blocks = list(self._tiles.get(tile, {}).values())
        if not blocks:
            return Mesh(np.empty((0, 3)), np.empty((0, 3), np.uint32), None)
        starts = np.cumsum([0, *(len(block.vertices) for block in blocks)], dtype=np.uint32)
        triangles = [block.triangles.astype(np.uint32) + start for block, start in zip(blocks, starts, strict=False)]
        colors = [block.colors for block in blocks if block.colors is not None]
        vertices = self._in_world(tile, np.concatenate([block.vertices for block in blocks]))
        return Mesh(vertices, np.concatenate(triangles), np.concatenate(colors) if colors else None)

    def thin_obstacles(self, tile: Key) -> Floats:
        """The centres of the voxels that hold an obstacle, and have no vertex of the tile's mesh in or beside them.

        Meshes of other tiles count only from below, where they reach into this one.
        """
        blocks = self._tiles.get(tile)
        if not blocks:
            return np.empty((0, 3))
        meshed = np.zeros((_TILE_VOXELS + 2,) * 3, bool)
        for step in product((0, -1), repeat=3):
            other = self._tiles.get((tile[0] + step[0], tile[1] + step[1], tile[2] + step[2]), {})
            near = [block.vertices for key, block in other.items() if _borders(key, step)]
            if near:
                cells = np.floor(np.concatenate(near)).astype(np.intp) + np.multiply(step, _TILE_VOXELS) + 1
                meshed[tuple(cells[(cells >= 0).all(axis=1)].T)] = True
        meshed = meshed[:-2] | meshed[1:-1] | meshed[2:]
        meshed = meshed[:, :-2] | meshed[:, 1:-1] | meshed[:, 2:]
        meshed = meshed[:, :, :-2] | meshed[:, :, 1:-1] | meshed[:, :, 2:]
        voxels = np.concatenate([block.obstacles for block in blocks.values()])
        return self._in_world(tile, voxels[~meshed[tuple(voxels.T)]] + 0.5)

    def facets(self) -> Facets:
        blocks = [(tile, block) for tile, own in self._tiles.items() for block in own.values() if len(block.triangles)]
        stride = len(blocks) // _BLOCKS_SAMPLED + 1
        corners = [self._in_world(tile, block.vertices)[block.triangles] for tile, block in blocks[::stride]]
        return Facets.of(np.concatenate([np.empty((0, 3, 3)), *corners]), stride)

    def _stored(self, surface: BlockSurface) -> _Block:
        corner = np.multiply(_tile_of(surface.key), float(_TILE_VOXELS))
        vertices, obstacles = (
            (points - self._anchor[:3, 3]) @ self._anchor[:3, :3] / self.voxel_size - corner
            for points in (surface.vertices, surface.obstacles)
        )
        colors = None if surface.colors is None else surface.colors.copy()  # a view would keep its whole reply
        return _Block(vertices.astype(np.float32), surface.triangles.copy(), colors, obstacles.astype(np.int8))

    def _put(self, key: Key, block: _Block | None) -> None:
        tile = _tile_of(key)
        old = self._tiles.get(tile, {}).get(key)
        if block is not None:
            self._tiles.setdefault(tile, {})[key] = block
        elif old is None:
            return
        else:
            del self._tiles[tile][key]
            if not self._tiles[tile]:
                del self._tiles[tile]
        self.changes += 1
        self.stale.setdefault(tile, time.monotonic())
        if (old is None or not len(old.triangles)) != (block is None or not len(block.triangles)):
            for step in product((0, 1), repeat=3):  # its mesh may have covered their obstacles
                above = _tile_of((key[0] + step[0], key[1] + step[1], key[2] + step[2]))
                if above in self._tiles:
                    self.stale.setdefault(above, time.monotonic())

    def _in_world(self, tile: Any, voxels: NDArray[Any]) -> Floats:
        return transform(self._anchor, (np.multiply(tile, float(_TILE_VOXELS)) + voxels) * self.voxel_size)


def _tile_of(key: Key) -> Key:
    return key[0] // _TILE_BLOCKS, key[1] // _TILE_BLOCKS, key[2] // _TILE_BLOCKS


def _borders(key: Key, step: tuple[int, ...]) -> bool:
    return all(not along or index % _TILE_BLOCKS == _TILE_BLOCKS - 1 for index, along in zip(key, step, strict=True))
