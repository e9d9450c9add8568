"""A point cloud as a file or a message holds it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.files import open_to_read, read_bytes
from ...errors import ShiftError

Colors = NDArray[np.uint8]  # red, green and blue along the last axis

MAX_POINTS = 1 << 24
# As the drivers of Ouster, Velodyne, Hesai and RoboSense, and Livox name a point's time, and then as others do.
TIME_FIELDS = ("t", "time", "timestamp", "offset_time", "time_stamp", "timestamps", "time_offset", "stamp")
_MAX_CLOUD_BYTES = 1 << 29
_MAX_POINT_BYTES = 4096
_MAX_HEADER_BYTES = 65536
_PACKED_COLORS = ("rgb", "rgba")
_COLOR_CHANNELS = (("red", "green", "blue"), ("r", "g", "b"))


@dataclass(frozen=True, eq=False)
class Cloud:
    """A point cloud, with its original records if it has further fields such as colour."""

    points: NDArray[np.float32]  # N x 3
    rows: int = 1  # above 1 if it is organized
    records: NDArray[Any] | None = None  # with every field

    @classmethod
    def of(cls, records: NDArray[Any], rows: int, name: object) -> "Cloud":
        """Builds a cloud from a structured array with the fields x, y and z. `name` is what an error calls it."""
        fields = records.dtype.names or ()
        if not {"x", "y", "z"} <= set(fields):
            raise ShiftError(f"{name} has no x, y and z: its fields are {' '.join(fields)[:200]}", "bad_frame")
        points = np.empty((len(records), 3), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for column, axis in enumerate("xyz"):
                points[:, column] = records[axis]
        return cls(points, rows if rows > 0 and len(records) % rows == 0 else 1, records)

    @property
    def has_colors(self) -> bool:
        """Whether the points have a colour."""
        return bool(self._color_fields())

    @property
    def time_field(self) -> str | None:
        """The name of the field with each point's time, if there is one."""
        layout = None if self.records is None else self.records.dtype
        fields = () if layout is None else [name for name in layout.names or () if layout[name].kind in "fiu"]
        return next((name for name in TIME_FIELDS if name in fields), None)

    def times(self) -> NDArray[np.float64] | None:
        """Each point's time as it is stored, in the driver's own unit, or None."""
        field = self.time_field
        return None if self.records is None or field is None else self.records[field].astype(np.float64)

    def returns(self) -> NDArray[np.bool_]:
        """Whether each point is a return. Drivers write NaN or zeros for a ray that had none."""
        x, y, z = self.points.T
        return np.asarray(np.isfinite(x + y + z) & ((x != 0) | (y != 0) | (z != 0)))

    def moved(self, motions: NDArray[Any]) -> "Cloud":
        """The cloud with its returns moved by a rigid 3x4 matrix, or by one for each point."""
        points: NDArray[Any] = self.points
        if self.records is not None and self.records.dtype["x"].itemsize == 8:  # as at UTM positions
            points = np.column_stack([self.records[axis] for axis in "xyz"])
        turns = motions[..., :3]
        points = (points @ turns.T if turns.ndim == 2 else np.einsum("nij,nj->ni", turns, points)) + motions[..., 3]
        return replace(self, points=np.where(self.returns()[:, None], points, np.nan).astype(np.float32))

    def colors(self) -> Colors | None:
        """The N x 3 RGB colours, from PCL's packed field or from one field per channel, or None."""
        fields = self._color_fields()
        if self.records is None or not fields:
            return None
        if len(fields) == 1:
            packed = self.records[fields[0]]
            word = np.ascontiguousarray(packed, packed.dtype.newbyteorder("<"))
            return np.ascontiguousarray(word.view(np.uint8).reshape(-1, 4)[:, 2::-1])
        channels = np.column_stack([self.records[field] for field in fields])
        if channels.dtype.kind == "f":
            channels = np.rint(np.nan_to_num(channels).clip(0, 1) * 255)
        elif channels.dtype.itemsize == 2 and channels.max(initial=0) > 255:
            channels = channels >> 8
        return channels.astype(np.uint8)

    def _color_fields(self) -> tuple[str, ...]:
        if self.records is None:
            return ()
        layout, fields = self.records.dtype, self.records.dtype.names or ()
        packed = [(field,) for field in _PACKED_COLORS if field in fields and layout[field].itemsize == 4]
        return next(iter([*packed, *(names for names in _COLOR_CHANNELS if set(names) <= set(fields))]), ())


def read_start(path: Path) -> bytes:
    """The part of a PCD or PLY file that its header must lie in."""
    with open_to_read(path) as file:
        return file.read(_MAX_HEADER_BYTES)


def read_whole(path: Path) -> bytes:
    """The bytes of a cloud's file, which may hold the largest cloud and a header."""
    return read_bytes(path, _MAX_CLOUD_BYTES + _MAX_HEADER_BYTES)


def check_claim(points: int, point_bytes: int, name: object) -> None:
    """Raises a ShiftError if a header declares too large a cloud. Call it before allocating memory."""
    if not 0 <= points <= MAX_POINTS or point_bytes > _MAX_POINT_BYTES or points * point_bytes > _MAX_CLOUD_BYTES:
        raise ShiftError(
            f"{name} claims {points} points of {point_bytes} bytes: too large; "
            f"the limits are {MAX_POINTS} points and {_MAX_CLOUD_BYTES >> 20} MiB",
            "bad_frame",
        )
