"""shift-edge map"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import ShiftError
from ...evaluation.runs import fuse_frames
from ...export import SUFFIXES
from ...mapper import Mapper
from ..options.recording import add_recording_flags, open_with_config
from ..options.settings import add_settings_flags
from ..report.map_summary import budget_warnings, memory_line
from ..report.output import Result, check_writable, progress
from ..report.recording_report import find_faults, recording_facts, skip_warnings, warn_early


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge map`."""
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MAP.shiftmap", help="the map to write")
    add_recording_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    """Maps a recording, and saves the map."""
    output = arguments.output
    if output.suffix.lower() in SUFFIXES:
        raise ShiftError(f"map writes a .shiftmap file; `shift-edge export MAP.shiftmap {output}` then converts it")
    check_writable(output)
    recording, config = open_with_config(arguments)
    mapper = Mapper(config)
    faults = find_faults(recording, config)
    warn_early([*faults, *recording.remarks.warnings])
    with progress(recording, len(recording)) as frames:
        fused = fuse_frames(mapper, frames)
    mapper.save(output)

    stats = mapper.stats()
    warnings = [*faults, *skip_warnings(recording), *budget_warnings(mapper)]
    if not (fused.mean_counts["returns"] or faults):
        warnings.append("the map is empty of surfaces: check map.min_range, map.max_range and the vehicle's mask")
    data = {
        **recording_facts(recording),
        **stats,
        "output": output,
        "preset": config.preset,
        "voxel_size": config["map.voxel_size"],
        "frames": fused.frames,
        "ms_per_frame": fused.ms_per_frame,
    }
    summary = [
        f"Fused {fused.frames} frames at {fused.ms_per_frame:.1f} ms per frame ({stats['simd']}), "
        f"with the {config.preset} preset and {config['map.voxel_size']:g} m voxels.",
        f"Wrote {output}: {memory_line(mapper)}.",
    ]
    return Result(data, summary, warnings)
