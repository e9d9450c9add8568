"""The 3DMatch and 7-Scenes layout: frame-N.depth.png in millimetres, each with its frame-N.pose.txt."""

from pathlib import Path

from ...poses import Floats
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses
from ..poses.pose_files import read_one_pose
from ..poses.rigid import inverted
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import COLOR_ENDINGS, color_stream
from .file_source import depth_source
from .folders import frame_files

LOOKS_LIKE = "3DMatch (frame-N.depth.png)"
_DEPTH_ENDING = ".depth.png"
_POSE_ENDING = ".pose.txt"


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a 3DMatch or 7-Scenes sequence. Returns None if the folder has another layout."""
    files = frame_files(folder, _DEPTH_ENDING)
    if not files:
        return None
    stamps = frame_stamps(folder, files, remarks)

    def pose_from_file(number: int) -> Floats:
        pose = read_one_pose(_sibling(files[number], _POSE_ENDING), options.quaternion_order)
        return inverted(pose) if options.invert_poses else pose

    def poses() -> Posed:
        numbers = [number for number, path in enumerate(files) if _sibling(path, _POSE_ENDING).is_file()]
        if options.poses is not None or not numbers:
            return pair_with_poses(files, stamps, find_poses(options, folder), options, remarks)
        remarks.facts["poses"] = f"*{_POSE_ENDING}"
        return Posed(numbers, pose_from_file)

    def colors() -> ColorStream:
        choices = ((_sibling(path, f".color{ending}") for ending in COLOR_ENDINGS) for path in files)
        found = [next(filter(Path.is_file, paths), None) for paths in choices]
        return color_stream(files, found, f"{files[0].parent} has no *.color.png or *.color.jpg")

    return depth_source("3dmatch", folder, files, stamps, options, poses, colors)


def _sibling(depth: Path, ending: str) -> Path:
    return depth.with_name(depth.name[: -len(_DEPTH_ENDING)] + ending)
