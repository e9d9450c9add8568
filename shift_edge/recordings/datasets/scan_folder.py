"""Scans in the sensor's frame, a file for each, with poses. One such file is a recording of one frame."""

from collections.abc import Callable, Iterable
from pathlib import Path

from ...errors import ShiftError
from ..formats.bin_scans import bin_reader
from ..formats.clouds import Cloud
from ..formats.npy import holds_points, read_npy_cloud
from ..formats.pcd import read_pcd
from ..formats.ply import read_ply
from ..formats.text_clouds import holds_text_points, read_text_cloud
from ..formats.vtk import read_vtk
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses, pose_files_in
from ..source import Options, Posed, Remarks, Source
from .depth_folder import depth_series_in
from .file_source import file_source
from .folders import frame_files, home_of, readable, series_in, subfolders

LOOKS_LIKE = "PCD, PLY, .bin, .npy, .vtk, .xyz or .csv scans (N.pcd) with poses"
_READERS: dict[str, Callable[[Path], Cloud] | None] = {
    "pcd": read_pcd,
    "ply": read_ply,
    "bin": None,  # its first file shows how to read it
    "vtk": read_vtk,
    "xyz": read_text_cloud,
    "npy": read_npy_cloud,
    "csv": read_text_cloud,
}
_USUAL_KINDS = ("pcd", "ply", "bin")
_SHARED_SUFFIXES = {"npy": holds_points, "csv": holds_text_points}  # other data has these too


def open_if_present(place: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a folder of scans, or a single scan. Returns None if `place` is neither."""
    if not place.is_dir():
        kind = place.suffix.lower()[1:]
        is_scan = readable([place], _SHARED_SUFFIXES[kind]) if kind in _SHARED_SUFFIXES else kind in _READERS
        return _one_scan(place, options, remarks) if is_scan else None
    kind, files = _likeliest_scans(place, _USUAL_KINDS)
    if len(files) < 2:
        if any(len(depths) > len(files) for depths in depth_series_in(place)):
            return None
        kind, files = _likeliest_scans(place, _READERS)
    if not files:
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


def _scans_in(folder: Path, kind: str) -> list[Path]:
    if kind not in _SHARED_SUFFIXES:
        files = frame_files(folder, f".{kind}")
        return [] if files and files[0].parent.name == "distortion" else files  # Stray Scanner's tables are .bin too
    series = series_in([folder, *subfolders(folder)], [f".{kind}"])
    scans = [files for files in series if len(files) > 1 and readable(files[:1], _SHARED_SUFFIXES[kind])]
    if len(scans) > 1 and not depth_series_in(folder):
        names = ", ".join(f"{files[0].parent.name}/{files[0].name}" for files in scans[:6])
        raise ShiftError(f"{folder} has several series of scans ({names}): name a folder with one", "bad_recording")
    return scans[0] if scans else []


def _likeliest_scans(folder: Path, kinds: Iterable[str]) -> tuple[str, list[Path]]:
    # A mesh or a cloud of the whole map often lies beside the frames.
    return max(((kind, _scans_in(folder, kind)) for kind in kinds), key=lambda found: len(found[1]))


def _reader(kind: str, first: Path, remarks: Remarks) -> Callable[[Path], Cloud]:
    return _READERS[kind] or bin_reader(first, remarks)
