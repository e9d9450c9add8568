"""shift-edge info"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...config import Config
from ...errors import ShiftError
from ...mapper import Mapper
from ..options.recording import add_reading_flags
from ..report.map_summary import budget_warnings, memory_line
from ..report.output import Result, columns, vector
from ..report.recording_info import describe_calibration, describe_recording


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge info`."""
    parser.add_argument(
        "path",
        type=Path,
        metavar="MAP|RECORDING",
        help="a .shiftmap file, a recording, a scan or a calibration's YAML or JSON",
    )
    add_reading_flags(parser)


def run(arguments: Namespace) -> Result:
    """Describes a saved map, a recording or a calibration file."""
    path = arguments.path
    if path.is_dir():
        return describe_recording(path, arguments)
    try:
        mapper = Mapper.load(path)
    except ShiftError as error:
        if error.code != "not_a_map" or path.suffix.lower() == ".shiftmap":
            raise
        if path.name == "metadata.yaml":
            return describe_recording(path.parent, arguments)
        is_calibration = path.suffix.lower() in (".yaml", ".yml", ".json")
        return describe_calibration(path) if is_calibration else describe_recording(path, arguments)
    return _describe_map(path, mapper)


def _describe_map(path: Path, mapper: Mapper) -> Result:
    config, stats, bounds = mapper.config, mapper.stats(), _surface_bounds(mapper)
    settings, preset = config.as_dict(), Config.load(config.preset).as_dict()
    changed = [f"{key}={value}" for key, value in settings.items() if value != preset.get(key)]
    data = {
        "map": path,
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
