"""Poses with a number in each column, which a header names or the row's width implies."""

from dataclasses import replace

import numpy as np

from ....poses import Floats
from ...datasets.folders import number_in
from ...formats.tables import Table, is_number
from ..pose_columns import MATRIX, POSITION, QUATERNION, Columns, named_columns, starts_with_ids
from ..rigid import as_poses, from_quaternions, has_unit_quaternion
from . import EXPECTED, Parsed
from .matrices import LAST_ROW

_EUROC_WIDTH = 17  # the stamp, the position, the quaternion from w, the velocity and two biases
_W_FIRST = ("qw", "qx", "qy", "qz")


def read_if_present(table: Table, quaternion_order: str | None) -> Parsed | None:
    """Reads such rows. Returns None if neither a header nor their width says what the columns are."""
    columns, reason = named_columns(table), "its header says"
    if columns is None:
        columns, reason = _default_columns(table)
    if columns is None:
        return None
    notes = []
    if "qw" in columns.places:
        places = sorted(columns.places[key] for key in QUATERNION)
        order = "".join(key[1] for key in sorted(QUATERNION, key=columns.places.__getitem__))
        if quaternion_order is not None:
            reordered = {f"q{axis}": place for axis, place in zip(quaternion_order, places, strict=True)}
            columns = replace(columns, places=columns.places | reordered)
        elif order != "xyzw":
            notes.append(f"the quaternions are read as {order}, as {reason}; --quaternion-order xyzw turns that off")
    for what, keys, unit in ("positions", POSITION, "m"), ("stamps", ("stamp",), "s"):
        if factors := sorted({columns.units.get(key, 1.0) for key in keys} - {1.0}):
            notes.append(
                f"the {what} are multiplied by {' and '.join(f'{each:g}' for each in factors)}, for the unit in its "
                f"header; write [{unit}] there to turn that off"
            )
    parsed = _read(table, columns)
    parsed.notes[:0] = notes
    return parsed


def _default_columns(table: Table) -> tuple[Columns | None, str]:
    keys: tuple[str, ...]
    if table.width == 7 and table.path.name.lower() == "pose.json":
        keys, reason = (*POSITION, *_W_FIRST), "in HBA's pose.json"
    elif table.width in (7, 8):
        keys, reason = ("stamp", *POSITION, *QUATERNION)[-table.width :], ""
    elif table.width == _EUROC_WIDTH and not _ends_as_a_matrix(table):
        keys, reason = ("stamp", *POSITION, *_W_FIRST), "in EuRoC's 17 columns"
    else:
        return None, ""
    places = {key: place for place, key in enumerate(keys)}
    if table.width == 8 and starts_with_ids(table):
        return Columns({key: places[key] for key in keys[1:]}, {}, (0,)), reason
    return Columns(places, {}), reason


def _ends_as_a_matrix(table: Table) -> bool:
    ends = (row.numbers()[-4:] for row in table.rows if len(row.cells) == table.width)
    return bool(np.allclose(next((end for end in ends if np.isfinite(end).all()), LAST_ROW), LAST_ROW))


def _read(table: Table, columns: Columns) -> Parsed:
    read = dict(zip(columns.places, table.numbers(list(columns.places.values())).T, strict=True))
    for key, unit in columns.units.items():
        read[key] = read[key] * unit
    if "qw" in read:
        rows = np.column_stack([read[key] for key in (*POSITION, *QUATERNION)])
        if (wrong := np.flatnonzero(~has_unit_quaternion(rows) & np.isfinite(rows).all(axis=1))).size:
            length = np.linalg.norm(rows[wrong[0], 3:])
            raise table.rows[wrong[0]].error(f"the quaternion has length {length:.3g}, not 1; {EXPECTED}")
        poses = from_quaternions(rows)
    else:
        poses = as_poses(np.column_stack([read[key] for key in MATRIX]))
    parsed = Parsed(poses, [row.line for row in table.rows], read.get("stamp"), has_quaternions="qw" in read)
    parsed.ids = next((ids for place in columns.id_places if (ids := _ids(table, place)) is not None), None)
    if parsed.stamps is not None and "nanoseconds" in read:
        parsed.stamps = parsed.stamps + 1e-9 * read["nanoseconds"]
    elif parsed.stamps is not None and "stamp" not in columns.units:
        parsed.set_stamps(parsed.stamps)
    return parsed


def _ids(table: Table, place: int) -> Floats | None:
    """A column's numbers, or those in its names. None if they mostly repeat, as a tf frame or a body's id does."""
    cells = ["".join(row.cells[place : place + 1]) for row in table.rows]
    ids = np.array(
        [row.number(cell) if is_number(cell) else number_in(cell) for row, cell in zip(table.rows, cells, strict=True)]
    )
    return ids if len(np.unique(ids[np.isfinite(ids)])) > len(ids) / 2 else None
