"""Recordings on disk, read as a stream of posed frames."""

import numpy as np

from ..errors import ShiftError
from ..files import PathLike, checked_path
from . import kitti, pcd_folder, threedmatch, tum
from .frame import Frame
from .recording import Options, Recording

__all__ = ["Frame", "Options", "Recording", "open_recording"]

# A layout is a module with LOOKS_LIKE and open_if_present(). Those with the surest marks come first.
_LAYOUTS = (tum, kitti, threedmatch, pcd_folder)


def open_recording(path: PathLike, options: Options | None = None) -> Recording:
    """Recognises a recording's layout, and reads all of it but the frames."""
    folder = checked_path(path)
    if not folder.exists():
        raise ShiftError(f"{folder} does not exist", "cannot_read")
    if folder.is_dir():
        for layout in _LAYOUTS:
            with np.errstate(all="ignore"):  # a pose that is not finite is refused by name, with its frame
                recording: Recording | None = layout.open_if_present(folder, options or Options())
            if recording is not None:
                return recording
    known = "; ".join(layout.LOOKS_LIKE for layout in _LAYOUTS)
    raise ShiftError(
        f"{folder} is not a recording: expected a folder in one of these layouts: {known}", "bad_recording"
    )
