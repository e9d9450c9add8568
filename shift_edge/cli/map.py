"""shift-edge map"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..config import Config
from ..errors import ShiftError
from ..evaluation.runs import fuse_frames
from ..export import SUFFIXES
from ..mapper import Mapper
from ..recordings import Recording
from ..sensors import Camera
from .map_summary import budget_warnings, memory_line
from .output import Result, check_writable, progress
from .recording_flags import add_recording_flags, open_with_config, recording_facts, skip_warnings
from .settings_flags import add_settings_flags


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MAP.shiftmap", help="the map to write")
    add_recording_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    output = arguments.output
    if output.suffix.lower() in SUFFIXES:
        raise ShiftError(f"map writes a .shiftmap file; `shift-edge export MAP.shiftmap {output}` then converts it")
    check_writable(output)
    recording, config = open_with_config(arguments)
    mapper = Mapper(config)
    with progress(recording, len(recording)) as frames:
        fused = fuse_frames(mapper, frames)
    mapper.save(output)

    stats = mapper.stats()
    warnings = [*skip_warnings(recording), *budget_warnings(mapper)]
    if not fused.mean_counts["returns"]:
        warnings.append(_why_empty(recording, config))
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
        f"Fused {fused.frames} frames at {fused.ms_per_frame:.1f} ms a frame ({stats['simd']}), "
        f"with the {config.preset} preset and {config['map.voxel_size']:g} m voxels.",
        f"Wrote {output}: {memory_line(mapper)}.",
    ]
    return Result(data, summary, warnings)


def _why_empty(recording: Recording, config: Config) -> str:
    sensor = recording.sensor
    ranges = config.sensor(None, "camera" if isinstance(sensor, Camera) else "lidar").values
    units = f"--depth-scale (now {sensor.depth_scale:g})" if isinstance(sensor, Camera) else "that points are in metres"
    return (
        f"the map is empty of surfaces: no return lay between {ranges['min_range']:g} and {ranges['max_range']:g} m; "
        f"check {units}, map.min_range and map.max_range"
    )
