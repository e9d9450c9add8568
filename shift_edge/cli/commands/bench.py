"""shift-edge bench"""

from argparse import ArgumentParser, Namespace

from ...config import Config
from ...evaluation.flights import Flight, room_flight, yard_flight
from ...evaluation.runs import fuse_frames
from ...mapper import Mapper
from ...recordings import Recording
from ...recordings.sensor_setup import describe_sensor
from ...sensors import Camera, Lidar
from ..options.recording import add_recording_flags, open_with_config, refuse_reading_flags
from ..options.settings import add_settings_flags, load_config
from ..report.map_summary import budget_warnings
from ..report.output import Result, columns, log, progress
from ..report.recording_report import recording_facts, sensor_facts, skip_warnings
from .studies import add_study_flags, check_study_flags, run_studies


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge bench`."""
    add_recording_flags(parser, optional=True)
    parser.epilog = "With no RECORDING, it times a simulated flight with the preset's kind of sensor."
    add_settings_flags(parser)
    add_study_flags(parser)


def run(arguments: Namespace) -> Result:
    """Times each stage, or runs the paper's studies, on a recording or a simulated flight."""
    check_study_flags(arguments)
    source, config = _simulate(arguments) if arguments.recording is None else open_with_config(arguments)
    result = run_studies(arguments, source, config) if arguments.study else _time_stages(source, config)
    if isinstance(source, Recording):
        facts, warnings = recording_facts(source), skip_warnings(source)
    else:
        facts = {"recording": None, "layout": "simulated", **sensor_facts(source.sensor), "frames_skipped": {}}
        facts["poses"], facts["notes"], warnings = None, [], []
    return Result({**facts, **result.data}, result.summary, [*warnings, *result.warnings])


def _time_stages(source: Recording | Flight, config: Config) -> Result:
    mapper = Mapper(config)
    with progress(source, len(source)) as frames:
        fused = fuse_frames(mapper, frames)
    simd, times = mapper.stats()["simd"], fused.stage_times()
    data = {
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
        *columns([("ms per frame", "mean", "99th percentile", "worst"), *rows], "<>>>"),
        "Labels: " + ", ".join(f"{share:.0%} {label}" for label, share in fused.mean_labels.items()),
        "Per frame: " + ", ".join(f"{mean:,.0f} {name.replace('_', ' ')}" for name, mean in fused.mean_counts.items()),
    ]
    return Result(data, summary, budget_warnings(mapper))


def _simulate(arguments: Namespace) -> tuple[Flight, Config]:
    refuse_reading_flags(arguments, "none is given")
    config = load_config(arguments)
    if config.kind == "lidar":
        flight = yard_flight(lidar=Lidar(64, 1024, 22.5, -22.5))
    else:
        flight = room_flight(camera=Camera(640, 480, 480.0, 480.0, 319.5, 239.5))
    log(f"A simulated flight: {len(flight)} frames from {describe_sensor(flight.sensor)}. Rendering is not timed.")
    return flight, config
