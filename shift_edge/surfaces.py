"""The map's surface block by block, for programs that keep their own copy of it. It needs only NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._util.limits import BLOCK_SIDE
from .poses import Floats, transform

Key = tuple[int, int, int]


class BlockSurface(NamedTuple):
    """One block's mesh and obstacles, in the world frame. All may be empty.

    Attributes:
        key: The block's three indices.
        vertices: V x 3 positions, in metres. Neighbouring blocks repeat those on their border.
        triangles: T x 3 indices of its own vertices, anticlockwise as seen from free space.
        colors: V x 4 RGBA as from `Mapper.colors`, or None if the map has no colour.
        obstacles: N x 3 centres of the voxels that hold an obstacle. Thin ones are here, and not in the mesh.
    """

    key: Key
    vertices: Floats
    triangles: NDArray[np.uint16]
    colors: NDArray[np.uint8] | None
    obstacles: Floats


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The surfaces of N blocks, packed one after another. Iterating over it gives each as a `BlockSurface`.

    Attributes:
        keys: N x 3 block indices.
        counts: N x 2: each block's numbers of vertices and of triangles.
        vertices: The vertices of all blocks. `triangles` and `colors` are joined likewise.
        occupied: N x 64 bytes, with a bit for each voxel that holds an obstacle: bit x of byte y + 8 z.
        voxel_size: The side of a voxel, in metres.
        anchor: The 4x4 matrix from the frame of the blocks to the world, as `Mapper.anchor`.
    """

    keys: NDArray[np.int32]
    counts: NDArray[np.uint16]
    vertices: Floats
    triangles: NDArray[np.uint16]
    colors: NDArray[np.uint8] | None
    occupied: NDArray[np.uint8]
    voxel_size: float
    anchor: Floats

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[BlockSurface]:
        owners, numbers = np.nonzero(np.unpackbits(self.occupied, axis=1, bitorder="little"))
        voxels = (
            self.keys[owners] * float(BLOCK_SIDE) + np.transpose(np.unravel_index(numbers, (BLOCK_SIDE,) * 3))[:, ::-1]
        )
        obstacles = transform(self.anchor, (voxels + 0.5) * self.voxel_size)
        counts = np.column_stack([self.counts, np.bincount(owners, minlength=len(self))])
        ends = np.cumsum(counts, axis=0)
        for key, start, end in zip(self.keys.tolist(), (ends - counts).tolist(), ends.tolist(), strict=True):
            vertices, triangles, own = map(slice, start, end)
            colors = None if self.colors is None else self.colors[vertices]
            yield BlockSurface(tuple(key), self.vertices[vertices], self.triangles[triangles], colors, obstacles[own])
