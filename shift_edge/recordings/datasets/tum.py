"""The TUM RGB-D layout: depth.txt lists the images, and groundtruth.txt has poses with separate stamps."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ..formats.stamps import read_listing
from ..poses.pairing import find_poses, pair_with_poses, pose_files_in
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import MAX_COLOR_LAG_S, color_stream, nearest_in_time
from .file_source import depth_source
from .folders import find_file, parent_of, readable

LOOKS_LIKE = "TUM (depth.txt)"
_DEPTH_SCALE = 1 / 5000


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a TUM RGB-D sequence. It takes its folder of depth images too. Returns None without a depth.txt."""
    listing = find_file(folder, "depth.txt") or _listing_above(folder)
    if listing is None:
        return None
    folder = listing.parent
    listed, listed_stamps = read_listing(listing, remarks.warnings)
    present = [index for index, path in enumerate(listed) if os.path.isfile(path)]
    if not present:
        text = f"none of the {len(listed)} images that {listing} lists is there; the first is {listed[0]}"
        raise ShiftError(text, "bad_recording")
    if len(present) < len(listed):
        remarks.skipped["missing"] = len(listed) - len(present)
    files, stamps = [listed[index] for index in present], listed_stamps[present]

    def poses() -> Posed:
        found = find_poses(options, folder, "groundtruth.txt")
        if len(found.poses) + found.cut != len(listed) or len(files) == len(listed):
            return pair_with_poses(files, stamps, found, options, remarks)
        # There is a row for each listed image, so one that is missing must keep its place.
        posed = pair_with_poses(listed, listed_stamps, found, options, remarks)
        numbers = np.flatnonzero(np.isin(present, posed.numbers)).tolist()
        if not numbers:
            raise ShiftError(f"{found.path} has no pose for an image that is there", "missing_poses")
        return replace(posed, numbers=numbers, pose=lambda number: posed.pose(present[number]))

    def colors() -> ColorStream:
        rgb = find_file(folder, "rgb.txt")
        if rgb is None:
            raise ShiftError(f"{folder} has no rgb.txt")
        if_none = f"no image of {rgb} is on disk and within {MAX_COLOR_LAG_S:g} s of a depth image"
        return color_stream(files, nearest_in_time(stamps, *read_listing(rgb)), if_none)

    return replace(depth_source("tum", folder, files, stamps, options, poses, colors), depth_scale=_DEPTH_SCALE)


def _listing_above(folder: Path) -> Path | None:
    """The depth.txt of the parent, if it lists this folder's images and the folder is no recording of its own."""

    def lists_folder(parent: Path) -> bool:
        listing = find_file(parent, "depth.txt")
        first = read_listing(listing)[0][0] if listing else None
        return first is not None and first.parent.resolve() == folder.resolve() and not pose_files_in(folder)

    return find_file(parent_of(folder), "depth.txt") if readable([parent_of(folder)], lists_folder) else None
