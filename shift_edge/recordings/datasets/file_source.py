"""Sources for recordings with one file per frame."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..calibration import calibration_files_in, find_calibration
from ..formats.images import read_depth
from ..formats.stamps import without_gaps
from ..formats.tables import warn_not_finite
from ..poses.rigid import inverted
from ..source import Capture, ColorStream, Options, Posed, Remarks, Source
from .folders import find_file, parent_of, readable

_SHARED_CALIBRATION = "cam_params.json"  # Replica keeps one above all its scenes


def file_source(
    layout: str,
    files: Sequence[Path],
    stamps: Floats | None,
    read: Callable[[Path], Capture],
    find_poses: Callable[[], Posed],
) -> Source:
    """Builds a Source from one file per frame, and the function that reads such a file."""
    return Source(
        layout=layout,
        count=len(files),
        stamps=None if stamps is None else without_gaps(stamps),
        name=lambda number: str(files[number]),
        read=lambda numbers: (read(files[number]) for number in numbers),
        find_poses=find_poses,
    )


def depth_source(
    layout: str,
    folder: Path,
    files: Sequence[Path],
    stamps: Floats | None,
    options: Options,
    find_poses: Callable[[], Posed],
    find_colors: Callable[[], ColorStream],
) -> Source:
    """Builds a Source from depth images, whose integers are millimetres unless their calibration says otherwise.

    The calibration is looked for in `folder`, then in the images' folder, then in its parent.
    """

    def home() -> Path:
        own, above = files[0].parent, parent_of(files[0].parent)
        # Above a folder that is a whole recording lie other recordings' files, so there the name must be clear.
        is_part = own != folder or "depth" in own.resolve().name.lower()
        for place, any_name in (folder, True), (own, True), (above, is_part):
            if calibration_files_in(place, any_name):
                return place
        return next(iter(readable([parent_of(folder)], _has_shared_calibration)), folder)

    return replace(
        file_source(layout, files, stamps, read_depth, find_poses),
        find_calibration=lambda: find_calibration(options.intrinsics, home()),
        find_colors=find_colors,
    )


def poses_beside(paths: Sequence[Path], read: Callable[[Path], Floats], options: Options, remarks: Remarks) -> Posed:
    """Gives each frame the pose in its own file of `paths`. It skips one that has no file, or no finite pose."""
    poses: dict[int, Floats] = {}
    present = [number for number, path in enumerate(paths) if path.is_file()]
    for number in present:
        with suppress(ShiftError):  # raised when its frame is read, so that a cut last frame is only skipped
            poses[number] = read(paths[number])
    lost = {number for number, pose in poses.items() if not np.isfinite(pose).all()}
    if len(lost) == len(present):
        raise ShiftError(f"{paths[present[0]]}: the pose is not finite, nor is any other", "bad_file")
    if lost:
        warn_not_finite(remarks.warnings, str(paths[min(lost)]), len(lost), "pose")
    remarks.facts["poses"] = "*" + "".join(paths[0].suffixes[-2:])

    def pose(number: int) -> Floats:
        stored = poses[number].copy() if number in poses else read(paths[number])
        return inverted(stored) if options.invert_poses else stored

    return Posed([number for number in present if number not in lost], pose)


def _has_shared_calibration(folder: Path) -> bool:
    return find_file(folder, _SHARED_CALIBRATION) is not None
