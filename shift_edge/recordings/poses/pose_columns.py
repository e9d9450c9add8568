"""Finds the columns of a pose table from the names in its header."""

import re
from dataclasses import dataclass, replace

from ..formats.tables import Row, Table

POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")
MATRIX = ("r11", "r12", "r13", "x", "r21", "r22", "r23", "y", "r31", "r32", "r33", "z")

STAMP_NAME = r"t|ts|times?|stamps?|timestamps?|(stamp)?secs?|seconds|(unix|ros|gps)time"

_ROS_PREFIX = r"(field)?(pose|transform){0,2}"  # as `rostopic echo -p` writes
# For each key, its names in order of preference, in lower case and without punctuation.
_NAMES = {
    "stamp": (r"(field)?headerstamp(secs?)?", STAMP_NAME),
    "nanoseconds": (r"(header)?(stamp)?(nsecs?|nanosecs?|nanoseconds)",),
    **{axis: (rf"{_ROS_PREFIX}(t|p|pos|position|trans|translation|prsr)?{axis}|{axis}pos",) for axis in POSITION},
    **{
        f"q{axis}": (rf"{_ROS_PREFIX}(q|quat|quaternion|orientation|rotation|rot|ori|qrs|r|o){axis}|{axis}(q|quat)",)
        for axis in "xyz"
    },
    "qw": (rf"{_ROS_PREFIX}(q|quat|quaternion|orientation|rotation|rot|ori|qrs|r|o)?w|w(q|quat)",),
    **{key: (key,) for key in MATRIX if key not in POSITION},
}
# The names of a column that says which frame a row is for, in order of preference.
_SUBJECT, _NUMBER = "(key)?frame|kf|image|img|depth|scan|cloud", "id|idx|index|number|num|no|nr"
ID_NAMES = (
    rf"({_SUBJECT})({_NUMBER})?",
    rf"({_SUBJECT})?(file|name|filename|path)",
    "(pose|node)?id",
    f"{_NUMBER}|i|n|seq",
)
SECONDS_IN = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "nanoseconds": 1e-9}
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_BRACKETS = r"(?<!\s)\s*[\[(]([^\])]*)[\])]"
_UNIT_MARK = "\0"  # binds a unit to its name while the line is split


@dataclass(frozen=True)
class Columns:
    """Each key's column index, and its factor to seconds or metres if the header gives a unit."""

    places: dict[str, int]
    units: dict[str, float]
    id_places: tuple[int, ...] = ()  # of the columns that may name each row's frame, the likeliest first


def named_columns(table: Table) -> Columns | None:
    """Reads the columns from the last heading that names them, or returns None if none does.

    A heading that is ambiguous, or does not match the rows, raises a ShiftError.
    """
    for heading in reversed(table.headings):
        names, units = _names(heading, table)
        places, fits = _column_indices(names), len(names) in (table.width, table.rows[0].places)
        position, quaternion = (all(key in places for key in keys) for keys in (POSITION, QUATERNION))
        if fits and position and (quaternion or all(key in places for key in MATRIX)):
            columns = _columns(heading, names, units, places, QUATERNION if quaternion else MATRIX)
            if max(columns.places.values()) >= table.width:
                raise table.rows[0].error("a cell is empty")
            return columns
        # In these cases, falling back to the default order would give wrong poses.
        if quaternion and places["qw"] < places["qx"]:
            raise heading.error("qw comes first, but these names do not match the columns; use t tx ty tz qw qx qy qz")
        if position and quaternion and not _is_default_order(places):
            raise heading.error(f"it has {len(names)} names, but the rows have {table.width} columns")
        if position and not quaternion and len(names) == table.width and table.width not in (12, 13, 16):
            raise heading.error(
                "it does not name qx, qy, qz and qw; angles and q0 to q3 have several conventions, and are not read"
            )
        if quaternion and len(names) == table.width and not _is_default_order(places):
            raise heading.error("it names the quaternion, but not the position; use tx, ty and tz")
    return None


def header_with(table: Table, pattern: str) -> tuple[Row, list[str], list[str]] | None:
    """Finds the last heading that names every column and has a name that matches `pattern`.

    Returns that row, its normalized names and their units, or None.
    """
    for heading in reversed(table.headings):
        names, units = _names(heading, table)
        if len(names) == table.width and any(re.fullmatch(pattern, name) for name in names):
            return heading, names, units
    return None


def starts_with_ids(table: Table) -> bool:
    """Whether a header names the first column as the frames' ids, and whole numbers bear that out."""
    header = header_with(table, "|".join(ID_NAMES))
    named = header is not None and re.fullmatch("|".join(ID_NAMES), header[1][0])
    return bool(named) and not (table.numbers([0]) % 1 > 0).any()


def metres_in(unit: str, heading: Row) -> float:
    """The length of a header's unit, in metres."""
    if unit not in _METRES:
        raise heading.error(f"the unit {unit!r} is not known; use {', '.join(_METRES)}")
    return _METRES[unit]


def _names(heading: Row, table: Table) -> tuple[list[str], list[str]]:
    text = heading.text.lstrip('"#%/ ')
    end = max(map(text.rfind, ")]")) + 1  # past it, each bracket would be followed to the end of the line in vain
    text = re.sub(_BRACKETS, lambda found: _UNIT_MARK + re.sub(r"\W", "", found[1]), text[:end]) + text[end:]
    cells = replace(heading, text=text.lower()).cells
    if "\t" in text and not re.search("[,;]", text):  # between tabs, a name may have spaces
        cells = min(cells, text.lower().strip().split("\t"), key=len) if " " in text else cells
    if len(cells) > 1 and cells[0].endswith(":"):  # as in `format: t x y z ...`
        cells = cells[1:]
    if heading.text[0] in ",;" and table.rows[0].text[0] not in ",;":  # pandas leaves its index without a name
        cells = ["index", *cells]
    names, units = [], []
    for cell in cells:
        name, _, unit = cell.partition(_UNIT_MARK)
        if not unit and (ending := re.fullmatch(r"(.+)[_ /](m|cm|mm|s|ms|us|ns)", name)):
            name, unit = ending.groups()
        names.append(re.sub(r"[\W_]", "", name))
        units.append(unit)
    return names, units


def _column_indices(names: list[str]) -> dict[str, int]:
    places = {}
    for key, patterns in _NAMES.items():
        found = (place for pattern in patterns for place, name in enumerate(names) if re.fullmatch(pattern, name))
        if (place := next(found, None)) is not None:
            places[key] = place
    return places


def _is_default_order(places: dict[str, int]) -> bool:
    order = [places[key] for key in ("stamp", *POSITION, *QUATERNION) if key in places]
    return order == list(range(order[0], order[0] + len(order)))


def _columns(
    heading: Row, names: list[str], units: list[str], places: dict[str, int], rotation: tuple[str, ...]
) -> Columns:
    places = {key: place for key, place in places.items() if key in ("stamp", "nanoseconds", *POSITION, *rotation)}
    if twice := [names[place] for place in places.values() if names.count(names[place]) > 1]:
        raise heading.error(f"two columns are named {twice[0]}")
    unnamed = [place for place in range(len(names)) if place not in places.values()]
    ids = tuple(place for pattern in ID_NAMES for place in unnamed if re.fullmatch(pattern, names[place]))
    if "stamp" not in places:
        if "nanoseconds" in places:
            places["stamp"] = places.pop("nanoseconds")
            units[places["stamp"]] = "ns"
        elif unnamed == [0] and 0 not in ids:
            places["stamp"] = 0
        elif timelike := [place for place in unnamed if re.search("time|stamp|clock", names[place])]:
            places["stamp"] = timelike[0]
    scales = {}
    for key in ("stamp", *POSITION):
        if key in places and (unit := units[places[key]]):
            if key != "stamp":
                scales[key] = metres_in(unit, heading)
            elif unit in SECONDS_IN:
                scales[key] = SECONDS_IN[unit]
    return Columns(places, scales, ids)
