"""Sources for recordings with one file per frame."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ...poses import Floats
from ..calibration import calibration_files_in, find_calibration
from ..formats.images import read_depth
from ..source import Capture, ColorStream, Options, Posed, Source
from .folders import home_of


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
        stamps=stamps,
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
    """Builds a Source from 16-bit depth images in millimetres.

    The calibration is looked for in `folder`, then in the images' folder, then in its parent.
    """

    def home() -> Path:
        return folder if calibration_files_in(folder) else home_of(files, calibration_files_in) or folder

    return replace(
        file_source(layout, files, stamps, read_depth, find_poses),
        find_calibration=lambda: find_calibration(options.intrinsics, home()),
        find_colors=find_colors,
    )
