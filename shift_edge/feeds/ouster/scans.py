"""Turns the SDK's frames into scans: points with their times, and marks where the sensor did not look."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from ouster.sdk import core

from ...poses import Pose
from ...sensors import Lidar
from ..watching import Troubles
from .clock import Sweep

# The mapper may take a direction with no point for open sky. One with a point inside the minimum range is blind.
_BLIND_RANGE = 0.001
# Deskewing moves returns, but not those marks. This covers half a sweep of a vehicle that turns at such a rate.
_FASTEST_TURNS_PER_S = 1.0
_MIN_COLUMN_SHARE = 0.5  # a scan with fewer would make a map look fresh that is mostly old
_PERIOD_TOLERANCE, _COLUMN_TIME_TOLERANCE = 0.2, 0.02  # as shares of a turn
_FULL_POWER = (core.ShotLimitingStatus.NORMAL, core.ShotLimitingStatus.IMMINENT)


class Scan(NamedTuple):
    """The arguments of `Client.send_scan`.

    The points start with rows x columns, destaggered, by rows from the top, and zero for no return. Second returns
    and marks of blindness follow, if there are any.
    """

    points: NDArray[np.float32]
    times: NDArray[np.float32]
    lidar: Lidar
    stamp_ns: int
    sweep_ns: int
    pose: Pose | None = None
    end_pose: Pose | None = None


def received_columns(frame: Any) -> NDArray[np.intp]:
    """The numbers of the columns that the sensor measured, and that arrived."""
    return np.flatnonzero(frame.status & 1)


class ScanMaker:
    """Converts one sensor's frames. Points are in the SDK's sensor frame: x forward, from the housing's base."""

    def __init__(self, info: Any, troubles: Troubles) -> None:
        self._troubles, self._columns, self._period_s = troubles, info.w, 1 / info.format.fps
        self._expected_columns = info.format.valid_columns_per_frame()
        altitudes = np.clip(info.beam_altitude_angles, -90, 90)
        self._lidar = Lidar(info.h, info.w, altitudes.max(), altitudes.min())
        pixels = core.destagger(info, np.arange(info.h * info.w, dtype=np.uint32).reshape(info.h, info.w))
        self._pixel_of = pixels[np.argsort(-altitudes, kind="stable")].ravel().astype(np.intp)
        self._column_of = self._pixel_of % info.w
        table = core.XYZLutFloat(info, False)
        self._per_mm, self._origins = table.direction[self._pixel_of], table.offset[self._pixel_of]

    def sweep_of(self, frame: Any) -> Sweep | None:
        """The frame's timing. None, with a report, if the frame must not be used."""
        columns = received_columns(frame)
        share = len(columns) / self._expected_columns
        if share < _MIN_COLUMN_SHARE or len(columns) < 2:
            self._troubles.report("few", f"left out a scan that has only {share:.0%} of its columns")
            return None
        stamps = frame.timestamp[columns].astype(np.int64)
        elapsed_s, turns = (stamps - stamps[0]) / 1e9, (columns - columns[0]) / self._columns
        period_s = float(elapsed_s[-1] / turns[-1])
        is_steady = np.abs(elapsed_s - turns * period_s).max() < _COLUMN_TIME_TOLERANCE * self._period_s
        if not (is_steady and abs(period_s / self._period_s - 1) < _PERIOD_TOLERANCE):
            uneven = f"are not those of a steady turn at {1 / self._period_s:g} Hz, as when the sensor's clock steps"
            self._troubles.report("times", f"left out a scan whose columns' times {uneven}")
            return None
        if share < 1:
            lost = self._expected_columns - len(columns)
            self._troubles.report("lost", f"a scan lacks {lost} columns, as packets were lost: see docs/vehicle.md")
        return Sweep(int(stamps[0]), int(stamps[-1] - stamps[0]), frame.frame_id, columns[0] / self._columns, period_s)

    def scan(self, frame: Any, sweep: Sweep, stamp_ns: int) -> Scan:
        """Converts a frame whose sweep began at this Unix time."""
        received = (frame.status & 1).astype(bool)
        shares = np.clip((frame.timestamp.astype(np.int64) - sweep.start_ns) / sweep.duration_ns, 0, 1)
        times = shares.astype(np.float32)[self._column_of]
        parts = [(self._points(self._ranges_mm(frame, "RANGE", received), slice(None)), times)]
        if frame.has_field("RANGE2"):  # the weaker return may be the nearer one, such as a wire before a wall
            ranges_mm = self._ranges_mm(frame, "RANGE2", received)
            second = np.flatnonzero(ranges_mm)
            parts.append((self._points(ranges_mm, second), times[second]))
        if (blind := self._blind_columns(frame, received)).any():
            marked = np.flatnonzero(blind[self._column_of])
            parts.append((self._per_mm[marked] * np.float32(1000 * _BLIND_RANGE), times[marked]))
        points, times = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
        return Scan(points, times, self._lidar, stamp_ns, sweep.duration_ns)

    def _ranges_mm(self, frame: Any, field: str, received: NDArray[np.bool_]) -> NDArray[np.float32]:
        return np.asarray((frame.field(field) * received).astype(np.float32).ravel()[self._pixel_of])

    def _points(self, ranges_mm: NDArray[np.float32], chosen: slice | NDArray[np.intp]) -> NDArray[np.float32]:
        points: NDArray[np.float32] = self._per_mm[chosen] * ranges_mm[chosen, None]
        points += self._origins[chosen]
        points[ranges_mm[chosen] == 0] = 0
        return points

    def _blind_columns(self, frame: Any, received: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The columns in which no return is no evidence."""
        if frame.shot_limiting() not in _FULL_POWER:
            self._troubles.report("hot", "the sensor is too hot and has cut its range, so no sky is taken as free")
            return np.ones_like(received)
        if received.all():
            return ~received
        margin = int(np.ceil(self._columns * min(_FASTEST_TURNS_PER_S * self._period_s, 1) / 2))
        unmeasured = ~received
        unmeasured[received_columns(frame)[[0, -1]]] = True  # turning also opens a gap between the sweep's two ends
        return np.convolve(np.pad(unmeasured, margin, "wrap"), np.ones(2 * margin + 1), "valid") > 0
