"""The body's recent poses, and the clock of their stamps."""

import bisect
import math
import time

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError

Pose = NDArray[np.float64]

_MOST_POSES = 2048
_SAME_MOMENT_NS = 1_000_000
_MOST_AHEAD_S, _MOST_BEHIND_S = 2.0, 60.0
_STEP_NS = 20_000_000  # slewing moves the clock far less between two readings
_DOUBT_AFTER_STEP_S = 0.5


class WallClock:
    """Turns Unix stamps into ages. It is the only reader of a clock that can step."""

    def __init__(self) -> None:
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        self._doubt_until = -math.inf

    def step_s(self) -> float:
        """How far the clock has stepped since the last call: nearly always 0."""
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before > _STEP_NS // 4:  # interrupted between the readings
            return 0
        step_ns, self._offset_ns = wall - before - self._offset_ns, wall - before
        if abs(step_ns) < _STEP_NS:
            return 0
        # After a long step, stamps from before it give themselves away. After a short one they do not.
        if abs(step_ns) < 2 * _MOST_BEHIND_S * 1e9:
            self._doubt_until = time.monotonic() + _DOUBT_AFTER_STEP_S
        return step_ns / 1e9

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns

    def stamp_ns(self, moment: float) -> int:
        return round(moment * 1e9) + self._offset_ns

    def moment(self, stamp_ns: int) -> float:
        """A stamp on the monotonic clock, if it can be believed."""
        moment, now = (stamp_ns - self._offset_ns) / 1e9, time.monotonic()
        if now < self._doubt_until:
            raise ShiftError("the clock has just stepped, and the stamp may be from before that", "other_clock")
        if not -_MOST_BEHIND_S <= moment - now <= _MOST_AHEAD_S:
            off = f"{abs(moment - now):.1f} s {'ahead of' if moment > now else 'behind'} this computer's clock"
            raise ShiftError(f"stamp_ns is {off}: send Unix time in nanoseconds, or no stamp", "other_clock")
        return moment


class PoseHistory:
    """Poses by stamp, which may come in any order. It interpolates, and never extrapolates."""

    def __init__(self, max_gap_s: float) -> None:
        self._max_gap_s = max_gap_s
        self._stamps: list[int] = []
        self._poses: list[Pose] = []

    def add(self, stamp_ns: int, pose: Pose) -> None:
        place = bisect.bisect_right(self._stamps, stamp_ns)
        self._stamps.insert(place, stamp_ns)
        self._poses.insert(place, pose)
        if len(self._stamps) > _MOST_POSES:
            del self._stamps[0], self._poses[0]

    def clear(self) -> None:
        self._stamps, self._poses = [], []

    def at(self, stamp_ns: int) -> Pose | None:
        """The pose at this stamp, or None if the poses round it have not come, or not yet."""
        after = bisect.bisect_left(self._stamps, stamp_ns)
        if 0 < after < len(self._stamps):
            start, end = self._stamps[after - 1], self._stamps[after]
            if end - start <= self._max_gap_s * 1e9:
                return interpolate(self._poses[after - 1], self._poses[after], (stamp_ns - start) / (end - start))
        for place in (after, after - 1):
            if 0 <= place < len(self._stamps) and abs(self._stamps[place] - stamp_ns) <= _SAME_MOMENT_NS:
                return self._poses[place]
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
        gap = f"the poses round it are {(self._stamps[after] - self._stamps[after - 1]) / 1e9:.3f} s apart"
        return ShiftError(f"{gap}: send them more often, or raise service.max_pose_gap_s", "pose_gap")


def interpolate(start: Pose, end: Pose, share: float) -> Pose:
    """Along a straight line, and turning at a steady rate the shorter way."""
    x, y, z = turn = rotation_vector(start, end) * share
    angle = math.hypot(*turn)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / (angle or 1)
    pose = start + (end - start) * share
    pose[:3, :3] = start[:3, :3] @ (np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)
    return pose


def rotation_vector(start: Pose, end: Pose) -> NDArray[np.float64]:
    """The turn from one pose to the other in the first one's frame: its axis times its angle."""
    turn = start[:3, :3].T @ end[:3, :3]
    sine_axis = np.array([turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]]) / 2
    sine, cosine = math.hypot(*sine_axis), (turn.trace() - 1) / 2
    axis = sine_axis
    if cosine < 0:  # towards half a turn the sine vanishes, and the symmetric part holds the axis
        outer = (turn + turn.T) / 2 - cosine * np.eye(3)
        axis = outer[outer.diagonal().argmax()]
        axis = -axis if axis @ sine_axis < 0 else axis
    return np.asarray(axis * (math.atan2(sine, cosine) / (math.hypot(*axis) or 1)))
