"""Brings PX4 to a stop when its sensor fails while it flies towards a mapped obstacle.

On silence it only stops following the sticks. With a stick held it then coasts for metres, and into the obstacle. The
old map would not do either: it would fly on by that, blind, and slide along a wall to where the map ends.
"""

import math
import time

import numpy as np
from numpy.typing import NDArray

from .motion import heading
from .navigation import Fix

_BRAKING_S = 10.0  # until its velocity controller has unlearned the drag
_MIN_CLOSING_M_S = 0.3
_NEAR_M, _RENEW_S = 4.0, 1.0  # with a stick held, it wanders by 2 m between the silence and its Hold
_BEYOND_MARGIN_M, _DENT_M = 0.2, 0.05
_FENCE_DEG = 100  # each way: it slides along a fence that ends beside it


class Braking:
    def __init__(self) -> None:
        self._until: float | None = None  # None while the sensor works
        self._last_closing = -math.inf

    @property
    def is_under_way(self) -> bool:
        return self._until is not None and time.monotonic() < self._until

    def follow(self, has_failed: bool, fix: Fix | None, distances: NDArray[np.float32] | None) -> None:
        """`distances` are the map's, at the last report."""
        now = time.monotonic()
        if fix is not None and distances is not None and _closing_speed(fix, distances) > _MIN_CLOSING_M_S:
            self._last_closing = now
        if not has_failed:
            self._until = None
        elif self._until is None:  # one that has only just braked would creep on as well
            self._until = now + _BRAKING_S if now - self._last_closing < _BRAKING_S else now
        elif self.is_under_way and distances is not None and (distances < _NEAR_M).any():
            self._until = max(self._until, now + _RENEW_S)


def fence(distances: NDArray[np.float32], margin_m: float) -> NDArray[np.float32]:
    """Closes the side of the nearest obstacle just beyond PX4's margin, where no stick moves it and nothing repels it.

    Nearer obstacles keep their distances, and so push it back. The other sectors are unknown.
    """
    fenced = np.full_like(distances, np.nan)
    if np.isfinite(distances).any():
        nearest, width = int(np.nanargmin(distances)), _FENCE_DEG * len(distances) // 360
        side = np.arange(nearest - width, nearest + width + 1) % len(distances)
        fenced[side] = np.fmin(distances[side], margin_m + _BEYOND_MARGIN_M)
        fenced[nearest] = min(fenced[nearest], margin_m + _BEYOND_MARGIN_M - _DENT_M)  # it steers by the nearest
    return np.where(distances < margin_m, distances, fenced)


def _closing_speed(fix: Fix, distances: NDArray[np.float32]) -> float:
    """The highest speed towards any obstacle."""
    north, east, _ = fix.velocity
    angles = heading(fix.pose) - 2 * math.pi * np.flatnonzero(np.isfinite(distances)) / len(distances)
    return float(np.max(east * np.cos(angles) + north * np.sin(angles), initial=0))
