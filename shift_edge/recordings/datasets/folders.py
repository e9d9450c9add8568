"""Finds a recording's files and sorts them."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ..formats.stamps import in_seconds

_MIN_UNIX_TIME = 1e8


def contents(folder: Path) -> list[Path]:
    """Lists a folder in order, without hidden files, nor the `._` files and `__MACOSX` that macOS leaves."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    except OSError as error:
        raise ShiftError(f"cannot read {folder}: {error.strerror}", "cannot_read") from error


def subfolders(folder: Path) -> list[Path]:
    """Lists the readable subfolders of a folder."""
    return [place for place in contents(folder) if place.is_dir() and os.access(place, os.R_OK)]


def unwrapped(place: Path) -> Path:
    """The folder inside, if that is all that `place` holds, as after unpacking an archive. Else `place` itself."""
    inside = contents(place) if place.is_dir() else []
    return inside[0] if len(inside) == 1 and inside[0].is_dir() else place


def parent_of(folder: Path) -> Path:
    """The parent of a folder. Unlike Path.parent, it also works for `.` and `..`."""
    return folder.resolve().parent if folder.name in ("", "..") else folder.parent


def find_file(folder: Path, *names: str) -> Path | None:
    """The first of these lower-case names that exists in the folder, ignoring case, or None."""
    present = {path.name.lower(): path for path in contents(folder) if path.name.lower() in names}
    return next((present[name] for name in names if name in present), None)


def frame_files(folder: Path, ending: str) -> list[Path]:
    """Lists the files with this ending in numeric order, so that 2 comes before 10.

    They come from the folder itself, or a subfolder that has more of them, or one each from numbered subfolders.
    """

    def inside(place: Path) -> list[Path]:
        return sorted((path for path in contents(place) if path.name.lower().endswith(ending)), key=by_number)

    own = inside(folder)
    # SLAM programs leave a few clouds of the whole map beside their folder of scans.
    groups = [files for files in map(inside, subfolders(folder)) if len(files) > len(own)]
    if len(groups) > 1 and len({path.name for files in groups for path in files}) == 1:
        one_each = sorted((files[0] for files in groups), key=lambda path: by_number(path.parent))
        if all(files[0].parent.name.isdecimal() for files in groups):
            return one_each
    if len(groups) > 1:
        names = ", ".join(files[0].parent.name for files in groups)
        raise ShiftError(f"{folder} has {ending} files in several folders ({names}): name one of them", "bad_recording")
    return groups[0] if groups else own


def series_in(folders: Iterable[Path], endings: Collection[str]) -> list[list[Path]]:
    """Groups the files with these endings by folder, and by their names without the numbers. Each group is sorted."""
    groups: dict[tuple[Path, str], list[Path]] = {}
    for folder in folders:
        for path in contents(folder):
            if path.suffix.lower() in endings:
                pattern, numbers = re.subn(r"\d+(\.\d+)?", "#", path.stem.lower())
                groups.setdefault((folder, pattern if numbers else ""), []).append(path)
    return [sorted(files, key=by_number) for files in groups.values()]


def readable(paths: Iterable[Path], read: Callable[[Path], object]) -> list[Path]:
    """The paths for which `read` returns something true, and raises no ShiftError."""
    found = []
    for path in paths:
        with suppress(ShiftError):
            found += [path] if read(path) else []
    return found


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


def number_in(name: str) -> float:
    """The last number in a file's name or a label, or NaN if it has none."""
    found = re.findall(r"\d+(?:\.\d+)?", re.sub(r"\.[A-Za-z]\w*$|\.3d$", "", name))
    return float(found[-1]) if found else np.nan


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
