"""The body's recent poses."""

import bisect

from ...errors import ShiftError
from ...poses import Pose, interpolate

_MAX_POSES = 2048
_SAME_TIME_NS = 1_000_000


class PoseHistory:
    """Timestamped poses, which may arrive in any order. It interpolates, and never extrapolates."""

    def __init__(self, max_gap_s: float) -> None:
        self._max_gap_s = max_gap_s
        self._stamps: list[int] = []
        self._poses: list[Pose] = []

    def add(self, stamp_ns: int, pose: Pose) -> None:
        index = bisect.bisect_right(self._stamps, stamp_ns)
        self._stamps.insert(index, stamp_ns)
        self._poses.insert(index, pose)
        if len(self._stamps) > _MAX_POSES:
            del self._stamps[0], self._poses[0]

    def clear(self) -> None:
        self._stamps, self._poses = [], []

    def at(self, stamp_ns: int) -> Pose | None:
        """Returns the pose at this timestamp, or None if the poses around it are missing or too far apart."""
        after = bisect.bisect_left(self._stamps, stamp_ns)
        if 0 < after < len(self._stamps):
            start, end = self._stamps[after - 1], self._stamps[after]
            if end - start <= self._max_gap_s * 1e9:
                return interpolate(self._poses[after - 1], self._poses[after], (stamp_ns - start) / (end - start))
        for index in (after, after - 1):
            if 0 <= index < len(self._stamps) and abs(self._stamps[index] - stamp_ns) <= _SAME_TIME_NS:
                return self._poses[index]
        return None

    def explain_missing(self, stamp_ns: int) -> ShiftError:
        """Why `at` has no pose for this stamp, and what to do about it."""
        after = bisect.bisect_left(self._stamps, stamp_ns)
        if not self._stamps:
            return ShiftError("it has no pose, and no poses have come: send one with it, or send the body's", "no_pose")
        if after == 0:
            early = (self._stamps[0] - stamp_ns) / 1e9
            return ShiftError(f"it is {early:.3f} s older than the oldest pose: start the poses first", "no_pose")
        if after == len(self._stamps):
            late = f"the newest pose is {(stamp_ns - self._stamps[-1]) / 1e9:.3f} s older than it"
            return ShiftError(f"{late}: check the source of poses, or raise service.pose_wait_s", "no_pose")
        gap = f"the poses around it are {(self._stamps[after] - self._stamps[after - 1]) / 1e9:.3f} s apart"
        return ShiftError(f"{gap}: send them more often, or raise service.max_pose_gap_s", "pose_gap")
