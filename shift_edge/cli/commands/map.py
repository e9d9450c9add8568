"""shift-edge map"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..._util.text import Lines
from ...errors import ShiftError
from ...evaluation.runs import fuse_frames
from ...export import SUFFIXES
from ...mapper import Mapper
from ...recordings import Recording, Survey, odometry, survey_recording
from ...recordings.rig import Rig
from ..options.excerpt import add_excerpt_flags, chosen_frames
from ..options.recording import add_recording_flags, options_by_topic, prepare
from ..options.settings import add_settings_flags
from ..report.map_summary import budget_warnings, memory_line
from ..report.output import Result, check_writable, library_warnings, progress
from ..report.recording_report import find_faults, for_each, rig_facts, skip_warnings, warn_early

_POSE_FLAGS = ("poses", "pose_topic", "sensor_offset", "pose_axes", "quaternion_order", "invert_poses", "time_offset")


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge map`."""
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MAP.shiftmap", help="the map to write")
    parser.add_argument("--strict", action="store_true", help="fail, and write nothing, if there is any warning")
    add_recording_flags(parser)
    group = parser.add_argument_group("for a LiDAR's scans without poses")
    group.add_argument("--odometry", choices=odometry.METHODS, help="estimate the poses; needs the extra `odometry`")
    group.add_argument(
        "--trajectory", type=Path, metavar="FILE", help="where to write them; default: MAP.trajectory.txt"
    )
    add_excerpt_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    """Maps a recording, and saves the map."""
    output, trajectory = arguments.output, _trajectory_file(arguments)
    if output.suffix.lower() in SUFFIXES:
        raise ShiftError(f"map writes a .shiftmap file; `shift-edge export MAP.shiftmap {output}` then converts it")
    check_writable(output)
    surveys = [survey_recording(arguments.recording, options) for options in options_by_topic(arguments)]
    first_stamp = min((each.source.stamps[0] for each in surveys if each.source.stamps is not None), default=0.0)
    recordings, config = prepare([_open(survey, arguments, first_stamp) for survey in surveys], arguments)
    rig = Rig(recordings)
    mapper = Mapper(config.replace(rig.mount_settings()))
    faults = for_each(rig, lambda recording: find_faults(recording, config))
    _refuse_if_strict(arguments, [*faults, *for_each(rig, skip_warnings)])
    warn_early([*faults, *for_each(rig, lambda recording: recording.remarks.warnings)])
    with progress(rig, len(rig)) as frames:
        fused = fuse_frames(mapper, frames)
    warnings = [*faults, *for_each(rig, skip_warnings), *budget_warnings(mapper)]
    if not (fused.mean_counts["returns"] or faults):
        warnings.append("the map is empty of surfaces: check map.min_range, map.max_range and the vehicle's mask")
    _refuse_if_strict(arguments, warnings)
    mapper.save(output)

    stats = mapper.stats()
    data = {
        **rig_facts(rig),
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
    if trajectory:
        odometry.write_trajectory(trajectory, surveys[0])
        data["trajectory"] = trajectory
        summary.append(f"Wrote {trajectory}: the poses that {arguments.odometry} estimated.")
    return Result(data, summary, warnings)


def _trajectory_file(arguments: Namespace) -> Path | None:
    """Checks the flags of the odometry, and returns the file for its poses if there is one."""
    if arguments.odometry is None:
        if arguments.trajectory:
            raise ShiftError("--trajectory is where --odometry writes its poses, so give that too")
        return None
    if given := [name for name in _POSE_FLAGS if getattr(arguments, name)]:
        raise ShiftError(f"--odometry estimates the poses, so --{given[0].replace('_', '-')} cannot go with it")
    if len(options_by_topic(arguments)) > 1:
        raise ShiftError("--odometry follows one LiDAR, so give one --topic")
    path: Path = arguments.trajectory or arguments.output.parent / f"{arguments.output.stem}.trajectory.txt"
    if path.resolve() == arguments.output.resolve():
        raise ShiftError(f"cannot write {path}: the map goes to that file")
    check_writable(path)
    return path


def _open(survey: Survey, arguments: Namespace, first_stamp: float) -> Recording:
    numbers = chosen_frames(arguments, survey.source, first_stamp)
    if arguments.odometry:  # it needs every scan, whatever the stride
        every = range(numbers.start, numbers.stop)
        with progress(survey.source.read(every), len(every), "scan") as scans:
            survey.replace_poses(lambda: odometry.estimate_poses(survey, every, iter(scans)), arguments.odometry)
    return survey.recording().excerpt(numbers)


def _refuse_if_strict(arguments: Namespace, warnings: list[str]) -> None:
    if arguments.strict and (found := [*library_warnings(), *warnings]):
        raise ShiftError(Lines("--strict is given, so no map is written:", *("  " + text for text in found)), "warning")
