"""A folder of 16-bit depth images in millimetres, with a pose file and optional colour images."""

import re
from collections.abc import Iterable
from pathlib import Path

from ...errors import ShiftError
from ..formats.images import holds_depth
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses, pose_files_in
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import COLOR_ENDINGS, color_stream, nearest_in_time
from .file_source import depth_source
from .folders import by_number, contents, frame_numbers, home_of, parent_of, stamps_in_names, subfolders

LOOKS_LIKE = "16-bit depth images (N.png) with a pose file"
_COLOR_WORDS = "rgb|colou?r"
_COLOR_FOLDER = re.compile(rf"({_COLOR_WORDS})([-_ ]?(images?|frames|raw))?|images?", re.IGNORECASE)


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a folder of depth images. Returns None if it holds no PNG images."""
    images = _series([folder, *subfolders(folder)], (".png",))
    depths = _preferred([files for files in images if holds_depth(files[0])], "depth")
    if not depths:
        if images:
            raise ShiftError(f"{images[0][0]} is not a 16-bit grey image, as depth must be", "bad_recording")
        return None
    if len(depths) > 1:
        text = f"{folder} has several series of depth images ({_names(depths)}): name a folder that holds only one"
        raise ShiftError(text, "bad_recording")
    files = depths[0]
    home = home_of(files, pose_files_in) or folder
    stamps = frame_stamps(home, files, remarks)

    def poses() -> Posed:
        return pair_with_poses(files, stamps, find_poses(options, home), options, remarks)

    return depth_source("png", folder, files, stamps, options, poses, lambda: _colors(files))


def _colors(depths: list[Path]) -> ColorStream:
    depth_folder = depths[0].parent
    # Search the nearest folder first, because the parent may hold other recordings.
    for places in ([depth_folder], _color_folders(depth_folder), _color_folders(parent_of(depth_folder))):
        images = [files for files in _series(places, COLOR_ENDINGS) if len(files) > 1 or len(depths) == 1]
        if series := _preferred([files for files in images if not holds_depth(files[0])], _COLOR_WORDS):
            break
    if len(series) != 1:
        found = f"several series of colour images ({_names(series)})" if series else "no folder `rgb` or `color`"
        raise ShiftError(f"beside {depth_folder} there is {found}")
    colors = series[0]
    stamps, color_stamps = stamps_in_names(depths), stamps_in_names(colors)
    numbers, color_numbers = frame_numbers(depths), frame_numbers(colors)
    paths: list[Path | None]
    if stamps is not None and color_stamps is not None:
        paths = nearest_in_time(stamps, colors, color_stamps)
    elif numbers and color_numbers:
        paths = list(map(dict(zip(color_numbers, colors, strict=True)).get, numbers))
    else:
        paths = list(colors) if len(colors) == len(depths) else []
    return color_stream(depths, paths, f"the numbers of {_names(series)} are not those of the depth images")


def _color_folders(folder: Path) -> list[Path]:
    return [place for place in subfolders(folder) if _COLOR_FOLDER.fullmatch(place.name)]


def _series(folders: Iterable[Path], endings: tuple[str, ...]) -> list[list[Path]]:
    """Groups the images by folder, and by file name with the numbers removed."""
    groups: dict[tuple[Path, str], list[Path]] = {}
    for folder in folders:
        for path in contents(folder):
            if path.suffix.lower() in endings:
                pattern, numbers = re.subn(r"\d+(\.\d+)?", "#", path.stem.lower())
                groups.setdefault((folder, pattern if numbers else ""), []).append(path)
    return [sorted(files, key=by_number) for files in groups.values()]


def _preferred(series: list[list[Path]], words: str) -> list[list[Path]]:
    """The series whose names match `words`, or else all. Single images count only if there is no longer series."""
    series = [files for files in series if len(files) > 1] or series
    return [files for files in series if re.search(words, _names([files]).lower())] or series


def _names(series: list[list[Path]]) -> str:
    return ", ".join(f"{files[0].parent.name}/{files[0].name}" for files in series[:6])
