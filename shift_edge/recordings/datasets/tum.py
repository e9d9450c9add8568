"""The TUM RGB-D layout: depth.txt lists the images, and groundtruth.txt has poses with separate stamps."""

import os
from dataclasses import replace
from pathlib import Path

from ...errors import ShiftError
from ..formats.stamps import read_listing
from ..poses.pairing import find_poses, pair_with_poses
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import MAX_COLOR_LAG_S, color_stream, nearest_in_time
from .file_source import depth_source
from .folders import find_file

LOOKS_LIKE = "TUM (depth.txt)"
_DEPTH_SCALE = 1 / 5000


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a TUM RGB-D sequence. Returns None if the folder has no depth.txt."""
    listing = find_file(folder, "depth.txt")
    if listing is None:
        return None
    listed, listed_stamps = read_listing(listing)
    present = [index for index, path in enumerate(listed) if os.path.isfile(path)]
    if not present:
        text = f"none of the {len(listed)} images that {listing} lists is there; the first is {listed[0]}"
        raise ShiftError(text, "bad_recording")
    if len(present) < len(listed):
        remarks.skipped["missing"] = len(listed) - len(present)
    files, stamps = [listed[index] for index in present], listed_stamps[present]

    def poses() -> Posed:
        return pair_with_poses(files, stamps, find_poses(options, folder, "groundtruth.txt"), options, remarks)

    def colors() -> ColorStream:
        rgb = find_file(folder, "rgb.txt")
        if rgb is None:
            raise ShiftError(f"{folder} has no rgb.txt")
        if_none = f"no image of {rgb} is on disk and within {MAX_COLOR_LAG_S:g} s of a depth image"
        return color_stream(files, nearest_in_time(stamps, *read_listing(rgb)), if_none)

    return replace(depth_source("tum", folder, files, stamps, options, poses, colors), depth_scale=_DEPTH_SCALE)
