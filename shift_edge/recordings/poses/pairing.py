"""Gives each frame its pose: by stamp if frames and poses both have stamps, and otherwise by row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..datasets.folders import contents, find_file, frame_numbers, stamps_in_names
from ..formats.stamps import read_times
from ..source import Options, Posed, Remarks
from .pose_files import PoseFile, read_poses
from .rigid import inverted
from .trajectory import Trajectory

_TIMES_FILES = ("times.txt", "timestamps.txt", "times.csv")
_POSE_FILE_NAME = re.compile(r"(?=.*(pose|traj|odom|ground_?truth)).*\.(txt|csv|tsv|tum|kitti)|gt\.txt", re.IGNORECASE)


def pose_files_in(folder: Path) -> list[Path]:
    """Lists the text files in a folder whose names suggest poses."""
    return [path for path in contents(folder) if _POSE_FILE_NAME.fullmatch(path.name) and path.is_file()]


def find_poses(options: Options, folder: Path, usual_name: str = "poses.txt") -> PoseFile:
    """Reads the pose file given in `options`, or else `usual_name` in `folder`, or else its only pose file."""
    if options.poses is not None:
        paths = [Path(options.poses)]
    else:
        usual = find_file(folder, usual_name)
        paths = [usual] if usual else pose_files_in(folder)
    if not paths:
        raise ShiftError(f"{folder} has no {usual_name}: give the sensor's poses with --poses FILE", "missing_poses")
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths[:6])
        raise ShiftError(f"{folder} has several pose files ({names}): pick one with --poses FILE", "missing_poses")
    found = read_poses(paths[0], options.quaternion_order)
    return replace(found, poses=inverted(found.poses)) if options.invert_poses else found


def pair_with_poses(
    frames: Sequence[Path] | int, stamps: Floats | None, poses: PoseFile, options: Options, remarks: Remarks
) -> Posed:
    """Pairs frames with the poses of a file, by stamp or else by row.

    `frames` is the list of their files, or their count if they have no files.
    """
    count = frames if isinstance(frames, int) else len(frames)
    remarks.facts["poses"] = str(poses.path)
    if poses.cut:
        remarks.notes.append(f"the last row of {poses.path.name} is cut short, and was left out")
    finite = np.asarray(np.isfinite(poses.poses).all(axis=(1, 2)))
    if lost := poses.lost_lines:
        text = f"{poses.path}, line {lost[0]}: the pose is not finite"
        if not finite.any():
            raise ShiftError(f"{text}, nor is any other", "bad_file")
        remarks.warnings.append(f"{text}, so it is left out" + (f", as are {len(lost) - 1} more" if lost[1:] else ""))
    if stamps is not None and poses.stamps is not None:
        trajectory = Trajectory(poses.stamps[finite], poses.poses[finite])
        posed = pair_by_stamp(stamps + options.time_offset, trajectory.at, {f"the poses in {poses.path}": trajectory})
        return replace(posed, has_quaternion_columns=poses.has_quaternions)
    if poses.stamps is not None and len(poses.poses) >= 2 * count > 2:
        remarks.warnings.append(
            f"{poses.path} has {len(poses.poses)} stamped poses, but the {count} frames have no stamps, so they go by "
            "row; if the poses have a rate of their own, add a times.txt with one stamp per frame"
        )
    rows = _rows_of(frames, len(poses.poses) + poses.cut, poses.path, remarks)
    numbers = [number for number, row in enumerate(rows) if row < len(finite) and finite[row]]
    if not numbers:
        raise ShiftError(f"{poses.path} has no whole row for any frame", "missing_poses")
    return Posed(
        numbers, lambda number: np.asarray(poses.poses[rows[number]]), has_quaternion_columns=poses.has_quaternions
    )


def pair_by_stamp(stamps: Floats, pose_at: Callable[[float], Floats | None], parts: dict[str, Trajectory]) -> Posed:
    """Pairs each stamp with `pose_at(stamp)`, and leaves out frames that get None.

    `parts` holds the trajectories behind `pose_at`, by name, for the error when no frame has a pose.
    """
    poses, known = np.empty((len(stamps), 4, 4)), np.zeros(len(stamps), bool)
    for number, stamp in enumerate(stamps):
        if (pose := pose_at(stamp)) is not None:
            poses[number], known[number] = pose, True
    if not known.any():
        raise _no_time_overlap(stamps, parts)
    return Posed(
        np.flatnonzero(known).tolist(),
        lambda number: np.asarray(poses[number]),
        pose_after=lambda number, delay_s: pose_at(stamps[number] + delay_s),
    )


def frame_stamps(folder: Path, files: Sequence[Path], remarks: Remarks) -> Floats | None:
    """Reads the frames' stamps from a times file, or else from their names. Returns None if there are none."""
    if path := find_file(folder, *_TIMES_FILES) or find_file(files[0].parent, *_TIMES_FILES):
        times = read_times(path)
        return times[_rows_of(files, len(times), path, remarks)]
    return stamps_in_names(files)


def _rows_of(frames: Sequence[Path] | int, count: int, table: Path, remarks: Remarks) -> list[int]:
    rows = list(range(frames if isinstance(frames, int) else len(frames)))
    if count < len(rows):
        raise ShiftError(f"{table} has only {count} rows for {len(rows)} frames", "bad_recording")
    if count > len(rows):
        first_name, last_name = "the first frame", "the last"
        if not isinstance(frames, int):
            first_name, last_name = frames[0].name, frames[-1].name
            # Use the number in each name as its row, so that an excerpt or a missing frame does not shift the rows.
            if numbers := frame_numbers(frames):
                first = 1 if numbers[0] == 1 and frames[0].suffix != ".bin" else 0  # KITTI always counts from 0
                if numbers[-1] - first < count:
                    rows = [number - first for number in numbers]
        remarks.notes.append(
            f"{table.name} has {count} rows for {len(rows)} frames, so {count - len(rows)} are spare; "
            f"{first_name} takes row {rows[0] + 1} and {last_name} row {rows[-1] + 1}"
        )
    return rows


def _no_time_overlap(stamps: Floats, parts: dict[str, Trajectory]) -> ShiftError:
    spans = [f"{name} {part.stamps[0]:.3f} to {part.stamps[-1]:.3f} s" for name, part in parts.items()]
    start, end = max(part.stamps[0] for part in parts.values()), min(part.stamps[-1] for part in parts.values())
    if stamps.max() < start or stamps.min() > end:
        hint = f"if their clocks differ, give --time-offset SECONDS ({start - stamps.min():.3f} lines up their starts)"
    else:
        hint = f"gaps over {min(part.max_gap_s for part in parts.values()):g} s are not bridged"
    return ShiftError(
        f"no frame has a pose: the frames span {stamps.min():.3f} to {stamps.max():.3f} s, and {', '.join(spans)}; "
        + hint,
        "missing_poses",
    )
