"""The KITTI odometry layout: velodyne/N.bin, the left camera's poses, and calib.txt with Tr, LiDAR to camera."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..formats.bin_scans import bin_reader
from ..formats.tables import read_lines
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses
from ..poses.pose_files import PoseFile
from ..poses.rigid import as_poses, is_rigid
from ..source import Options, Posed, Remarks, Source
from .file_source import file_source
from .folders import find_file, frame_files

LOOKS_LIKE = "KITTI (velodyne/N.bin)"


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a KITTI odometry sequence. Returns None if the folder has another layout."""
    if folder.resolve().name.lower() == "velodyne":
        folder = folder.resolve().parent
    scans = find_file(folder, "velodyne")
    files = frame_files(scans, ".bin") if scans and scans.is_dir() else []
    if not files:
        return None
    stamps = frame_stamps(folder, files, remarks)

    def poses() -> Posed:
        found = _find_poses(folder, options)
        if options.sensor_offset is not None:  # these extrinsics replace Tr
            return pair_with_poses(files, stamps, found, options, remarks)
        if calibration := find_file(folder, "calib.txt"):
            found = _as_lidars(found, calibration)
        else:
            remarks.notes.append(
                "there is no calib.txt, so the poses are taken as the LiDAR's; KITTI's own need its Tr"
            )
        return pair_with_poses(files, stamps, found, options, remarks)

    return file_source("kitti", files, stamps, bin_reader(files[0], remarks), poses)


def _find_poses(folder: Path, options: Options) -> PoseFile:
    official = folder.resolve().parent.parent / "poses" / f"{folder.resolve().name}.txt"
    if options.poses is None and not find_file(folder, "poses.txt") and official.is_file():
        options = replace(options, poses=official)
    return find_poses(options, folder)


def _as_lidars(poses: PoseFile, calibration: Path) -> PoseFile:
    lidar_to_camera = _read_tr(calibration)
    if np.array_equal(lidar_to_camera, np.eye(4)):
        return poses
    note = (
        f"the poses are taken as the camera's, and `Tr` of {calibration} is applied to them; if they are the LiDAR's "
        "own, --sensor-offset 0,0,0 turns that off"
    )
    # Changing the axes on both sides keeps the world in the LiDAR's first frame, where z is up.
    changed = np.linalg.inv(lidar_to_camera) @ poses.poses @ lidar_to_camera
    return replace(poses, poses=changed, notes=[*poses.notes, note])


def _read_tr(path: Path) -> Floats:
    for row in read_lines(path):
        if key := re.match(r"""["']?Tr(_velo_to_cam)?\b["':=]*""", row.text, re.IGNORECASE):
            numbers = replace(row, text=row.text[key.end() :].lstrip(" \t:=")).numbers()
            if len(numbers) not in (12, 16):
                raise row.error(f"Tr must have 12 numbers, not {len(numbers)}")
            matrix: Floats = as_poses(np.array([numbers]))[0]
            if not is_rigid(matrix):
                raise row.error("Tr is not a rotation and a translation")
            return matrix
    raise ShiftError(
        f"{path} has no line `Tr:`, from the LiDAR to the camera: use the calib.txt of KITTI's calibration download, "
        "or remove the file if the poses are the LiDAR's own",
        "bad_file",
    )
