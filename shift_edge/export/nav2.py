"""A band of heights as a map for Nav2's map server: a .pgm image, and the .yaml file that describes it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .._util.files import PathLike, atomic_write, checked_path
from ..errors import ShiftError
from ..mapper import Mapper
from . import slices

_OCCUPIED, _UNKNOWN, _FREE = 0, 205, 254
_MAX_CELLS = 1 << 28
# Many maps have a free_thresh of 0.25, under which the grey of unknown space loads as free.
_DESCRIPTION = """\
image: {image}
mode: trinary
resolution: {resolution!r}
origin: [{x:.6f}, {y:.6f}, 0.0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""


def write(
    mapper: Mapper, path: PathLike, band: tuple[float, float] | None = None, height: float | None = None
) -> dict[str, Any]:
    """Writes both files, for the `band` from one z to another, or else for the vehicle's body at `height`.

    A cell is occupied if any voxel of the band above it is, and free only if all were seen to be. Returns the band and
    the counts of cells.
    """
    if band is not None and height is not None:
        raise ShiftError("give a band or a height, not both")
    mapper.update_esdf()
    voxel_size, radius = mapper.config["map.voxel_size"], mapper.config["vehicle.radius"]
    if band is None:
        middle = slices.cut(mapper, "z").height if height is None else height
        band = middle - radius, middle + radius
    cells, is_obstacle, is_seen = slices.columns(mapper, *band)
    first, size = (cells.min(axis=0), np.ptp(cells, axis=0) + 1) if len(cells) else (np.zeros(2, int), np.ones(2, int))
    if size.prod(dtype=float) > _MAX_CELLS:
        raise ShiftError(f"the band spans {size[0]:,} x {size[1]:,} cells; the limit is {_MAX_CELLS:,}", "too_large")
    image = np.full(size[::-1], _UNKNOWN, np.uint8)
    image[tuple((cells - first).T[::-1])] = np.where(is_obstacle, _OCCUPIED, np.where(is_seen, _FREE, _UNKNOWN))

    description, picture = files_of(path)
    x, y = first * voxel_size
    name = json.dumps(picture.name, ensure_ascii=False)  # a JSON string is a YAML string
    if not picture.name.isprintable():
        raise ShiftError(f"cannot write {description}: the image's name must be printable text to stand in it")
    with atomic_write(description) as text, atomic_write(picture) as pixels:
        text.write(_DESCRIPTION.format(image=name, resolution=voxel_size, x=x, y=y).encode())
        pixels.write(f"P5\n{size[0]} {size[1]}\n255\n".encode() + image[::-1].tobytes())
    counts = {"known_cells": int(np.count_nonzero(is_obstacle | is_seen)), "obstacle_cells": int(is_obstacle.sum())}
    return {"files": [description, picture], "band": [round(float(z), 9) for z in band], **counts}


def files_of(path: PathLike) -> tuple[Path, Path]:
    """The description and the image, from the name of either."""
    given = checked_path(path)
    is_image = given.suffix.lower() == ".pgm"
    return (given.with_suffix(".yaml"), given) if is_image else (given, given.with_suffix(".pgm"))
