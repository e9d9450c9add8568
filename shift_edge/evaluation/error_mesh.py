"""A map's mesh, coloured by its distance from the reference."""

import numpy as np
from matplotlib import colormaps

from .._util.files import PathLike
from ..export.ply import write_mesh
from ..mapper import Mapper
from .references import Reference


def write_error_mesh(path: PathLike, mapper: Mapper, reference: Reference, limit: float) -> None:
    """Writes the map's mesh to a PLY file, coloured by its distance from the reference.

    No error is dark blue, and `limit` metres or more is dark red. Each vertex also has its error as `quality`.
    """
    vertices, triangles = mapper.mesh()
    errors = reference.distance(vertices)
    colors = colormaps["turbo"](0.05 + 0.95 * np.minimum(errors / limit, 1), bytes=True)  # it starts at black
    write_mesh(path, vertices, triangles, colors[:, :3], errors)
