"""A folder of depth images, with poses and optional colour images."""

import re
from pathlib import Path

from ...errors import ShiftError
from ..formats.images import DEPTH_FORMATS, holds_depth, read_depth
from ..poses.pairing import find_poses, frame_stamps, pair_with_poses, pose_files_in
from ..source import ColorStream, Options, Posed, Remarks, Source
from .color_files import COLOR_ENDINGS, color_stream, nearest_in_time
from .file_source import depth_source
from .folders import frame_numbers, home_of, parent_of, series_in, stamps_in_names, subfolders

LOOKS_LIKE = f"depth images ({', '.join(DEPTH_FORMATS)}) with poses"
_COLOR_WORDS = "rgb|colou?r"
_OTHER_IMAGES = re.compile(r"^(rgb|colou?r|conf(idence)?|masks?)/(?!.*depth)|disparity", re.IGNORECASE)
_COLOR_FOLDER = re.compile(rf"({_COLOR_WORDS})([-_ ]?(images?|frames|raw))?|images?", re.IGNORECASE)


def depth_series_in(folder: Path) -> list[list[Path]]:
    """The likeliest series of depth images in a folder or its subfolders."""
    places = [folder, *subfolders(folder)]
    images = [files for ending in DEPTH_FORMATS for files in series_in(places, [ending])]
    depths = [files for files in images if holds_depth(files[0])]
    depths = [files for files in depths if not _OTHER_IMAGES.search(_names([files]))] or [
        files for files in depths if "disparity" not in _names([files]).lower()
    ]
    depths = _preferred(depths, "depth")
    return [files for files in depths if files[0].suffix.lower() == depths[0][0].suffix.lower()]


def open_if_present(folder: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens a folder of depth images. Returns None if it holds no images in a format of depth."""
    depths = depth_series_in(folder)
    if not depths:
        for files in _preferred(series_in([folder, *subfolders(folder)], DEPTH_FORMATS), "depth")[:1]:
            if holds_depth(files[0]):
                raise ShiftError(f"{files[0]} is named as disparity: convert it to depth", "bad_recording")
            try:
                read_depth(files[0])
            except ShiftError as error:
                raise ShiftError(error.message, "bad_recording") from error
        return None
    if len(depths) > 1:
        text = f"{folder} has several series of depth images ({_names(depths)}): name a folder that holds only one"
        raise ShiftError(text, "bad_recording")
    files = depths[0]
    home = home_of(files, pose_files_in) or folder
    stamps = frame_stamps(home, files, remarks)

    def poses() -> Posed:
        return pair_with_poses(files, stamps, find_poses(options, home), options, remarks)

    return depth_source(files[0].suffix.lower()[1:], folder, files, stamps, options, poses, lambda: _colors(files))


def _colors(depths: list[Path]) -> ColorStream:
    depth_folder = depths[0].parent
    # Search the nearest folder first, because the parent may hold other recordings.
    for places in ([depth_folder], _color_folders(depth_folder), _color_folders(parent_of(depth_folder))):
        images = [files for files in series_in(places, COLOR_ENDINGS) if len(files) > 1 or len(depths) == 1]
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


def _preferred(series: list[list[Path]], words: str) -> list[list[Path]]:
    """The series whose names match `words`, or else all. Single images count only if there is no longer series."""
    series = [files for files in series if len(files) > 1] or series
    series = [files for files in series if len(files) == 1 or re.search(r"\d", files[0].stem)] or series
    return [files for files in series if re.search(words, _names([files]).lower())] or series


def _names(series: list[list[Path]]) -> str:
    return ", ".join(f"{files[0].parent.name}/{files[0].name}" for files in series[:6])
