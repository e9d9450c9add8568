"""shift-edge evaluate"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ...config import Config
from ...errors import ShiftError
from ...mapper import Mapper
from ...recordings import open_recording
from ..options.recording import add_reading_flags, options_from_flags, refuse_reading_flags
from ..options.reference import (
    above_zero,
    add_reference_flags,
    reference_from_file,
    reference_from_frames,
    refuse_flags,
)
from ..report.map_summary import budget_warnings
from ..report.output import Result, check_writable, columns
from ..report.recording_report import announce, kind_of, skip_warnings

if TYPE_CHECKING:
    from ...evaluation.references import Reference

_LINES = {
    "tsdf_rmse_cm": ("TSDF RMSE", "cm"),
    "mesh_to_gt_cm": ("Mesh to ground truth", "cm"),
    "chamfer_l1_cm": ("Chamfer-L1", "cm"),
    "coverage_pct": ("Coverage", "% of the reference is within a voxel of the mesh"),
    "esdf_rmse_cm": ("ESDF RMSE", "cm"),
    "overstated_pct": ("Overstated", "% of free voxels overestimate clearance by more than a voxel"),
    "known_free_m3": ("Known free space", "m3"),
}
_MIN_PLAUSIBLE_COVERAGE_PCT = 20


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge evaluate`."""
    parser.add_argument("map", type=Path, metavar="MAP", help="a .shiftmap file")
    what = "a cloud or a mesh in the map's frame (.ply, .pcd, .npy), or a recording to accumulate"
    group = add_reference_flags(parser, "FILE_OR_RECORDING", what, required=True)
    group.add_argument("--save-reference", type=Path, metavar="OUT", help="write its points as .ply, .pcd or .npy")
    group = parser.add_argument_group("error mesh")
    group.add_argument("--error-mesh", type=Path, metavar="OUT.ply", help="write the mesh, coloured by its error")
    group.add_argument(
        "--error-limit", type=above_zero(float), metavar="METRES", help="the error that is drawn red; default: a voxel"
    )
    add_reading_flags(parser)


def run(arguments: Namespace) -> Result:
    """Scores a saved map against a reference."""
    from ...evaluation.metrics import JUDGED_REACH, score  # these need SciPy, which --help does not
    from ...evaluation.reference_files import SUFFIXES, write_reference

    _check_outputs(arguments, SUFFIXES)
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    voxel_size = mapper.config["map.voxel_size"]
    reference, warnings = _load_reference(arguments, mapper.config, SUFFIXES)
    figures = score(mapper, reference)

    rows = [(name, _figure(figures[key]), unit) for key, (name, unit) in _LINES.items()]
    summary = [f"{voxel_size:g} m voxels, against {len(reference.points):,} points", *columns(rows, "<><")]
    if arguments.error_mesh:
        from ...evaluation.error_mesh import write_error_mesh

        limit = arguments.error_limit or voxel_size
        write_error_mesh(arguments.error_mesh, mapper, reference, limit)
        summary.append(f"Wrote {arguments.error_mesh}: blue is no error, and red is {100 * limit:g} cm or more.")
    if arguments.save_reference:
        write_reference(arguments.save_reference, reference.points)
        summary.append(f"Wrote {arguments.save_reference}.")

    if math.isnan(figures["mesh_to_gt_cm"]):
        warnings.append("the map holds no surface")
    elif figures["coverage_pct"] < _MIN_PLAUSIBLE_COVERAGE_PCT:
        warnings.append("the map covers little of the reference: check that both are in metres, and in the same frame")
    if mapper.config["esdf.max_distance"] < JUDGED_REACH:
        warnings.append(f"esdf.max_distance is under {JUDGED_REACH:g} m, so the ESDF RMSE counts clamping as an error")
    data = {
        **figures,
        **{key: getattr(arguments, key) for key in ("map", "reference", "save_reference", "error_mesh")},
        "voxel_size": voxel_size,
        "reference_points": len(reference.points),
    }
    return Result(data, summary, [*warnings, *budget_warnings(mapper)])


def _figure(value: float) -> str:
    return f"{value:.2f}" if math.isfinite(value) else "none"


def _check_outputs(arguments: Namespace, reference_suffixes: tuple[str, ...]) -> None:
    if arguments.error_mesh is None:
        refuse_flags(arguments, ("error_limit",), "is only for --error-mesh")
    taken = [arguments.map.resolve(), arguments.reference.resolve()]
    for path, suffixes in ((arguments.error_mesh, (".ply",)), (arguments.save_reference, reference_suffixes)):
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise ShiftError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
        if path.resolve() in taken:
            raise ShiftError(f"cannot write {path}: this command already uses that file")
        check_writable(path)
        taken.append(path.resolve())


def _load_reference(arguments: Namespace, config: Config, suffixes: tuple[str, ...]) -> tuple["Reference", list[str]]:
    """Returns the reference, and any warnings from reading it."""
    path = arguments.reference
    if path.suffix.lower() in suffixes and not path.is_dir():
        refuse_reading_flags(arguments, f"{path} is a file of points")
        return reference_from_file(arguments, config.kind), []
    try:
        recording = open_recording(path, options_from_flags(arguments))
    except ShiftError as error:
        if error.code != "not_a_recording":
            raise
        raise ShiftError(
            error.message + f"; a cloud or a mesh must end in {' or '.join(suffixes)}", error.code
        ) from error
    announce(recording)
    stride = arguments.stride or 1
    frames, count = recording.every(stride), len(range(0, len(recording), stride))
    reference = reference_from_frames(arguments, frames, count, config, kind_of(recording.sensor))
    return reference, skip_warnings(recording)
