"""shift-edge info"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..config import Config
from ..mapper import Mapper
from .map_summary import budget_warnings, memory_line
from .output import Result, columns, vector


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a .shiftmap file")


def run(arguments: Namespace) -> Result:
    mapper = Mapper.load(arguments.map)
    config, stats, bounds = mapper.config, mapper.stats(), _surface_bounds(mapper)
    settings, preset = config.as_dict(), Config.load(config.preset).as_dict()
    changed = [f"{key}={value}" for key, value in settings.items() if value != preset.get(key)]
    data = {
        "map": arguments.map,
        **stats,
        "preset": config.preset,
        "voxel_size": config["map.voxel_size"],
        "bounds": None if bounds is None else {"low": bounds[0], "high": bounds[1]},
        "settings": settings,
    }
    rows = [
        ("settings", f"the {config.preset} preset{', with ' if changed else ''}{', '.join(changed)}"),
        ("voxel size", f"{config['map.voxel_size']:g} m, with distances out to {config['esdf.max_distance']:g} m"),
        ("frames", f"{stats['frames']:,}"),
        ("memory", memory_line(mapper)),
        ("surfaces", f"{vector(bounds[0], 2)} to {vector(bounds[1], 2)} m" if bounds else "none: the map is empty"),
    ]
    return Result(data, columns(rows, "<<"), budget_warnings(mapper))


def _surface_bounds(mapper: Mapper) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    meshes = (piece.vertices for piece in mapper.mesh_pieces() if len(piece.vertices))
    corners = [corner for vertices in meshes for corner in (vertices.min(axis=0), vertices.max(axis=0))]
    return (np.min(corners, axis=0), np.max(corners, axis=0)) if corners else None
