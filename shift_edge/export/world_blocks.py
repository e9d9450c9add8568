"""A map's voxels in blocks that are aligned with the world. Those of a reanchored map are resampled."""

import numpy as np
from numpy.typing import NDArray

from .._util.limits import BLOCK_SIDE
from ..answers import Blocks
from ..mapper import Mapper
from ..poses import transform

Keys = NDArray[np.int32]

_VOXELS = np.indices((BLOCK_SIDE,) * 3).reshape(3, -1)[::-1].T  # x runs fastest
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_SPAN = 3  # the most blocks of the grid that a turned block touches, along one axis
_NEARBY = np.indices((_SPAN,) * 3).reshape(3, -1).T


def block_keys(mapper: Mapper) -> Keys:
    """Returns the keys of the world's blocks that hold a part of the map."""
    keys, anchor = mapper.block_keys(), mapper.anchor
    if _is_aligned(mapper) or not len(keys):
        return keys
    anchor[:3, 3] /= BLOCK_SIDE * mapper.config["map.voxel_size"]
    lowest = np.floor(transform(anchor, keys + 0.5) - np.abs(anchor[:3, :3]).sum(axis=1) / 2).astype(np.int32)
    near = np.unique((np.unique(lowest, axis=0)[:, None] + _NEARBY).reshape(-1, 3), axis=0).astype(np.int32)
    return near[[not np.isnan(_esdf(mapper, key)).all() for key in near]]


def read_esdf(mapper: Mapper, keys: Keys) -> NDArray[np.float32]:
    """Returns the ESDF of the world's blocks, indexed [block, z, y, x]."""
    if _is_aligned(mapper):
        return mapper.read_blocks(keys).esdf
    return np.stack([_esdf(mapper, key) for key in keys])


def read_blocks(mapper: Mapper, keys: Keys) -> Blocks:
    """Returns all layers of the world's blocks, as `Mapper.read_blocks` does for the grid's."""
    if _is_aligned(mapper):
        return mapper.read_blocks(keys)
    tsdf, weight = np.stack([_tsdf_and_weight(mapper, key) for key in keys], axis=1)
    return Blocks(tsdf, weight, read_esdf(mapper, keys))


def _is_aligned(mapper: Mapper) -> bool:
    return np.array_equal(mapper.anchor, np.eye(4))


def _centres(mapper: Mapper, key: Keys) -> NDArray[np.float64]:
    return np.asarray((key * float(BLOCK_SIDE) + _VOXELS + 0.5) * mapper.config["map.voxel_size"])


def _esdf(mapper: Mapper, key: Keys) -> NDArray[np.float32]:
    return mapper.query(_centres(mapper, key)).distance.reshape((BLOCK_SIDE,) * 3)


def _tsdf_and_weight(mapper: Mapper, key: Keys) -> NDArray[np.float32]:
    """Trilinear, like the ESDF: a voxel is known if the eight around it are."""
    position = transform(np.linalg.inv(mapper.anchor), _centres(mapper, key)) / mapper.config["map.voxel_size"] - 0.5
    below = np.floor(position).astype(np.int64)
    first = below.min(axis=0) // BLOCK_SIDE
    source = mapper.read_blocks(first + _NEARBY)
    block, voxel = np.divmod(below[:, None] + _CORNERS - first * BLOCK_SIDE, BLOCK_SIDE)
    index = block @ (_SPAN**2, _SPAN, 1), voxel[..., 2], voxel[..., 1], voxel[..., 0]
    shares = (1 - np.abs((position - below)[:, None] - _CORNERS)).prod(axis=2)
    tsdf, weight = ((layer[index] * shares).sum(axis=1) for layer in (source.tsdf, source.weight))
    return np.array([tsdf, np.where(np.isnan(tsdf), 0, weight)], np.float32).reshape(2, *(BLOCK_SIDE,) * 3)
