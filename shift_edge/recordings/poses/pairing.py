"""Gives each frame its pose: by stamp if frames and poses both have stamps, and otherwise by id or by row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..datasets.folders import find_file, stamps_in_names
from ..formats.stamps import read_times
from ..formats.tables import warn_not_finite
from ..source import Options, Posed, Remarks
from .finding import find_poses as find_poses
from .finding import pose_files_in as pose_files_in
from .frame_rows import Frames, are_indices, count_of, rows_by_id, rows_in_order
from .pose_files import PoseFile
from .trajectory import Trajectory

_TIMES_FILES = ("times.txt", "timestamps.txt", "times.csv")
_MIN_INDICES = 3
_MAX_SPAN_DIFFERENCE = 0.1


def pair_with_poses(
    frames: Frames, stamps: Floats | None, poses: PoseFile, options: Options, remarks: Remarks
) -> Posed:
    """Pairs frames with the poses of a file: by stamp, or else by id, or else by row.

    `frames` is the list of their files, or their count if they have no files. A frame whose stamp is NaN gets no pose.
    """
    count = count_of(frames)
    remarks.facts["poses"] = str(poses.path)
    if poses.cut:
        last = "file" if poses.path.is_dir() else "row"
        remarks.notes.append(f"the last {last} of {poses.path.name} is cut short, and was left out")
    finite = np.asarray(np.isfinite(poses.poses).all(axis=(1, 2)))
    if lost := poses.lost_lines:
        place = f"{poses.first_lost_in or poses.path}, line {lost[0]}"
        if not finite.any():
            raise ShiftError(f"{place}: the pose is not finite, nor is any other", "bad_file")
        warn_not_finite(remarks.warnings, place, len(lost), "pose")
    if stamps is not None and poses.stamps is not None and not _one_side_counts_frames(stamps, poses, options, remarks):
        trajectory = Trajectory(poses.stamps[finite], poses.poses[finite])
        posed = pair_by_stamp(stamps + options.time_offset, trajectory.at, {f"the poses in {poses.path}": trajectory})
    else:
        rows: Sequence[int | None] | None = rows_by_id(frames, poses, remarks)
        if rows is None:
            if poses.stamps is not None and len(poses.poses) >= 2 * count > 2:
                remarks.warnings.append(
                    f"{poses.path} has {len(poses.poses)} stamped poses, but the {count} frames have no stamps, so "
                    "they go by row; if the poses have a rate of their own, add a times.txt with one stamp per frame"
                )
            rows = rows_in_order(frames, len(poses.poses) + poses.cut, poses.path, remarks)
        row_of = {
            number: row
            for number, row in enumerate(rows)
            if row is not None and row < len(finite) and finite[row] and (stamps is None or np.isfinite(stamps[number]))
        }
        if not row_of:
            raise ShiftError(f"{poses.path} has no whole row for any frame", "missing_poses")
        posed = Posed(list(row_of), lambda number: np.asarray(poses.poses[row_of[number]]))
    remarks.notes += [f"{poses.path.name}: {note}" for note in poses.notes]
    return replace(posed, has_quaternion_columns=poses.has_quaternions)


def pair_by_stamp(stamps: Floats, pose_at: Callable[[float], Floats | None], parts: dict[str, Trajectory]) -> Posed:
    """Pairs each stamp with `pose_at(stamp)`, and leaves out frames that get None.

    `parts` holds the trajectories behind `pose_at`, by name, for the error when no frame has a pose.
    """
    poses, known = np.empty((len(stamps), 4, 4)), np.zeros(len(stamps), bool)
    for number, stamp in enumerate(stamps):
        if np.isfinite(stamp) and (pose := pose_at(stamp)) is not None:
            poses[number], known[number] = pose, True
    if not known.any():
        raise no_time_overlap(stamps[np.isfinite(stamps)], parts)
    return Posed(
        np.flatnonzero(known).tolist(),
        lambda number: np.asarray(poses[number]),
        pose_after=lambda number, delay_s: pose_at(stamps[number] + delay_s),
    )


def frame_stamps(folder: Path, files: Sequence[Path], remarks: Remarks) -> Floats | None:
    """Reads the frames' stamps from a times file, or else from their names. Returns None if there are none."""
    if path := find_file(folder, *_TIMES_FILES) or find_file(files[0].parent, *_TIMES_FILES):
        times = read_times(path, remarks.warnings)
        return times[rows_in_order(files, len(times), path, remarks)]
    return stamps_in_names(files)


def _one_side_counts_frames(stamps: Floats, poses: PoseFile, options: Options, remarks: Remarks) -> bool:
    """Whether the frames' or the poses' stamps are only indices, so that the two cannot be compared."""
    assert poses.stamps is not None
    if not (are_indices(stamps) or are_indices(poses.stamps)) or len(stamps) < _MIN_INDICES:
        return False
    (first, last), (start, end) = (
        (np.nanmin(each), np.nanmax(each)) for each in (stamps + options.time_offset, poses.stamps)
    )
    overlap = first <= end and start <= last
    if overlap and abs((last - first) - (end - start)) <= _MAX_SPAN_DIFFERENCE * (last - first):
        return False
    if len(poses.poses) + poses.cut != len(stamps) and (poses.ids is None or not are_indices(stamps)):
        return False
    whose = "the frames' stamps" if are_indices(stamps) else f"the stamps in {poses.path.name}"
    (remarks.warnings if overlap else remarks.notes).append(
        f"{whose} are whole numbers that fit no clock of the {'poses' if are_indices(stamps) else 'frames'}, so they "
        f"are taken as indices, and each frame gets its own row of {poses.path.name}"
    )
    return True


def no_time_overlap(stamps: Floats, parts: dict[str, Trajectory]) -> ShiftError:
    """The error for frames at these stamps, none of which the trajectories cover."""
    spans = [f"{name} {part.stamps[0]:.3f} to {part.stamps[-1]:.3f} s" for name, part in parts.items()]
    start, end = max(part.stamps[0] for part in parts.values()), min(part.stamps[-1] for part in parts.values())
    if are_indices(stamps) and len(stamps) >= _MIN_INDICES and (np.diff(stamps) == 1).all():
        hint = "the frames' stamps look like indices: give their times, or a pose file with one row for each frame"
    elif stamps.max() < start or stamps.min() > end:
        hint = f"if their clocks differ, give --time-offset SECONDS ({start - stamps.min():.3f} lines up their starts)"
    else:
        hint = f"gaps over {min(part.max_gap_s for part in parts.values()):g} s are not bridged"
    return ShiftError(
        f"no frame has a pose: the frames span {stamps.min():.3f} to {stamps.max():.3f} s, and {', '.join(spans)}; "
        + hint,
        "missing_poses",
    )
