"""Measures how well two frames agree, given their relative pose."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..poses import Floats
from ..sensors import Camera
from .frame import Frame
from .poses.rigid import AXES

_PIXELS_ACROSS = 160
_PROBES = 2000
_MIN_CELL_DEG = 1.0
_VEHICLE_M = 0.75  # a LiDAR's nearer returns may be from the vehicle, which moves with it
_TOLERANCE = 0.03  # of the range, so that no unit is assumed


class Agreement(NamedTuple):
    """The fractions of one frame's points that another frame confirms and contradicts.

    The remaining points are occluded, or outside the other frame's field of view.
    """

    confirmed: float  # on a surface that the other saw
    contradicted: float  # in space that the other saw through

    @property
    def conflict(self) -> float:
        """The contradicted fraction of the points that could be checked."""
        return self.contradicted / ((self.confirmed + self.contradicted) or 1)


class Sighting:
    """A frame as a coarse spherical range image, with a random sample of its points."""

    def __init__(self, frame: Frame) -> None:
        sensor = frame.sensor
        points = frame.points(_stride(sensor) if isinstance(sensor, Camera) else 1)
        if isinstance(sensor, Camera):
            self._to_body = AXES["optical"]
            pitch_deg = np.degrees(_stride(sensor) / min(sensor.fx, abs(sensor.fy)))
            self._cell_deg = np.clip([1.5 * pitch_deg] * 2, _MIN_CELL_DEG, 30)
        else:
            self._to_body = AXES["body"]
            pitches_deg = (sensor.fov_up_deg - sensor.fov_down_deg) / max(sensor.rows - 1, 1), 360 / sensor.columns
            self._cell_deg = np.clip(np.multiply(pitches_deg, 1.1), _MIN_CELL_DEG, 30)
        self._shape = tuple(np.floor(np.divide((180, 360), self._cell_deg)).astype(int) + 1)
        cells, ranges = self._cells(points)
        self._nearest, self._farthest = np.full(self._shape, np.inf), np.zeros(self._shape)
        np.minimum.at(self._nearest, cells, ranges)
        np.maximum.at(self._farthest, cells, ranges)
        self._nearest_around = self._nearest
        for axis in (0, 1):  # an edge may fall in the next cell
            around = self._nearest_around
            self._nearest_around = np.minimum(around, np.minimum(np.roll(around, 1, axis), np.roll(around, -1, axis)))
        probes = np.random.default_rng(0).permutation(len(points))[:_PROBES]
        self.points, self.ranges = points[probes], ranges[probes]
        self._in_scene = self.ranges > (0 if isinstance(sensor, Camera) else _VEHICLE_M)

    def check(self, other: "Sighting", other_to_own: Floats) -> Agreement:
        """Compares another frame's points with this range image. `other_to_own` is their 4x4 relative pose."""
        moved = other.points @ other_to_own[:3, :3].T + other_to_own[:3, 3]
        if not (len(moved) and np.isfinite(moved).all()):
            return Agreement(0, 0)
        cells, ranges = self._cells(moved)
        low, high = ranges * (1 - _TOLERANCE), ranges * (1 + _TOLERANCE)
        confirmed = (high >= self._nearest[cells]) & (low <= self._farthest[cells])
        contradicted = other._in_scene & np.isfinite(self._nearest[cells]) & (high < self._nearest_around[cells])
        return Agreement(float(confirmed.mean()), float(contradicted.mean()))

    def _cells(self, points: Floats) -> tuple[tuple[NDArray[np.intp], NDArray[np.intp]], Floats]:
        x, y, z = self._to_body @ points.T
        horizontal = np.hypot(x, y)
        rows = (np.degrees(np.arctan2(z, horizontal)) + 90) / self._cell_deg[0]
        columns = (np.degrees(np.arctan2(y, x)) + 180) / self._cell_deg[1]
        return (rows.astype(np.intp), columns.astype(np.intp)), np.hypot(horizontal, z)


def _stride(camera: Camera) -> int:
    return -(-camera.width // _PIXELS_ACROSS)
