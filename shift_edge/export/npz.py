"""The observed voxels and the mesh's vertices as numpy arrays, with the keys of Mapper.arrays()."""

import numpy as np

from .._util.files import PathLike, atomic_write
from ..mapper import Mapper


def write(mapper: Mapper, path: PathLike) -> dict[str, int]:
    """Writes Mapper.arrays() to a compressed .npz file. Returns the counts of vertices and voxels."""
    arrays = mapper.arrays()
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)
    return {"vertices": len(arrays["vertices"]), "voxels": len(arrays["esdf"])}
