"""Draws one level plane of the distance field."""

import time

import numpy as np
import viser
from numpy.typing import NDArray

from ..poses import Floats
from .sources import Source, State
from .upright import Level

# From touching an obstacle to `esdf.max_distance`. They differ in lightness too, for eyes that confuse red and green.
COLORS = ((190, 30, 45), (240, 120, 40), (250, 215, 90), (120, 200, 150), (50, 140, 200))
UNSEEN_COLOR = (128, 132, 140)

_BANDS = 10
_OPACITY = np.linspace(185, 115, _BANDS)  # what lies under open space shows through
_LIVE_CELLS, _SAVED_CELLS = 160, 640  # along a side
_ENLARGED_PIXELS = 640
_SMALL_CHANGE = 0.02  # of the known cells: noise moves the bands' borders by that much
_SMALL_CHANGE_S = 5.0
_UNSEEN = _BANDS


class SliceLayer:
    def __init__(self, scene: viser.SceneApi, source: Source) -> None:
        self._scene, self._source = scene, source
        self._node: viser.ImageHandle | None = None
        self._place: tuple[object, ...] = ()
        self._distance, self._drawn_at = np.empty((0, 0), np.float32), 0.0
        self._low, self._cell, self._height = np.zeros(2), 1.0, 0.0
        stops = np.linspace(0, _BANDS - 1, len(COLORS))
        ramp = [
            [*(np.interp(band, stops, channel) for channel in zip(*COLORS, strict=True)), _OPACITY[band]]
            for band in range(_BANDS)
        ]
        self._palette = np.array([*ramp, (*UNSEEN_COLOR, 0), (*UNSEEN_COLOR, 120)], np.uint8)

    def hide(self) -> None:
        if self._node:
            self._node.remove()
        self._node, self._place = None, ()

    def draw(self, state: State, level: Level, low: Floats, high: Floats, height: float) -> None:
        """Draws the rectangle between two corners, in the page's x and y."""
        max_cells = _LIVE_CELLS if self._source.is_live else _SAVED_CELLS
        cell = state.voxel_size * max(np.ceil((high - low).max() / max_cells / state.voxel_size), 1)
        first, last = np.floor(low / cell / 8) * 8, np.ceil(high / cell / 8 + 1e-9) * 8
        place = level, *first, *last, cell, height
        if place == self._place and not self._source.is_live:
            return
        xs, ys = ((np.arange(start, end) + 0.5) * cell for start, end in zip(first, last, strict=True))
        points = np.stack(np.broadcast_arrays(xs, ys[:, None], height), axis=-1).reshape(-1, 3)
        distance = self._source.reader.query(level.to_world(points)).distance.reshape(len(ys), len(xs))
        if place == self._place and not self._has_changed(distance, state.voxel_size):
            return
        self._place, self._distance, self._drawn_at = place, distance, time.monotonic()
        self._low, self._cell, self._height = first * cell, cell, height
        (width, depth), middle = (last - first) * cell, np.append((first + last) * cell / 2, height)
        image = self._picture(distance / state.max_distance)
        self._node = self._scene.add_image(
            "/slice", image, width, depth, format="png", position=middle, cast_shadow=False, receive_shadow=False
        )

    def first_hit(self, origin: Floats, direction: Floats) -> tuple[float, bool]:
        """How far along a ray the slice is, or infinity, and whether its distance is known there."""
        if self._node is None or not (along := (self._height - origin[2]) / (direction[2] or 1e-12)) > 0:
            return np.inf, False
        column, row = np.floor((origin[:2] + along * direction[:2] - self._low) / self._cell)
        if not (0 <= row < self._distance.shape[0] and 0 <= column < self._distance.shape[1]):
            return np.inf, False
        return along, not np.isnan(self._distance[int(row), int(column)])

    def _has_changed(self, distance: NDArray[np.float32], voxel_size: float) -> bool:
        old, is_known = self._distance, ~np.isnan(distance)
        if (np.abs(distance - old) > 1.5 * voxel_size).any():
            return True
        changed = np.count_nonzero((is_known == np.isnan(old)) | (np.abs(distance - old) > voxel_size / 4))
        is_due = time.monotonic() > self._drawn_at + _SMALL_CHANGE_S
        return bool(changed > (0 if is_due else _SMALL_CHANGE * np.count_nonzero(is_known)))

    def _picture(self, shares: NDArray[np.float32]) -> NDArray[np.uint8]:
        """Unseen space is clear, with grey hatching."""
        bands = np.where(np.isnan(shares), _UNSEEN, np.clip(shares * _BANDS, 0, _BANDS - 1)).astype(np.uint8)
        factor = int(np.clip(_ENLARGED_PIXELS // max(bands.shape), 1, 3))
        bands = bands.repeat(factor, axis=0).repeat(factor, axis=1)
        rows, columns = np.arange(len(bands))[:, None], np.arange(bands.shape[1])
        return np.asarray(self._palette[bands + ((bands == _UNSEEN) & ((rows + columns) % 8 == 0))])
