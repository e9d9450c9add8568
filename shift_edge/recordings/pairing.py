"""Giving each frame's file its pose: by stamp where both have one, and else by row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import ShiftError
from .folders import contents, find_file, frame_numbers, stamps_in_names
from .pose_files import Floats, PoseFile, read_poses
from .recording import Options, Remarks
from .stamps import read_times
from .trajectory import Trajectory

_POSE_FILE_NAME = re.compile(r".*(pose|traj|odom|ground_?truth).*\.(txt|csv|tsv|tum|kitti)|gt\.txt", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A frame that has not been read yet."""

    path: Path
    pose: Callable[[], Floats]
    stamp: float | None = None


def pose_files_in(folder: Path) -> list[Path]:
    """The text files whose names say that they hold a recording's poses."""
    return [path for path in contents(folder) if _POSE_FILE_NAME.fullmatch(path.name) and path.is_file()]


def find_poses(options: Options, folder: Path, usual_name: str = "poses.txt") -> PoseFile:
    """Reads the pose file that the options give, or the one with the usual name, or the only likely one."""
    if options.poses is not None:
        return read_poses(Path(options.poses))
    usual = find_file(folder, usual_name)
    paths = [usual] if usual else pose_files_in(folder)
    if not paths:
        raise ShiftError(f"{folder} has no {usual_name}: give the sensor's poses with --poses FILE", "missing_poses")
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths[:6])
        raise ShiftError(f"{folder} has several pose files ({names}): pick one with --poses FILE", "missing_poses")
    return read_poses(paths[0])


def pair_with_poses(files: Sequence[Path], stamps: Floats | None, poses: PoseFile, remarks: Remarks) -> list[Entry]:
    """The entries of those files that have a pose. The others are counted as skipped."""
    found: list[Floats | None]
    if poses.cut:
        remarks.notes.append(f"the last row of {poses.path.name} is cut short, and was left out")
    if stamps is not None and poses.stamps is not None:
        trajectory = Trajectory(poses.stamps, poses.poses)
        found = [trajectory.at(stamp) for stamp in stamps]
        if all(pose is None for pose in found):
            raise _never_meet(stamps, trajectory, poses.path)
    else:
        if poses.stamps is not None and len(poses.poses) >= 2 * len(files):
            raise ShiftError(
                f"{poses.path} has {len(poses.poses)} stamped poses, but the {len(files)} frames have no stamps to "
                "meet them: add a times.txt with one stamp a frame, or give one pose a frame",
                "bad_recording",
            )
        rows = _rows_of(files, len(poses.poses) + poses.cut, poses.path, remarks)
        found = [poses.poses[row] if row < len(poses.poses) else None for row in rows]
    entries = [
        Entry(path, partial(np.array, pose), None if stamps is None else float(stamps[index]))
        for index, (path, pose) in enumerate(zip(files, found, strict=True))
        if pose is not None
    ]
    if len(entries) < len(files):
        remarks.skipped["no_pose"] = len(files) - len(entries)
    return entries


def frame_stamps(folder: Path, files: Sequence[Path], remarks: Remarks) -> Floats | None:
    """The stamps in the folder's times.txt, or else in the files' names."""
    if path := find_file(folder, "times.txt"):
        times = read_times(path)
        return times[_rows_of(files, len(times), path, remarks)]
    return stamps_in_names(files)


def _rows_of(files: Sequence[Path], count: int, table: Path, remarks: Remarks) -> list[int]:
    if count < len(files):
        raise ShiftError(f"{table} has only {count} rows for {len(files)} frames", "bad_recording")
    rows = list(range(len(files)))
    if count > len(files):
        # Going by the number in a name keeps an excerpt, or a folder with a frame missing, in step with its rows.
        if numbers := frame_numbers(files):
            first = 1 if numbers[0] == 1 and files[0].suffix != ".bin" else 0  # KITTI always counts from 0
            if numbers[-1] - first < count:
                rows = [number - first for number in numbers]
        remarks.notes.append(
            f"{table.name} has {count} rows for {len(files)} frames, so {count - len(files)} are spare; "
            f"{files[0].name} takes row {rows[0] + 1} and {files[-1].name} row {rows[-1] + 1}"
        )
    return rows


def _never_meet(stamps: Floats, trajectory: Trajectory, path: Path) -> ShiftError:
    return ShiftError(
        f"no frame has a pose: the frames span {stamps.min():.3f} to {stamps.max():.3f} s, and the poses in {path} "
        f"{trajectory.stamps[0]:.3f} to {trajectory.stamps[-1]:.3f} s; gaps over {trajectory.max_gap_s:g} s are "
        "not bridged",
        "bad_recording",
    )
