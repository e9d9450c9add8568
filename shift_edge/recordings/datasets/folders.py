"""Finds a recording's files and sorts them."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ..formats.stamps import in_seconds

_MIN_UNIX_TIME = 1e8


def contents(folder: Path) -> list[Path]:
    """Lists a folder in order, without hidden files such as the `._` files of macOS."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise ShiftError(f"cannot read {folder}: {error.strerror}", "cannot_read") from error


def subfolders(folder: Path) -> list[Path]:
    """Lists the readable subfolders of a folder."""
    return [place for place in contents(folder) if place.is_dir() and os.access(place, os.R_OK)]


def parent_of(folder: Path) -> Path:
    """The parent of a folder. Unlike Path.parent, it also works for `.` and `..`."""
    return folder.resolve().parent if folder.name in ("", "..") else folder.parent


def find_file(folder: Path, *names: str) -> Path | None:
    """The first of these lower-case names that exists in the folder, ignoring case, or None."""
    present = {path.name.lower(): path for path in contents(folder) if path.name.lower() in names}
    return next((present[name] for name in names if name in present), None)


def frame_files(folder: Path, ending: str) -> list[Path]:
    """Lists the files with this ending in numeric order, so that 2 comes before 10.

    They come from the folder itself, or from a subfolder if that has more of them.
    """

    def inside(place: Path) -> list[Path]:
        return sorted((path for path in contents(place) if path.name.lower().endswith(ending)), key=by_number)

    own = inside(folder)
    # SLAM programs leave a few clouds of the whole map beside their folder of scans.
    groups = [files for files in map(inside, subfolders(folder)) if len(files) > len(own)]
    if len(groups) > 1:
        names = ", ".join(files[0].parent.name for files in groups)
        raise ShiftError(f"{folder} has {ending} files in several folders ({names}): name one of them", "bad_recording")
    return groups[0] if groups else own


def home_of(files: Sequence[Path], holds: Callable[[Path], object]) -> Path | None:
    """The files' folder or else its parent, whichever first passes the test `holds`, or None."""
    own = files[0].parent
    return next((place for place in (own, parent_of(own)) if holds(place)), None)


def frame_numbers(files: Sequence[Path]) -> list[int] | None:
    """The last integer in each file name, or None unless these increase from file to file."""
    digits = [re.findall(r"\d+", path.stem) for path in files]
    if not all(digits):
        return None
    numbers = [int(found[-1]) for found in digits]
    return numbers if numbers == sorted(set(numbers)) else None


def stamps_in_names(files: Sequence[Path]) -> NDArray[np.float64] | None:
    """Stamps in seconds from file names, or None unless each is a Unix time or has a decimal fraction."""
    found = [re.fullmatch(r"\D*(\d+(\.\d+)?)", path.stem) for path in files]
    stamps = [float(match[1]) for match in found if match and (match[2] or float(match[1]) > _MIN_UNIX_TIME)]
    return in_seconds(stamps) if len(stamps) == len(files) else None


def by_number(path: Path) -> list[str | tuple[int, float]]:
    """A sort key for paths that compares the numbers in their names by value."""
    parts = re.split(r"(\d+)(\.\d+)?", path.name.lower())
    key: list[str | tuple[int, float]] = []
    for text, whole, fraction in zip(parts[0::3], parts[1::3], parts[2::3], strict=False):
        key += [text, (int(whole), float(fraction or 0))]
    return [*key, parts[-1]]
