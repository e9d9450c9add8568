"""The last seconds of tf, and of a topic of poses."""

import math
import time
from bisect import bisect_left
from typing import Any

import numpy as np

from ..poses import Floats, interpolate, quaternion_rows
from ..recordings.poses.rigid import MAX_QUATERNION_DRIFT, inverted
from ..recordings.poses.trajectory import STAMP_TOLERANCE_S, Trajectory, longest_gap_s
from ..recordings.ros.tf import USUAL_WORLD, Track, Tree

SILENT_S = 2.0
JUMP_BACK_S = 0.25  # stamps that go back by less are only out of order

_KEPT_S, _MAX_KEPT = 10.0, 8192
_MIN_QUATERNION_PRODUCT = 0.1  # half a turn could have gone either way
_RESTART_GAP_S, _AT_ORIGIN_M, _AWAY_M = 0.5, 0.1, 0.5


class LiveTrack(Track):
    """The recent poses of one frame in its parent. It never extrapolates, nor bridges a gap.

    `restarts` counts the times that they came back at the origin after a pause, as a restarted odometry's do.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stamps: list[float] = []
        self._samples: list[tuple[float, ...]] = []  # a position, a unit quaternion and the time of arrival
        self._has_moved = False
        self.is_correction = False  # it places one world's frame in another, as from map to odom
        self.restarts = 0

    def add(self, stamp: float, position: Any, turn: Any) -> None:
        length = math.hypot(turn.x, turn.y, turn.z, turn.w)
        place = position.x, position.y, position.z
        if not (abs(length - 1) <= MAX_QUATERNION_DRIFT and math.isfinite(sum(place))):  # a lost tracker's
            return
        sample = (*place, turn.x / length, turn.y / length, turn.z / length, turn.w / length, time.monotonic())
        if self.stamps:
            last = self._samples[-1]
            self._has_moved |= sample[:7] != last[:7]
            is_back = math.hypot(*place) < _AT_ORIGIN_M and math.hypot(*last[:3]) > _AWAY_M
            if is_back and stamp > self.stamps[-1] + _RESTART_GAP_S and not self.is_static:
                self.restarts += 1
                self.forget()
        if self.is_static:
            self.forget()
        index = bisect_left(self.stamps, stamp)
        end = index + (self.stamps[index : index + 1] == [stamp])
        self.stamps[index:end], self._samples[index:end] = [stamp], [sample]
        if len(self.stamps) > _MAX_KEPT or self.stamps[0] < stamp - 2 * _KEPT_S:
            old = min(max(bisect_left(self.stamps, stamp - _KEPT_S), len(self.stamps) - _MAX_KEPT // 2), index - 1)
            del self.stamps[: max(old, 0)], self._samples[: max(old, 0)]

    def forget(self) -> None:
        self.stamps, self._samples = [], []

    @property
    def silence_s(self) -> float:
        return time.monotonic() - self._samples[-1][7] if self.stamps else math.inf

    @property
    def is_constant(self) -> bool:
        """Some drivers repeat a fixed transform on /tf, at any rate."""
        return self.is_static or (len(self.stamps) > 1 and not self._has_moved)

    def at(self, stamp: float, holds: bool = False) -> Floats | None:
        """The 4x4 pose at a stamp, or None. If it `holds`, the nearest one is valid where there is no other."""
        stamps = self.stamps
        if not stamps:
            return None
        following = bisect_left(stamps, stamp)
        before, after = max(following - 1, 0), min(following, len(stamps) - 1)
        nearest = before if stamp - stamps[before] < stamps[after] - stamp else after
        span, start, end = stamps[after] - stamps[before], self._samples[before], self._samples[after]
        if span > 0 and stamp != stamps[after] and start[:7] != end[:7] and span <= self._longest_gap_s(span):
            if abs(sum(a * b for a, b in zip(start[3:7], end[3:7], strict=True))) < _MIN_QUATERNION_PRODUCT:
                return None
            return interpolate(_as_pose(start), _as_pose(end), (stamp - stamps[before]) / span)
        is_known = holds or abs(stamps[nearest] - stamp) <= STAMP_TOLERANCE_S or 0 < span <= self._longest_gap_s(span)
        return _as_pose(self._samples[nearest]) if is_known else None

    def since(self, arrival: float) -> Trajectory:
        """The poses that came after this monotonic time, or else the last one."""
        recent = [index for index, sample in enumerate(self._samples) if sample[7] >= arrival] or [-1]
        poses = [_as_pose(self._samples[index]) for index in recent]
        return Trajectory(np.take(self.stamps, recent), np.array(poses))

    def _longest_gap_s(self, span: float) -> float:
        if span <= longest_gap_s(0):  # the usual case, without a median
            return span
        return longest_gap_s(float(np.median(np.diff(self.stamps[-64:]))))


Link = tuple[str, LiveTrack, bool]  # a name, a track, and whether to invert it


class LiveTree(Tree):
    """A tf tree that forgets old poses, and a frame's former parent."""

    def __init__(self) -> None:
        super().__init__(LiveTrack)
        self._paths: dict[tuple[str, str], Any] = {}

    def add(self, parent: str, child: str, is_static: bool) -> Track:
        parents: Any = self._parents[child]
        if len(parents) > 1 or parent not in parents:
            for other in [other for other in parents if other != parent]:
                if is_static if parents[other].is_static else parents[other].silence_s > SILENT_S:
                    del parents[other]
            self._paths.clear()
            parents[parent].is_correction = bool(USUAL_WORLD.fullmatch(child) and USUAL_WORLD.fullmatch(parent))
        return super().add(parent, child, is_static)

    def tracks(self) -> list[LiveTrack]:
        return [track for tracks in self._parents.values() for track in tracks.values() if isinstance(track, LiveTrack)]

    def children(self, frame: str) -> list[str]:
        """The frames that /tf, and not /tf_static, places directly in this one."""
        return [child for child, tracks in self._parents.items() if frame in tracks and not tracks[frame].is_static]

    def path(self, outer: str, inner: str) -> list[Link] | None:
        """As `links`, but remembered."""
        if (outer, inner) not in self._paths:
            self._paths[outer, inner] = self.links(outer, inner)
        found: list[Link] | None = self._paths[outer, inner]
        return found


def holds(link: Link, is_mount: bool) -> bool:
    """Whether a link stays valid between its messages. A vehicle's pose never does: silence is not standing still."""
    track = link[1]
    return track.is_static or track.is_correction or (is_mount and track.is_constant)


def product(links: list[Link], stamp: float, is_mount: bool = False) -> Floats | None:
    """The 4x4 product of the links at a stamp, or None if one is not known then."""
    result = None
    for link in links:
        _, track, invert = link
        if (pose := track.at(stamp, holds(link, is_mount))) is None:
            return None
        pose = inverted(pose) if invert else pose
        result = pose if result is None else result @ pose
    return np.eye(4) if result is None else result


def _as_pose(sample: tuple[float, ...]) -> Floats:
    rows = quaternion_rows(sample[6], *sample[3:6])
    return np.array([[*rows[0], sample[0]], [*rows[1], sample[1]], [*rows[2], sample[2]], [0, 0, 0, 1]])
