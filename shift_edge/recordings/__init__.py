"""Reads recordings on disk as a stream of frames with poses."""

import numpy as np

from .._util.files import PathLike, checked_path
from ..errors import ShiftError
from . import bags
from .datasets import depth_folder, kitti, scan_folder, slam6d, threedmatch, tum
from .datasets.folders import unwrapped
from .frame import Frame
from .recording import Recording, Survey
from .source import Options, Remarks, Source

__all__ = ["Frame", "Options", "Recording", "Survey", "open_recording", "survey_recording"]

# A layout is a module with LOOKS_LIKE and open_if_present(). The most specific layouts are tried first.
_LAYOUTS = (tum, kitti, threedmatch, bags, slam6d, scan_folder, depth_folder)
_SINGLE_FILE_LAYOUTS = (bags, scan_folder)


def open_recording(path: PathLike, options: Options | None = None) -> Recording:
    """Opens a bag, a dataset folder or a folder of scans or depth images.

    The layout, the poses and the calibration are read now, and the frames when they are iterated. Raises a ShiftError
    that lists what is missing; `options` can supply it.
    """
    return survey_recording(path, options).recording()


def survey_recording(path: PathLike, options: Options | None = None) -> Survey:
    """Inspects a recording that may be incomplete.

    Missing poses, intrinsics or LiDAR geometry are listed in the result's `lacks`, and raise no error.
    """
    location, options, remarks = checked_path(path), options or Options(), Remarks()
    if not location.exists():
        raise ShiftError(f"{location} does not exist", "cannot_read")
    place = unwrapped(location)
    with np.errstate(all="ignore"):  # a non-finite pose gets its own error, which names the frame
        for layout in _LAYOUTS if location.is_dir() else _SINGLE_FILE_LAYOUTS:
            source: Source | None = layout.open_if_present(place, options, remarks)
            if source is not None:
                return Survey(location, source, options, remarks)
    known = "; ".join(layout.LOOKS_LIKE for layout in _LAYOUTS)
    raise ShiftError(f"{location} is not a recording: expected one of these: {known}", "not_a_recording")
