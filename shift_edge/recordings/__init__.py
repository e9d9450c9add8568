"""Reads recordings on disk as a stream of frames with poses."""

import shlex
from pathlib import Path

import numpy as np

from .._util.files import PathLike, checked_path
from ..errors import ShiftError
from ..feeds.ouster import files as ouster_files
from . import bags
from .datasets import depth_folder, kitti, scan_folder, slam6d, threedmatch, tum
from .datasets.folders import contents, unwrapped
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
    _refuse_ouster_file(location)
    with np.errstate(all="ignore"):  # a non-finite pose gets its own error, which names the frame
        for layout in _LAYOUTS if location.is_dir() else _SINGLE_FILE_LAYOUTS:
            source: Source | None = layout.open_if_present(place, options, remarks)
            if source is not None:
                return Survey(location, source, options, remarks)
    for inner in contents(place) if place.is_dir() else ():
        if inner.suffix.lower() in ouster_files.SUFFIXES:
            _refuse_ouster_file(inner)
    known = "; ".join(layout.LOOKS_LIKE for layout in _LAYOUTS)
    raise ShiftError(f"{location} is not a recording: expected one of these: {known}", "not_a_recording")


def _refuse_ouster_file(path: Path) -> None:
    """Only the Ouster SDK reads these, and it cannot be installed beside the readers of bags."""
    if not (path.is_file() and (kind := ouster_files.kind_of(path))):
        return
    address = "--address ipc://ouster-map"
    raise ShiftError(
        f"{path} is {'an OSF file' if kind == 'OSF' else 'a packet capture'}. If it is from an Ouster, map it through "
        f"a service: start `shift-edge serve --config lidar {address} --set service.state_dir=ouster-map "
        f"--set service.restore=never`, run `shift-edge feed ouster --file {shlex.quote(str(path))} {address}`, "
        "which needs the extra ouster, and stop the service. The map is then ouster-map/checkpoint.shiftmap",
        "bad_recording",
    )
