"""The surface as a binary PLY mesh, with a colour for each vertex if the map has colour."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.files import PathLike, atomic_write
from ..mapper import Mapper

# Every viewer reads float32. Its resolution is 0.06 mm up to this limit, but half a metre at UTM coordinates.
_MAX_FLOAT32_COORDINATE = 1024.0
NO_COLOR = 128  # grey
_TYPE_NAMES = {1: "uchar", 4: "float", 8: "double"}  # by size in bytes
_FACE = np.dtype([("corners", "u1"), ("vertices", "<u4", 3)])


def write(mapper: Mapper, path: PathLike) -> dict[str, int]:
    """Writes the map's mesh to a binary PLY file. Returns the counts of vertices and triangles."""
    vertices, triangles = mapper.mesh()
    colors, counts = None, {"vertices": len(vertices), "triangles": len(triangles)}
    if mapper.config["map.color"]:
        rgba = mapper.colors(vertices)
        colors = np.where(rgba[:, 3:], rgba[:, :3], NO_COLOR)
        counts["colored_vertices"] = int(np.count_nonzero(rgba[:, 3]))
    write_mesh(path, vertices, triangles, colors)
    return counts


def position_type(points: NDArray[np.float64]) -> np.dtype[Any]:
    """The dtype to store these points in: float32 near the origin, and float64 far from it."""
    return np.dtype("<f4" if np.abs(points).max(initial=0) < _MAX_FLOAT32_COORDINATE else "<f8")


def write_mesh(
    path: PathLike,
    vertices: NDArray[np.float64],
    triangles: NDArray[np.uint32],
    colors: NDArray[np.uint8] | None = None,
    quality: NDArray[np.float64] | None = None,
) -> None:
    """Writes a mesh to a binary PLY file. `colors` (RGB) and `quality` (MeshLab's scalar) are per vertex."""
    properties = {axis: vertices[:, column].astype(position_type(vertices)) for column, axis in enumerate("xyz")}
    if colors is not None:
        properties |= dict(zip(("red", "green", "blue"), colors.astype(np.uint8).T, strict=True))
    if quality is not None:
        properties["quality"] = quality.astype("<f4")
    rows = np.rec.fromarrays(list(properties.values()), [(name, values.dtype) for name, values in properties.items()])
    faces = np.empty(len(triangles), _FACE)
    faces["corners"], faces["vertices"] = 3, triangles
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property {_TYPE_NAMES[values.itemsize]} {name}" for name, values in properties.items()),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(header).encode())
        file.write(rows.tobytes())
        file.write(faces.tobytes())
