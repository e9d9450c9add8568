"""Interpolates between stamped poses."""

import numpy as np

from ...poses import Floats, interpolate

STAMP_TOLERANCE_S = 0.002
_GAP_INTERVALS = 2.5
_MIN_GAP_S, _MAX_GAP_S = 0.25, 1.0


def longest_gap_s(usual_interval_s: float) -> float:
    """How far apart two poses may be, for the poses between them to be interpolated."""
    return min(max(_GAP_INTERVALS * usual_interval_s, _MIN_GAP_S), _MAX_GAP_S)


class Trajectory:
    """Stamped poses, with interpolation between them.

    It never extrapolates or bridges a gap, because a guessed pose could mark occupied space as free.
    """

    def __init__(self, stamps: Floats, poses: Floats) -> None:
        self.stamps, firsts = np.unique(stamps, return_index=True)
        self._poses = poses[firsts]
        interval = float(np.median(np.diff(self.stamps))) if len(self.stamps) > 1 else 0.0
        self.max_gap_s = longest_gap_s(interval)

    def at(self, stamp: float) -> Floats | None:
        """The 4x4 pose at a stamp in seconds, or None if it is not known."""
        following = int(np.searchsorted(self.stamps, stamp))
        before, after = max(following - 1, 0), min(following, len(self.stamps) - 1)
        span = self.stamps[after] - self.stamps[before]
        if 0 < span <= self.max_gap_s and stamp != self.stamps[after]:
            return _between(self._poses[before], self._poses[after], (stamp - self.stamps[before]) / span)
        nearest = min(before, after, key=lambda index: abs(self.stamps[index] - stamp))
        return self._poses[nearest] if abs(self.stamps[nearest] - stamp) <= STAMP_TOLERANCE_S else None


def _between(start: Floats, end: Floats, fraction: float) -> Floats | None:
    """Interpolates two poses. Returns None if their relative rotation is invalid or near 180 degrees."""
    rotation = start[:3, :3].T @ end[:3, :3]
    if not np.allclose(rotation.T @ rotation, np.eye(3), atol=0.05) or np.linalg.det(rotation) < 0:
        return None
    if (np.trace(rotation) - 1) / 2 < -0.99:  # half a turn could have gone either way
        return None
    return interpolate(start, end, fraction)
