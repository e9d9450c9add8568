"""Recordings on disk, read as a stream of posed frames."""

import numpy as np

from .._util.files import PathLike, checked_path
from ..errors import ShiftError
from . import bags
from .datasets import depth_folder, kitti, scan_folder, threedmatch, tum
from .frame import Frame
from .recording import Recording, Survey
from .source import Options, Remarks, Source

__all__ = ["Frame", "Options", "Recording", "Survey", "open_recording", "survey_recording"]

# A layout is a module with LOOKS_LIKE and open_if_present(). Those with the surest marks come first.
_LAYOUTS = (tum, kitti, threedmatch, bags, scan_folder, depth_folder)
_SINGLE_FILE_LAYOUTS = (bags, scan_folder)


def open_recording(path: PathLike, options: Options | None = None) -> Recording:
    """Recognises a recording's layout, and reads all of it but the frames."""
    return survey_recording(path, options).recording()


def survey_recording(path: PathLike, options: Options | None = None) -> Survey:
    """The same as far as it goes: what the recording lacks is listed, not raised."""
    place, options, remarks = checked_path(path), options or Options(), Remarks()
    if not place.exists():
        raise ShiftError(f"{place} does not exist", "cannot_read")
    with np.errstate(all="ignore"):  # a pose that is not finite is refused by name, with its frame
        for layout in _LAYOUTS if place.is_dir() else _SINGLE_FILE_LAYOUTS:
            source: Source | None = layout.open_if_present(place, options, remarks)
            if source is not None:
                return Survey(place, source, options, remarks)
    known = "; ".join(layout.LOOKS_LIKE for layout in _LAYOUTS)
    raise ShiftError(f"{place} is not a recording: expected one of these: {known}", "not_a_recording")
