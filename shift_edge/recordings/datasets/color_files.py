"""Finds the colour image that belongs to each depth image in a folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..formats.clouds import Colors
from ..formats.images import read_color, read_depth
from ..source import ColorStream

COLOR_ENDINGS = (".png", ".jpg", ".jpeg")
MAX_COLOR_LAG_S = 0.02  # in this time, a fast turn moves the image by about one degree


def nearest_in_time(stamps: Floats, files: Sequence[Path], file_stamps: Floats) -> list[Path | None]:
    """For each stamp, the file nearest in time, or None if none is within MAX_COLOR_LAG_S.

    `file_stamps` must be sorted, except for any NaN.
    """
    known = np.flatnonzero(np.isfinite(file_stamps))
    files, file_stamps = [files[index] for index in known.tolist()], file_stamps[known]
    nearest = np.searchsorted((file_stamps[1:] + file_stamps[:-1]) / 2, stamps)
    close = np.abs(file_stamps[nearest] - stamps) <= MAX_COLOR_LAG_S
    return [files[index] if near else None for index, near in zip(nearest, close, strict=True)]


def color_stream(depths: Sequence[Path], colors: Sequence[Path | None], if_none: str) -> ColorStream:
    """Returns a reader of colour images. `colors` has a file or None per depth image.

    Raises a ShiftError with the text `if_none` if no file exists, and another if the image sizes differ.
    """
    present = [path if path is not None and path.is_file() else None for path in colors]
    first = next((path for path in present if path), None)
    if first is None:
        raise ShiftError(if_none)
    check_registered(read_color(first).shape, read_depth(depths[0]).shape, first)

    def read(numbers: Sequence[int]) -> Iterator[Colors | None]:
        for number in numbers:
            path = present[number]
            yield None if path is None else read_color(path)

    return read


def check_registered(color: tuple[int, ...], depth: tuple[int, ...], name: object) -> None:
    """Raises a ShiftError if the shapes of a colour image and a depth image differ in width or height."""
    if color[:2] != depth[:2]:
        sizes = f"{color[1]} x {color[0]} pixels and the depth {depth[1]} x {depth[0]}"
        raise ShiftError(f"{name} has {sizes}, so it is not registered to it")
