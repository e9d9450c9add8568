"""Recordings that keep each frame in a file of its own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import ShiftError
from ..sensors import Camera, Lidar
from .calibration import find_intrinsics
from .frame import Frame
from .lidar_geometry import estimate_lidar
from .pairing import Entry
from .recording import Options, Recording, Remarks

Reader = Callable[[Path], NDArray[Any]]

_SCANS_SAMPLED = 4


def depth_recording(
    folder: Path, layout: str, entries: Sequence[Entry], depth_scale: float, options: Options, remarks: Remarks
) -> Recording:
    """A recording of 16-bit images, whose layout has this `depth_scale` unless the options give another."""
    from .depth_images import read_depth  # Pillow is needed for nothing else

    if options.lidar is not None:
        remarks.notes.append("--lidar is ignored: this recording holds depth images")
    fx, fy, cx, cy = find_intrinsics(options.intrinsics, folder)
    height, width = read_depth(entries[0].path).shape
    if not (0 <= cx <= width and 0 <= cy <= height):
        raise ShiftError(
            f"the intrinsics do not fit the images: the centre ({cx:g}, {cy:g}) lies outside {width} x {height} pixels",
            "bad_sensor",
        )
    scale = depth_scale if options.depth_scale is None else options.depth_scale
    return _recording(folder, layout, Camera(width, height, fx, fy, cx, cy, scale), entries, read_depth, remarks)


def scan_recording(
    folder: Path, layout: str, entries: Sequence[Entry], read: Reader, options: Options, remarks: Remarks
) -> Recording:
    """A recording of scans. Unless the options give the LiDAR, a few scans from along the way show it."""
    if options.intrinsics is not None or options.depth_scale is not None:
        remarks.notes.append("--intrinsics and --depth-scale are ignored: this recording holds scans")
    lidar = options.lidar
    if lidar is None:
        scans = [read(entries[0].path)]
        for entry in entries[:: -(-len(entries) // _SCANS_SAMPLED)][1:]:
            with suppress(ShiftError):  # the stream reports it, or skips it if it is the last
                scans.append(read(entry.path))
        lidar = estimate_lidar(scans)
    return _recording(folder, layout, lidar, entries, read, remarks)


def _recording(
    folder: Path, layout: str, sensor: Camera | Lidar, entries: Sequence[Entry], read: Reader, remarks: Remarks
) -> Recording:
    def frames() -> Iterator[Frame]:
        for entry in entries:
            try:
                frame = Frame(read(entry.path), entry.pose(), sensor, entry.stamp, str(entry.path))
            except ShiftError as error:
                # A recorder that was stopped leaves its last frame unfinished. Damage elsewhere is the user's to see.
                if entry is not entries[-1] or error.code != "bad_file" or len(entries) == 1:
                    raise
                remarks.skipped["cut"] = 1
                return
            yield frame

    return Recording(folder, layout, sensor, len(entries), frames, remarks)
