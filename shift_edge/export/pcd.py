"""The surface as points in a binary PCD file, with a colour for each if the map has colour."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.files import PathLike, atomic_write
from .._util.limits import BLOCK_SIDE
from ..mapper import Mapper
from ..poses import Floats, transform
from .ply import NO_COLOR, position_type
from .slices import OBSTACLE_VOXELS

_BLOCKS_PER_BATCH = 256
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def write(mapper: Mapper, path: PathLike) -> dict[str, int]:
    """Writes the mesh's vertices, and points on the thin obstacles that the mesh leaves out. Returns their count."""
    vertices = mapper.mesh()[0]
    points = np.concatenate([vertices, thin_obstacles(mapper, vertices)])
    write_points(path, points, mapper.colors(points) if mapper.config["map.color"] else None)
    return {"points": len(points)}


def write_points(path: PathLike, points: Floats, rgba: NDArray[np.uint8] | None = None) -> None:
    """Writes N x 3 points. A colour with an alpha of 0 is unknown, and becomes grey."""
    fields = {axis: points[:, column].astype(position_type(points)) for column, axis in enumerate("xyz")}
    if rgba is not None:  # PCL packs the channels into the bits of a float
        channels = np.where(rgba[:, 3:], rgba[:, :3], NO_COLOR).astype("<u4")
        fields["rgb"] = (channels @ np.array([1 << 16, 1 << 8, 1], "<u4")).view("<f4")
    header: dict[str, list[Any]] = {
        "VERSION": [0.7],
        "FIELDS": list(fields),
        "SIZE": [values.itemsize for values in fields.values()],
        "TYPE": ["F"] * len(fields),
        "COUNT": [1] * len(fields),
        "WIDTH": [len(points)],
        "HEIGHT": [1],
        "VIEWPOINT": [0, 0, 0, 1, 0, 0, 0],
        "POINTS": [len(points)],
        "DATA": ["binary"],
    }
    with atomic_write(path) as file:
        file.write("".join(f"{key} {' '.join(map(str, values))}\n" for key, values in header.items()).encode())
        file.write(np.rec.fromarrays(list(fields.values())).tobytes())


def thin_obstacles(mapper: Mapper, vertices: Floats) -> Floats:
    """The centres of the voxels that hold an obstacle, and have no vertex of the mesh in or beside them."""
    mapper.update_esdf()
    voxel_size, keys, found = mapper.config["map.voxel_size"], mapper.block_keys(), [np.empty((0, 3), np.int64)]
    for start in range(0, len(keys), _BLOCKS_PER_BATCH):
        batch = keys[start : start + _BLOCKS_PER_BATCH]
        places = np.argwhere(np.abs(mapper.read_blocks(batch).esdf) <= OBSTACLE_VOXELS * voxel_size)
        found.append(batch[places[:, 0]].astype(np.int64) * BLOCK_SIDE + places[:, :0:-1])
    voxels = np.concatenate(found)
    meshed = _as_keys(np.floor(transform(np.linalg.inv(mapper.anchor), vertices) / voxel_size))
    for step in _NEIGHBOURS:
        voxels = voxels[~np.isin(_as_keys(voxels + step), meshed)]
    return transform(mapper.anchor, (voxels + 0.5) * voxel_size)


def _as_keys(voxels: NDArray[Any]) -> NDArray[np.int64]:
    """One number for each voxel. They repeat only over 2 million voxels."""
    x, y, z = (voxels.astype(np.int64) & (1 << 21) - 1).T
    return np.asarray(x << 42 | y << 21 | z)
