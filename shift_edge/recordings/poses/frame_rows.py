"""Finds each frame's row in a table, without stamps: by the rows' ids, or else by their order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..datasets.folders import frame_numbers, number_in
from ..source import Remarks
from .pose_files import PoseFile

Frames = Sequence[Path] | int  # their files, or their count if they have none

_MAX_INDEX = 1e8  # a larger number is a time


def count_of(frames: Frames) -> int:
    """The number of frames."""
    return frames if isinstance(frames, int) else len(frames)


def are_indices(stamps: Floats) -> bool:
    """Whether stamps are small whole numbers, which may count frames and not seconds."""
    known = stamps[np.isfinite(stamps)]
    return len(known) > 1 and bool(((known % 1 == 0) & (known >= 0) & (known < _MAX_INDEX)).all())


def rows_by_id(frames: Frames, poses: PoseFile, remarks: Remarks) -> list[int | None] | None:
    """Each frame's row, or None for a frame that has none. Returns None if the rows must go by their order."""
    ids, is_declared, count = poses.ids, poses.ids is not None, count_of(frames)
    if ids is None and poses.stamps is not None and are_indices(poses.stamps):
        ids = poses.stamps
    if ids is None:
        return None
    known = ids[np.isfinite(ids)]
    row_of = {each: row for row, each in enumerate(ids.tolist()) if np.isfinite(each)}
    if len(row_of) < len(known):
        if not is_declared:
            return None
        twice = next(each for row, each in enumerate(ids.tolist()) if row_of.get(each, row) != row)
        raise ShiftError(f"{poses.path} has several poses for frame {twice:.15g}: keep one", "bad_file")
    named = _numbers_in_names(frames)
    numbers = named or list(map(float, range(count)))
    rows = [row_of.get(number) for number in numbers]
    if rows == list(range(count)) and len(ids) == count:
        return rows
    matched, as_many = count - rows.count(None), len(ids) + poses.cut == count
    most_match = matched > min(count, len(ids)) / 2
    spans = f"the ids in {poses.path} run from {known.min():.15g} to {known.max():.15g}"
    spans += f", and the frames' numbers from {min(numbers):.15g} to {max(numbers):.15g}"
    only_counts_rows = np.array_equal(ids, np.arange(len(ids))) and (np.diff(numbers) == 1).all()
    if as_many and matched < len(ids) and (not is_declared or not most_match or only_counts_rows):
        if most_match or (is_declared and (np.diff(known) != 1).any()):
            remarks.warnings.append(
                f"{spans}; being as many, they go by row, which is wrong if an id is a frame's number"
            )
        elif is_declared:
            remarks.notes.append(f"{spans}; being as many, they go by row")
        return None
    if not most_match:
        if not is_declared:
            return None
        if not matched and len(ids) > count and (np.diff(ids) == 1).all():
            remarks.warnings.append(
                f"{spans}; none match, so they go by row, which is wrong if a first frame is missing"
            )
            return None
        raise ShiftError(f"{spans}, and only {matched} match: number them alike, or give one row a frame", "bad_file")
    if {known.min(), min(numbers)} == {0, 1} and known.max() != max(numbers):
        remarks.warnings.append(f"{spans}; they are paired by id, which is wrong if one counts from 0 and one from 1")
    elif named is None:
        remarks.warnings.append(
            f"{spans}; they are paired by id, but the frames were only counted: they have no own numbers"
        )
    elif as_many and matched < len(ids):
        remarks.warnings.append(f"{spans}; they are paired by id, which is wrong if the ids only count the rows")
    else:
        remarks.notes.append(f"each frame takes the pose whose id in {poses.path.name} is its number")
    return rows


def rows_in_order(frames: Frames, count: int, table: Path, remarks: Remarks) -> list[int]:
    """Each frame's row in a table of `count` rows that has no ids."""
    rows = list(range(count_of(frames)))
    if count < len(rows):
        raise ShiftError(f"{table} has only {count} rows for {len(rows)} frames", "bad_recording")
    if count > len(rows):
        first_name, last_name = "the first frame", "the last"
        if not isinstance(frames, int):
            first_name, last_name = frames[0].name, frames[-1].name
            # Use the number in each name as its row, so that an excerpt or a missing frame does not shift the rows.
            if numbers := frame_numbers(frames):
                first = 1 if numbers[0] == 1 and frames[0].suffix != ".bin" else 0  # KITTI always counts from 0
                if numbers[-1] - first < count:
                    rows = [number - first for number in numbers]
        remarks.notes.append(
            f"{table.name} has {count} rows for {len(rows)} frames, so {count - len(rows)} are spare; "
            f"{first_name} takes row {rows[0] + 1} and {last_name} row {rows[-1] + 1}"
        )
    return rows


def _numbers_in_names(frames: Frames) -> list[float] | None:
    """The numbers in the frames' names or in their folders', or None unless each frame has its own."""
    for names in (
        () if isinstance(frames, int) else ([each.name for each in frames], [each.parent.name for each in frames])
    ):
        numbers = list(map(number_in, names))
        if np.isfinite(numbers).all() and len(set(numbers)) == len(numbers):
            return numbers
    return None
