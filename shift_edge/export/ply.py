"""The surface as a binary PLY mesh."""

import numpy as np

from ..files import PathLike, atomic_write
from ..mapper import Mapper

# Every viewer reads floats, and up to here they resolve 0.06 mm. At UTM coordinates they resolve half a metre.
_FLOAT_REACH = 1024.0
_FACE = np.dtype([("corners", "u1"), ("vertices", "<u4", 3)])


def write(mapper: Mapper, path: PathLike) -> dict[str, int]:
    vertices, triangles = mapper.mesh()
    kind, dtype = ("float", "<f4") if np.abs(vertices).max(initial=0) < _FLOAT_REACH else ("double", "<f8")
    faces = np.empty(len(triangles), _FACE)
    faces["corners"], faces["vertices"] = 3, triangles
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property {kind} {axis}" for axis in "xyz"),
        f"element face {len(triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(header).encode())
        file.write(vertices.astype(dtype).tobytes())
        file.write(faces.tobytes())
    return {"vertices": len(vertices), "triangles": len(triangles)}
