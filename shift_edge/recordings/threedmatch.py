"""The 3DMatch and 7-Scenes layout: frame-N.depth.png in millimetres, each with its frame-N.pose.txt."""

from functools import partial
from pathlib import Path

from .calibration import INTRINSICS_FILE
from .folders import find_file, frame_files, home_of
from .pairing import Entry, find_poses, frame_stamps, pair_with_poses
from .pose_files import read_one_pose
from .recording import Options, Recording, Remarks
from .streams import depth_recording

LOOKS_LIKE = "3DMatch (frame-N.depth.png)"
_DEPTH_ENDING = ".depth.png"
_DEPTH_SCALE = 0.001


def open_if_present(folder: Path, options: Options) -> Recording | None:
    files = frame_files(folder, _DEPTH_ENDING)
    if not files:
        return None
    remarks = Remarks()
    pose_paths = {path: path.with_name(path.name[: -len(_DEPTH_ENDING)] + ".pose.txt") for path in files}
    entries = [Entry(path, partial(read_one_pose, pose)) for path, pose in pose_paths.items() if pose.is_file()]
    if options.poses is not None or not entries:
        entries = pair_with_poses(files, frame_stamps(folder, files, remarks), find_poses(options, folder), remarks)
    elif len(entries) < len(files):
        remarks.skipped["no_pose"] = len(files) - len(entries)
    home = home_of(files, lambda place: find_file(place, INTRINSICS_FILE)) or folder
    return depth_recording(home, "3dmatch", entries, _DEPTH_SCALE, options, remarks)
