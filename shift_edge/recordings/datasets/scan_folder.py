"""PCD, PLY or .bin scans in the sensor's frame, with a pose file. One such file is a recording of one frame."""

from collections.abc import Callable
from pathlib import Path

from ...errors import ShiftError
from ..formats.bin_scans import bin_reader
from ..formats.clouds import Cloud
from ..formats.pcd import read_pcd
from ..formats.ply import read_ply
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses, pose_files_in
from ..source import Options, Posed, Remarks, Source
from .file_source import file_source
from .folders import frame_files, home_of

LOOKS_LIKE = "PCD, PLY or .bin scans (N.pcd) with a pose file"
_KINDS = ("pcd", "ply", "bin")


def open_if_present(place: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a folder of scans, or a single scan. Returns None if `place` is neither."""
    if not place.is_dir():
        return _one_scan(place, options, remarks) if place.suffix.lower()[1:] in _KINDS else None
    # A mesh or a cloud of the whole map often lies beside the frames.
    kind, files = max(((kind, frame_files(place, f".{kind}")) for kind in _KINDS), key=lambda found: len(found[1]))
    if not files or (len(files) == 1 and any(len(list(place.glob(f"{below}*.png"))) > 1 for below in ("", "*/"))):
        return None
    home = home_of(files, pose_files_in) or place
    stamps = frame_stamps(home, files, remarks)

    def poses() -> Posed:
        return pair_with_poses(files, stamps, find_poses(options, home), options, remarks)

    return file_source(kind, files, stamps, _reader(kind, files[0], remarks), poses)


def _one_scan(path: Path, options: Options, remarks: Remarks) -> Source:
    def poses() -> Posed:
        if options.poses is None:
            text = f"{path} is one cloud with no pose: give its pose with --poses FILE, or name a folder of scans"
            raise ShiftError(text, "missing_poses")
        return pair_with_poses([path], None, find_poses(options, path.parent), options, remarks)

    kind = path.suffix.lower()[1:]
    return file_source(kind, [path], None, _reader(kind, path, remarks), poses)


def _reader(kind: str, first: Path, remarks: Remarks) -> Callable[[Path], Cloud]:
    return bin_reader(first, remarks) if kind == "bin" else read_pcd if kind == "pcd" else read_ply
