"""shift-edge bench"""

from argparse import ArgumentParser, Namespace

from ..evaluation.runs import fuse_frames
from ..mapper import Mapper
from .map_summary import budget_warnings
from .output import Result, columns, progress
from .recording_flags import add_recording_flags, open_with_config, recording_facts, skip_warnings
from .settings_flags import add_settings_flags


def configure(parser: ArgumentParser) -> None:
    add_recording_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    recording, config = open_with_config(arguments)
    mapper = Mapper(config)
    with progress(recording, len(recording)) as frames:
        fused = fuse_frames(mapper, frames)

    simd, times = mapper.stats()["simd"], fused.stage_times()
    data = {
        **recording_facts(recording),
        "preset": config.preset,
        "voxel_size": config["map.voxel_size"],
        "simd": simd,
        "frames": fused.frames,
        "ms_per_frame": fused.ms_per_frame,
        "ms": times,
        "labels": fused.mean_labels,
        "per_frame": fused.mean_counts,
    }
    rows = [(stage, *(f"{ms:.2f}" for ms in figures.values())) for stage, figures in times.items()]
    summary = [
        f"{fused.frames} frames, {config.preset} preset, {config['map.voxel_size']:g} m voxels, {simd}",
        *columns([("ms a frame", "mean", "99th percentile", "worst"), *rows], "<>>>"),
        "Labels: " + ", ".join(f"{share:.0%} {label}" for label, share in fused.mean_labels.items()),
        "A frame: " + ", ".join(f"{mean:,.0f} {name.replace('_', ' ')}" for name, mean in fused.mean_counts.items()),
    ]
    return Result(data, summary, [*skip_warnings(recording), *budget_warnings(mapper)])
