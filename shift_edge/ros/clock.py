"""Converts between ROS time and the Unix time that the service counts ages from."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .notices import Notices

_MAX_LAG_S, _MAX_LEAD_S = 10.0, 1.0  # beyond these, a stamp is of another clock
_UNKNOWN_AGE_S = 50.0  # the service takes no frame that is over a minute old
_SAME_TIME_NS = 1_000_000


class CaptureTime(NamedTuple):
    """When a frame was taken. `is_live` is false if its stamp is of an unknown clock."""

    unix_ns: int
    is_live: bool


class RosClock:
    """A frame is as old as its stamp or its arrival says. One of an unknown clock never counts as new."""

    def __init__(self, now: Callable[[], float], is_simulated: Callable[[], bool], notices: Notices) -> None:
        self.now, self._is_simulated, self._notices = now, is_simulated, notices
        self._foreign_stamps: deque[tuple[int, float]] = deque(maxlen=256)

    def capture(self, stamp: float, topic: str) -> CaptureTime:
        """The capture time of a frame that has just arrived."""
        unix_ns, now = time.time_ns(), self.now()
        lag_s = now - stamp
        is_live = -_MAX_LEAD_S < lag_s < _MAX_LAG_S
        if is_live:
            self._notices.clear(("clock", topic))
        else:
            self._notices.suspect(("clock", topic), self._explain(topic, lag_s, now))
        captured_ns = unix_ns - round((max(lag_s, 0) if is_live else _UNKNOWN_AGE_S) * 1e9)
        if self._is_simulated() or not is_live:
            self._foreign_stamps.append((captured_ns, stamp))
        return CaptureTime(captured_ns, is_live)

    def stamp_of(self, capture_ns: int, age_s: float) -> float:
        """The ROS time of an answer's newest frame. It is 0 if there is none."""
        for captured_ns, stamp in reversed(tuple(self._foreign_stamps)):
            if abs(captured_ns - capture_ns) < _SAME_TIME_NS:  # simulated time may have stood still since
                return stamp
        return max(self.now() - age_s, 0)

    def _explain(self, topic: str, lag_s: float, now: float) -> str:
        if self._is_simulated() and not now:
            return "use_sim_time is set, but nothing publishes /clock: play the bag with --clock, or unset it"
        side, effect = "behind" if lag_s > 0 else "ahead of", f"they count as {_UNKNOWN_AGE_S:g} s old"
        advice = "match the sensor's clock to " + (
            "/clock" if self._is_simulated() else "the computer's, or set use_sim_time for a bag or a simulator"
        )
        return f"the stamps of {topic} are {abs(lag_s):,.1f} s {side} the ROS clock, so {effect}: {advice}"
