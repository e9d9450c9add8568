"""A folder of PCD scans in the sensor's frame, with a pose file."""

from pathlib import Path

from .folders import frame_files, home_of
from .pairing import find_poses, frame_stamps, pair_with_poses, pose_files_in
from .recording import Options, Recording, Remarks
from .streams import scan_recording

LOOKS_LIKE = "PCD scans (N.pcd) with a pose file"


def open_if_present(folder: Path, options: Options) -> Recording | None:
    files = frame_files(folder, ".pcd")
    if not files:
        return None
    from .pcd import read_pcd  # pypcd4 is needed for nothing else

    remarks = Remarks()
    home = home_of(files, pose_files_in) or folder
    entries = pair_with_poses(files, frame_stamps(home, files, remarks), find_poses(options, home), remarks)
    return scan_recording(folder, "pcd", entries, read_pcd, options, remarks)
