"""The 3DMatch and 7-Scenes layout: frame-N.depth.png or another depth format, each with frame-N.pose.txt."""

from pathlib import Path

from ..formats.images import DEPTH_FORMATS
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses
from ..poses.pose_files import read_one_pose
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import COLOR_ENDINGS, color_stream
from .file_source import depth_source, poses_beside
from .folders import frame_files

LOOKS_LIKE = "3DMatch (frame-N.depth.png)"
_POSE_ENDING = ".pose.txt"


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a 3DMatch or 7-Scenes sequence. Returns None if the folder has another layout."""
    files = next(filter(None, (frame_files(folder, f".depth{ending}") for ending in DEPTH_FORMATS)), None)
    if not files:
        return None
    stamps = frame_stamps(folder, files, remarks)

    def poses() -> Posed:
        own = [_sibling(path, _POSE_ENDING) for path in files]
        if options.poses is not None or not any(map(Path.is_file, own)):
            return pair_with_poses(files, stamps, find_poses(options, folder), options, remarks)
        return poses_beside(own, lambda path: read_one_pose(path, options.quaternion_order), options, remarks)

    def colors() -> ColorStream:
        choices = ((_sibling(path, f".color{ending}") for ending in COLOR_ENDINGS) for path in files)
        found = [next(filter(Path.is_file, paths), None) for paths in choices]
        return color_stream(files, found, f"{files[0].parent} has no *.color.png or *.color.jpg")

    return depth_source("3dmatch", folder, files, stamps, options, poses, colors)


def _sibling(depth: Path, ending: str) -> Path:
    return depth.with_name(depth.stem[: -len(".depth")] + ending)
