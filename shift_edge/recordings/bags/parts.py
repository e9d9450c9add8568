"""Finds the files of a bag, and what is missing from them."""

import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from ..._util.files import read_text
from ...errors import ShiftError
from ..datasets.folders import by_number, contents

_BAG_NAME = re.compile(r"(.*)\.(?:bag|bag\.active|(?:db3|mcap)(?:\.zstd)?)", re.IGNORECASE | re.DOTALL)
# Each recorder may put the time at which it began a part into that part's name.
_NUMBER_FIRST = re.compile(r"(?P<number>\d{1,9})_(?P<bag>.*)\d{4}(_\d\d){2}-\d\d(_\d\d){2}", re.DOTALL)  # rosbag2
_NUMBER_LAST = re.compile(r"(?P<bag>.*?)([\d-]{19})?_(?P<number>\d{1,9})", re.DOTALL)
_MESSAGE_COUNT = re.compile(r"^  message_count: (\d{1,18})$", re.MULTILINE)
_MAX_METADATA_BYTES = 1 << 24


class _Part(NamedTuple):
    bag: str
    number: int


def bag_files(place: Path) -> list[Path]:
    """Lists a bag's files: `place` itself, or the parts of the only bag in that folder. Empty if there is no bag."""
    found = {path for path in (contents(place) if place.is_dir() else [place]) if _is_bag(path)}
    # A recorder that is stopped while it compresses a part leaves both forms.
    files = sorted(
        (path for path in found if path.suffix != ".zstd" or path.with_suffix("") not in found), key=by_number
    )
    if len(files) < 2:
        return files
    parts = {part: path for path in files if (part := _part(path))}
    if len(parts) < len(files) or len({part.bag for part in parts}) > 1:
        names = ", ".join(path.name for path in files[:8])
        raise ShiftError(f"{place} holds several bags ({names}): name one of them", "bad_recording")
    return [parts[part] for part in sorted(parts)]


def missing_from(place: Path, files: list[Path], messages: int) -> list[str]:
    """Warnings of a gap among the parts, or of fewer messages than rosbag2's metadata.yaml lists."""
    numbers = [part.number for path in files if (part := _part(path))]
    if gaps := [number + 1 for number, following in pairwise(numbers) if following > number + 1]:
        return [f"{place} lacks part {gaps[0]} of its bag, so some messages are missing"]
    with suppress(ShiftError):
        listed = _MESSAGE_COUNT.search(read_text(place / "metadata.yaml", _MAX_METADATA_BYTES))
        if listed and int(listed[1]) > messages:
            cause = "was a part or a -wal file left behind when it was copied?"
            return [f"{place} holds {messages:,} of the {int(listed[1]):,} messages that its metadata lists: {cause}"]
    return []


def _is_bag(path: Path) -> bool:
    return bool(_BAG_NAME.fullmatch(path.name)) and path.is_file()


def _part(path: Path) -> _Part | None:
    name = _BAG_NAME.fullmatch(path.name)
    found = name and (_NUMBER_FIRST.fullmatch(name[1]) or _NUMBER_LAST.fullmatch(name[1]))
    return _Part(found["bag"], int(found["number"])) if found else None
