"""Finds a recording's poses among its files."""

import re
from dataclasses import replace
from pathlib import Path

from ...errors import ShiftError
from ..datasets.folders import contents, find_file, readable, subfolders
from ..source import Options
from .pose_files import PoseFile, pose_series_in, read_poses
from .rigid import inverted

_POSE_FILE_NAME = re.compile(r"(?=.*(pose|traj|odom|ground_?truth)).*\.(txt|csv|tsv|tum|kitti)|gt\.txt", re.IGNORECASE)
_POSE_FOLDER_NAME = re.compile(r"((cam|camera|lidar|scan|gt)[-_ ]?)?poses?", re.IGNORECASE)
_POSSIBLE_NAME = re.compile(r".*\.(log|freiburg)|graph\.txt|pose\.json|.*list\.csv|poses?\.npy", re.IGNORECASE)


def pose_files_in(folder: Path) -> list[Path]:
    """Lists the text files in a folder whose names suggest poses.

    Without one, it lists the folders with a file for each frame, or else other programs' files that hold poses.
    """
    files = [path for path in contents(folder) if path.is_file()]
    named = [path for path in files if _POSE_FILE_NAME.fullmatch(path.name)]
    if len(named) != 1 and (series := pose_series_in(folder)):
        numbered = {path for each in series for path in each}
        return [*(path for path in named if path not in numbered), folder]
    return (
        named
        or [path for place in subfolders(folder) if _POSE_FOLDER_NAME.fullmatch(place.name) for path in _within(place)]
        or readable((path for path in files if _POSSIBLE_NAME.fullmatch(path.name)), read_poses)
    )


def find_poses(options: Options, folder: Path, usual_name: str = "poses.txt") -> PoseFile:
    """Reads the poses given in `options`, or else `usual_name` in `folder`, or else its only other poses."""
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


def _within(folder: Path) -> list[Path]:
    """A folder of poses itself, if it has a file for each frame, or else its files that are whole trajectories."""
    files = [path for path in contents(folder) if path.is_file()]
    if not pose_series_in(folder) and (whole := [path for path in files if _POSE_FILE_NAME.fullmatch(path.name)]):
        return whole
    return [folder] if pose_series_in(folder, any_name=True) else []
