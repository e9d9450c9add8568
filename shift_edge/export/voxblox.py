"""The TSDF and the ESDF as two layers of Voxblox's file format.

A layer is a count of messages, then a header and the blocks, each a protobuf message after its length.
"""

import struct
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.files import PathLike, atomic_write
from .._util.limits import BLOCK_SIDE
from ..answers import Blocks
from ..errors import ShiftError
from ..mapper import Mapper
from . import world_blocks

Words = NDArray[np.uint32]

SIDES = (8, 16, 32)
_MAX_VOXEL_INDEX = 2**20  # Voxblox's positions are floats, which beyond this cannot resolve an eighth of a voxel
_OBSERVED = 1
_GREY = (128, 128, 128, 255)
_WORD_TAG = 7 << 3


def write(mapper: Mapper, path: PathLike, voxels_per_side: int = 16) -> dict[str, int]:
    """Writes the TSDF and the ESDF to a .voxblox file, and returns the count of blocks.

    `voxels_per_side` must match the Voxblox server that loads the file. Voxblox's default is 16.
    """
    if voxels_per_side not in SIDES:
        raise ShiftError(f"voxels_per_side must be one of {SIDES}, not {voxels_per_side!r}")
    mapper.update_esdf()
    side, voxel_size, map_keys = int(voxels_per_side), mapper.config["map.voxel_size"], world_blocks.block_keys(mapper)
    if np.abs(map_keys).max(initial=0) > _MAX_VOXEL_INDEX // BLOCK_SIDE:
        reach = (
            f"the map reaches beyond {_MAX_VOXEL_INDEX * voxel_size:,.0f} m, where its floats cannot resolve a voxel"
        )
        raise ShiftError(f"cannot export to Voxblox: {reach}; map with poses about a local origin", "beyond_reach")
    keys = np.unique(map_keys // (side // BLOCK_SIDE), axis=0)
    stored_size = float(np.float32(voxel_size))  # Voxblox compares it with a float of its own
    layers: dict[bytes, Callable[[Mapper, Blocks, NDArray[np.int32]], Words]] = {b"tsdf": _tsdf, b"esdf": _esdf}
    with atomic_write(path) as file:
        for name, to_words in layers.items():
            header = _double(1, stored_size) + _integer(2, side) + _varints([3 << 3 | 2, len(name)]) + name
            file.write(_varints([1 + len(keys), len(header)]) + header)
            for key in keys:
                words = to_words(mapper, _read(mapper, key, side), key * side)
                corner = b"".join(_double(3 + axis, int(key[axis]) * side * voxel_size) for axis in range(3))
                block = _integer(1, side) + _double(2, stored_size) + corner + _integer(6, True)
                block += _varints(np.column_stack([np.full(words.size, _WORD_TAG), words.ravel()]))
                file.write(_varints([len(block)]) + block)
    return {"blocks": len(keys)}


def _read(mapper: Mapper, key: NDArray[np.int32], side: int) -> Blocks:
    """Assembles one Voxblox block, indexed [z, y, x], from the map's blocks that it covers."""
    across = side // BLOCK_SIDE
    parts = world_blocks.read_blocks(mapper, key * across + np.indices((across,) * 3).reshape(3, -1)[::-1].T)
    cubes = (layer.reshape((across,) * 3 + (BLOCK_SIDE,) * 3) for layer in parts)
    return Blocks(*(cube.transpose(0, 3, 1, 4, 2, 5).reshape((side,) * 3) for cube in cubes))


def _tsdf(mapper: Mapper, block: Blocks, first_voxel: NDArray[np.int32]) -> Words:
    # Voxblox recomputes its ESDF from a loaded TSDF. So the TSDF must include the thin obstacles that only our ESDF
    # has, and must be unknown wherever eviction has made our ESDF unknown.
    known = ~np.isnan(block.esdf) & ~np.isnan(block.tsdf)
    distance = np.where(known, np.where(block.esdf > 0, np.minimum(block.tsdf, block.esdf), block.tsdf), np.float32(0))
    rgba = np.zeros((*known.shape, 4), np.uint8)
    voxel_size = mapper.config["map.voxel_size"]
    near = known & (np.abs(distance) < 2 * voxel_size)
    colors = mapper.colors((first_voxel + np.argwhere(near)[:, ::-1] + 0.5) * voxel_size)
    rgba[near] = np.where(colors[:, 3:], colors, _GREY)
    weight = np.where(known, block.weight, np.float32(0))
    return np.stack([distance.view(np.uint32), weight.view(np.uint32), rgba.view(">u4")[..., 0]], axis=-1)


def _esdf(_mapper: Mapper, block: Blocks, _first_voxel: NDArray[np.int32]) -> Words:
    flags = np.where(np.isnan(block.esdf), 0, _OBSERVED).astype(np.uint32)
    return np.stack([np.nan_to_num(block.esdf).view(np.uint32), flags], axis=-1)


def _integer(field: int, value: int) -> bytes:
    return _varints([field << 3, value])


def _double(field: int, value: float) -> bytes:
    return struct.pack("<Bd", field << 3 | 1, value)


def _varints(values: ArrayLike) -> bytes:
    """Encodes 32-bit numbers as protobuf varints: seven bits per byte, lowest first, and a continuation bit."""
    rest = np.asarray(values).astype(np.uint32).reshape(-1, 1) >> np.arange(0, 35, 7, dtype=np.uint32)
    needed = rest > 0
    needed[:, 0] = True
    return bytes(((rest & 0x7F) | (rest > 0x7F) * np.uint32(0x80)).astype(np.uint8)[needed].tobytes())
