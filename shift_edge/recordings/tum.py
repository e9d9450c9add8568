"""The TUM RGB-D layout: depth.txt lists the images, and groundtruth.txt has poses at stamps of their own."""

import os
from pathlib import Path

from ..errors import ShiftError
from .folders import find_file
from .pairing import find_poses, pair_with_poses
from .recording import Options, Recording, Remarks
from .stamps import read_listing
from .streams import depth_recording

LOOKS_LIKE = "TUM (depth.txt)"
_DEPTH_SCALE = 1 / 5000


def open_if_present(folder: Path, options: Options) -> Recording | None:
    listing = find_file(folder, "depth.txt")
    if listing is None:
        return None
    remarks = Remarks()
    files, stamps = read_listing(listing)
    present = [index for index, path in enumerate(files) if os.path.isfile(path)]
    if not present:
        raise ShiftError(f"none of the {len(files)} images that {listing} lists is there", "bad_recording")
    if len(present) < len(files):
        remarks.skipped["missing"] = len(files) - len(present)
    poses = find_poses(options, folder, "groundtruth.txt")
    entries = pair_with_poses([files[index] for index in present], stamps[present], poses, remarks)
    return depth_recording(folder, "tum", entries, _DEPTH_SCALE, options, remarks)
