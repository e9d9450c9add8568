"""Holds the position of a vehicle that stands still on the ground, where any motion of the estimate is drift.

Fused as it comes, that drift would stack up layers of ground, and the upper ones would become obstacles.
"""

import math

import numpy as np

from ...poses import Pose, body_pose, rotation_vector
from .navigation import Fix

# Beyond these it is being carried, or stands on something that moves.
_MAX_SPEED_M_S, _MAX_TURN_RAD = 0.3, math.radians(2)
_SETTLE_S = 0.5
_LEAST_SHIFT_SHARE = 0.25  # of the largest drift


class Parking:
    def __init__(self, max_drift_m: float) -> None:
        self._max_drift_m = max_drift_m
        self.leave()

    def leave(self) -> None:
        self._spot: Fix | None = None
        self._drift = np.zeros(3)
        self.is_parked = False

    def hold(self, fix: Fix, landed: bool) -> tuple[Fix, Pose | None]:
        """Returns the fix to use, and any shift that the map must make: once the drift is large, or the hold ends."""
        spot, is_still = self._spot, landed and math.hypot(*fix.velocity) <= _MAX_SPEED_M_S
        if spot is None or not is_still or math.hypot(*rotation_vector(spot.pose, fix.pose)) > _MAX_TURN_RAD:
            shift = self._shift(_LEAST_SHIFT_SHARE)
            self.leave()
            self._spot = fix if is_still else None
            return fix, shift
        self.is_parked = self.is_parked or fix.stamp - spot.stamp > _SETTLE_S
        self._drift = fix.pose[:3, 3] - spot.pose[:3, 3]
        if math.hypot(*self._drift) > self._max_drift_m:
            shift = self._shift(1)
            self._spot, self._drift = fix, np.zeros(3)
            return fix, shift
        pose = fix.pose.copy()
        pose[:3, 3] = spot.pose[:3, 3]
        return fix._replace(pose=pose), None

    def _shift(self, least_share: float) -> Pose | None:
        is_needed = self.is_parked and math.hypot(*self._drift) > least_share * self._max_drift_m
        return body_pose(self._drift) if is_needed else None
