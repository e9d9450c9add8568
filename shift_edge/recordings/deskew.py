"""Undoes a LiDAR's motion during a scan, from the time that its driver gives each point."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..poses import Floats, interpolate
from .formats.clouds import Cloud
from .poses.rigid import inverted
from .source import Capture, Posed

_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_MIN_SWEEP_S, _MAX_SWEEP_S = 0.002, 0.5
_MAX_LAG_S = 1.0  # between a scan's stamp and its points
_SEGMENTS = 16  # the motion within each is taken as straight
_DESKEWED_TOPIC = re.compile("de_?skew|undistort|registered|compensated|corrected|rectified", re.IGNORECASE)


def is_deskewed_topic(topic: str) -> bool:
    """Whether a topic's name says that an odometry has deskewed its scans."""
    return bool(_DESKEWED_TOPIC.search(topic))


def pose_in_sweep(pose_after: Callable[[float], Floats | None], at_stamp: Floats, delay_s: float) -> Floats:
    """The pose so long after a scan's stamp.

    Past the end of the poses, the motion from the other side of the stamp goes on: it beats standing still.
    """
    if (pose := pose_after(delay_s)) is not None:
        return pose
    opposite = pose_after(-delay_s)
    return at_stamp if opposite is None else interpolate(opposite, at_stamp, 2)


def point_delays(cloud: Cloud, stamp: float) -> Floats | None:
    """Each point's time after the scan's stamp, in seconds, or None if the times are absent or on another clock.

    Drivers differ in the unit, and in whether they count from the stamp or from 1970. Only one choice fits a sweep.
    """
    times, valid = cloud.times(), cloud.returns()
    if times is None or not valid.any():
        return None
    first, last = times[valid].min(), times[valid].max()
    unit = next((unit for unit in _UNITS_S if _MIN_SWEEP_S <= (last - first) * unit <= _MAX_SWEEP_S), None)
    if unit is None:
        return None
    zero = next((zero for zero in (stamp, 0.0) if abs(first * unit - zero) <= _MAX_LAG_S), None)
    if zero is not None and abs(stamp) <= 2 * _MAX_LAG_S and first * unit < _MIN_SWEEP_S:
        zero = 0.0  # in a simulation's first seconds, both seem to fit
    return None if zero is None else np.asarray(np.clip(np.nan_to_num(times), first, last) * unit - zero)


@dataclass(frozen=True)
class Sweep:
    """The timing of a recording's scans. `middle_s` is the usual time from a stamp to the middle of its sweep."""

    posed: Posed
    stamps: Floats
    middle_s: float

    @classmethod
    def of(cls, samples: Sequence[tuple[int, Capture]], stamps: Floats | None, posed: Posed) -> "Sweep | None":
        """Returns None unless the sampled scans have usable times, and the poses have stamps."""
        if stamps is None or posed.pose_after is None:
            return None
        found = (point_delays(cloud, stamps[number]) for number, cloud in samples if isinstance(cloud, Cloud))
        middles = [(delays.min() + delays.max()) / 2 for delays in found if delays is not None]
        return cls(posed, stamps, float(np.median(middles))) if middles else None

    def centred_poses(self) -> Posed:
        """The poses in the middle of each sweep, which is the nearest to where all its rays began."""
        return replace(self.posed, pose=lambda number: self._pose(number, self.middle_s))

    def deskewed(self, cloud: Cloud, number: int, extrinsics: Floats, scale: float) -> Cloud:
        """The scan as if it had all been taken in the middle of its sweep. Its unit is `scale` metres."""
        delays = point_delays(cloud, self.stamps[number])
        if delays is None:
            return cloud
        first, last = delays.min(), delays.max()
        knots = np.array([self._pose(number, delay) @ extrinsics for delay in np.linspace(first, last, _SEGMENTS + 1)])
        to_middle = inverted(self._pose(number, self.middle_s) @ extrinsics) @ knots
        motions = (to_middle[:, :3] / (1, 1, 1, scale)).astype(np.float32)
        places = (delays - first) * (_SEGMENTS / (last - first))
        segments = np.minimum(places.astype(np.intp), _SEGMENTS - 1)
        shares = (places - segments).astype(np.float32)[:, None, None]
        return cloud.moved(motions[segments] + shares * np.diff(motions, axis=0)[segments])

    def _pose(self, number: int, delay_s: float) -> Floats:
        assert self.posed.pose_after is not None
        return pose_in_sweep(partial(self.posed.pose_after, number), self.posed.pose(number), delay_s)
