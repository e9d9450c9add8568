"""The surface as a binary PLY mesh, with a colour for each vertex if the map has colour."""

import numpy as np

from ..files import PathLike, atomic_write
from ..mapper import Mapper

# Every viewer reads floats, and up to here they resolve 0.06 mm. At UTM coordinates they resolve half a metre.
_FLOAT_REACH = 1024.0
_NO_COLOR = 128  # grey
_FACE = np.dtype([("corners", "u1"), ("vertices", "<u4", 3)])


def write(mapper: Mapper, path: PathLike) -> dict[str, int]:
    vertices, triangles = mapper.mesh()
    kind, dtype = ("float", "<f4") if np.abs(vertices).max(initial=0) < _FLOAT_REACH else ("double", "<f8")
    channels = ("red", "green", "blue") if mapper.config["map.color"] else ()
    rows = np.empty(len(vertices), [("position", dtype, 3), ("color", "u1", (len(channels),))])
    rows["position"], counts = vertices, {"vertices": len(vertices), "triangles": len(triangles)}
    if channels:
        rgba = mapper.colors(vertices)
        rows["color"] = np.where(rgba[:, 3:], rgba[:, :3], _NO_COLOR)
        counts["colored_vertices"] = int(np.count_nonzero(rgba[:, 3]))
    faces = np.empty(len(triangles), _FACE)
    faces["corners"], faces["vertices"] = 3, triangles
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property {kind} {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in channels),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(header).encode())
        file.write(rows.tobytes())
        file.write(faces.tobytes())
    return counts
