"""How the map is presented: which way is up, where the ceiling is cut, and where the camera stands."""

import math
import time

import numpy as np

from ..poses import Floats
from .sources import State
from .tiles import Tiles
from .upright import Level, find_ceiling, find_up

UP_CHOICES = ("auto", "+z", "-z", "+y", "-y", "+x", "-x")
VERTICAL_FOV = math.radians(45)

_SURVEY_S = 1.5
_SAME_UP = np.cos(np.radians(6))
_FAR_FROM_ORIGIN_M = 20_000
_CUT_VOXELS = 2.5
_SLICE_VOXELS = 56  # to each side of the vehicle
_ELEVATION, _AZIMUTH = np.radians(56), np.radians(-115)


class Framing:
    """Positions are the page's. `datum` turns its z into a height of the world. `is_new` asks for a fresh view."""

    def __init__(self, tiles: Tiles, is_live: bool) -> None:
        self._tiles, self._is_live = tiles, is_live
        self.level, self.cut = Level(np.eye(3), np.zeros(3)), math.inf
        self.low, self.high = np.zeros(3), np.zeros(3)
        self._middle, self._size = np.zeros(3), 0.0  # of the map without its outliers
        self.has_map = self.is_new = False
        self._vehicle: Floats | None = None
        self._reach, self._epoch = 1.0, None
        self._surveyed: tuple[object, ...] = ()
        self._last_survey = -math.inf

    @property
    def datum(self) -> float:
        return float(self.level.origin @ self.level.up)

    @property
    def usual_height(self) -> float:
        return float((self._middle if self._vehicle is None else self._vehicle)[2])

    def update(self, state: State, up_choice: str) -> Level:
        version, is_new_epoch = (self._tiles.changes, up_choice), state.status.get("epoch") != self._epoch
        is_urgent = not self.has_map or not self._is_live or is_new_epoch or version[1:] != self._surveyed[1:]
        if version != self._surveyed and (is_urgent or time.monotonic() > self._last_survey + _SURVEY_S):
            self._surveyed, self._last_survey, self._epoch = version, time.monotonic(), state.status.get("epoch")
            self._survey(state, up_choice)
        self._vehicle = None if state.vehicle is None else self.level.from_world(state.vehicle[:3, 3])
        sensors = state.status.get("sensors", {}).values()
        self._reach = max((sensor["ranges"][1] for sensor in sensors if sensor["ranges"]), default=state.max_range)
        return self.level

    def slice_corners(self, state: State) -> tuple[Floats, Floats]:
        """All of a saved map. Of a large live one, the part around the vehicle: the service computes it."""
        low, high = self.low[:2] - state.voxel_size, self.high[:2] + state.voxel_size
        if not self._is_live or self._vehicle is None or (high - low).max() < 2.7 * _SLICE_VOXELS * state.voxel_size:
            return low, high
        here, half = (
            self._vehicle[:2],
            min(1.5 * self._reach, _SLICE_VOXELS * state.voxel_size * max(self._reach // 25, 1)),
        )
        return np.maximum(np.minimum(low, here - half / 4), here - half), np.minimum(
            np.maximum(high, here + half / 4), here + half
        )

    def focus(self) -> tuple[Floats, float]:
        """The middle and the size of what to show: all of the map, or a live one's part around the vehicle."""
        size = self._size
        if not self._is_live or self._vehicle is None:
            return self._middle, size
        if size < 5 * self._reach and size < 60:
            return self._middle, max(size, min(1.6 * self._reach, 30))
        return self._vehicle, min(2.5 * self._reach, 60)

    def viewpoint(self, aspect: float) -> tuple[Floats, Floats]:
        """The camera's position and target. It leaves room for the panel: at the right, or on a phone at the bottom."""
        (target, size), is_wide = self.focus(), aspect > 1
        back = np.array(
            [np.cos(_ELEVATION) * np.cos(_AZIMUTH), np.cos(_ELEVATION) * np.sin(_AZIMUTH), np.sin(_ELEVATION)]
        )
        right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
        half_view = np.tan(VERTICAL_FOV / 2) * min(aspect * (0.72 if is_wide else 1), 1.15)
        distance = 0.56 * max(size, 1) / half_view
        half_height = distance * np.tan(VERTICAL_FOV / 2)
        target = target + (0.27 * aspect * right if is_wide else -0.55 * np.cross(back, right)) * half_height
        return target + distance * back, target

    def _survey(self, state: State, up_choice: str) -> None:
        facets = self._tiles.facets()
        points = [facets.centres, np.empty((0, 3)) if state.vehicle is None else state.vehicle[None, :3, 3]]
        if not len(facets.centres):
            points += [self._tiles.thin_obstacles(tile) for tile in self._tiles]
        if not len(everything := np.concatenate(points)):
            self.has_map = False
            return
        up = find_up(facets, state.vehicle)
        if up_choice != UP_CHOICES[0]:
            up = np.eye(3)["xyz".index(up_choice[1])] * float(f"{up_choice[0]}1")
        is_far = np.abs(everything[-1] - self.level.origin).max() > _FAR_FROM_ORIGIN_M
        if not self.has_map or is_far or up @ self.level.up < _SAME_UP:
            self.level, self.cut, self.is_new = Level.of(up, everything[-1]), math.inf, True
        placed, self.has_map = self.level.from_world(everything), True
        self.low, self.high = placed.min(axis=0), placed.max(axis=0)
        bulk = np.percentile(placed, [1, 99], axis=0)
        self._middle, self._size = bulk.mean(axis=0), float(np.linalg.norm(bulk[1] - bulk[0]))
        above = bulk[0, 2] + 1 if state.vehicle is None else self.level.from_world(state.vehicle[:3, 3])[2]
        ceiling = find_ceiling(facets, self.level, above, state.voxel_size)
        cut = math.inf if ceiling is None else ceiling - min(_CUT_VOXELS * state.voxel_size, (ceiling - above) / 2)
        if not abs(cut - self.cut) < 2 * state.voxel_size:
            self.cut = cut
