"""The KITTI odometry layout: velodyne/N.bin, the left camera's poses, and calib.txt with Tr, LiDAR to camera."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..files import open_to_read
from .folders import find_file, frame_files
from .pairing import find_poses, frame_stamps, pair_with_poses
from .pose_files import Floats, as_poses
from .recording import Options, Recording, Remarks
from .streams import scan_recording
from .tables import read_lines

LOOKS_LIKE = "KITTI (velodyne/N.bin)"
_POINT_BYTES = 16  # x, y, z and intensity


def open_if_present(folder: Path, options: Options) -> Recording | None:
    if folder.resolve().name.lower() == "velodyne":
        folder = folder.resolve().parent
    scans = find_file(folder, "velodyne")
    files = frame_files(scans, ".bin") if scans and scans.is_dir() else []
    if not files:
        return None
    remarks = Remarks()
    official = folder.resolve().parent.parent / "poses" / f"{folder.resolve().name}.txt"
    if options.poses is None and not find_file(folder, "poses.txt") and official.is_file():
        options = replace(options, poses=official)
    poses = find_poses(options, folder)
    if calibration := find_file(folder, "calib.txt"):
        # Changing the axes on both sides keeps the world in the LiDAR's first frame, where z is up.
        lidar_to_camera = _read_tr(calibration)
        poses = replace(poses, poses=np.linalg.inv(lidar_to_camera) @ poses.poses @ lidar_to_camera)
    else:
        remarks.notes.append("there is no calib.txt, so the poses are taken as the LiDAR's; KITTI's own need its Tr")
    entries = pair_with_poses(files, frame_stamps(folder, files, remarks), poses, remarks)
    return scan_recording(folder, "kitti", entries, read_bin, options, remarks)


def read_bin(path: Path) -> NDArray[np.float32]:
    """The N x 3 points of a scan."""
    with open_to_read(path) as file:
        data = file.read()
    if len(data) % _POINT_BYTES:
        raise ShiftError(f"{path} is cut short, or does not hold points of four 32-bit floats", "bad_file")
    return np.frombuffer(data, dtype="<f4").reshape(-1, 4)[:, :3]


def _read_tr(path: Path) -> Floats:
    for row in read_lines(path):
        if key := re.match(r"""["']?Tr(_velo_to_cam)?\b["':=]*""", row.text, re.IGNORECASE):
            numbers = replace(row, text=row.text[key.end() :].lstrip(" \t:=")).numbers()
            if len(numbers) not in (12, 16):
                raise row.error(f"Tr must have 12 numbers, not {len(numbers)}")
            matrix: Floats = as_poses(np.array([numbers]))[0]
            turn = matrix[:3, :3]
            rigid = np.allclose(turn.T @ turn, np.eye(3), atol=0.01) and np.allclose(matrix[3], [0, 0, 0, 1])
            if not (rigid and np.isfinite(matrix).all() and np.linalg.det(turn) > 0):
                raise row.error("Tr is not a rotation and a translation")
            return matrix
    raise ShiftError(
        f"{path} has no line `Tr:`, from the LiDAR to the camera: use the calib.txt of KITTI's calibration download, "
        "or remove the file if the poses are the LiDAR's own",
        "bad_file",
    )
