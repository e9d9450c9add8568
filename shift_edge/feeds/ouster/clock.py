"""Matches a spinning LiDAR's clock to this computer's."""

import time
from typing import NamedTuple

from ..._util.clocks import ArrivalClock

FRAME_IDS = 2**16  # a frame's number wraps

_STEP_S, _SPIN_TOLERANCE = 0.004, 0.01
_MAX_LEAP_S = 40  # PTP counts TAI, which is 37 s ahead of Unix time, and GPS time is 18 s ahead
_MAX_DELAY_S = 0.02


class Sweep(NamedTuple):
    """When a scan was taken, by the sensor's clock."""

    start_ns: int  # of the first column that came
    duration_ns: int  # until the last
    frame_id: int
    start_turn: float  # where that first column is in its turn, from 0 to 1
    period_s: float  # of a whole turn, at this scan's speed


class SweepClock:
    """Follows the least delayed packets, so drift is tracked and a scan that was held up keeps its age.

    A clock that steps back looks like such a delay. The rotor tells them apart: it turns steadily through a step.
    """

    def __init__(self, is_synchronized: bool) -> None:
        """`is_synchronized` says that the sensor is set to follow PTP or GPS. It may not have a lock."""
        self._is_synchronized = is_synchronized
        self._arrivals = ArrivalClock()
        self._last: Sweep | None = None

    def stamp_ns(self, sweep: Sweep, sent_ns: int, arrival_ns: int) -> int:
        """Returns the Unix time of the sweep's start, given one packet's sensor time and monotonic arrival."""
        if self._last and _has_stepped(self._last, sweep):
            self._arrivals = ArrivalClock()
        self._last = sweep
        self._arrivals.note(sent_ns / 1e9, arrival_ns / 1e9)
        # The monotonic clock is read last, so that an interruption makes the stamp earlier.
        to_unix_ns = round(self._arrivals.offset * 1e9) + time.time_ns() - time.monotonic_ns()
        whole_s, delay_ns = divmod(to_unix_ns, 10**9)
        if self._is_synchronized and -_MAX_LEAP_S <= whole_s <= 0 and delay_ns < _MAX_DELAY_S * 1e9:
            to_unix_ns -= delay_ns  # the clocks agree but for leap seconds, so the rest is the packets' delay
        return sweep.start_ns + to_unix_ns


def _has_stepped(last: Sweep, sweep: Sweep) -> bool:
    turns = (sweep.frame_id - last.frame_id) % FRAME_IDS + sweep.start_turn - last.start_turn
    elapsed_s = (sweep.start_ns - last.start_ns) / 1e9
    return abs(elapsed_s - turns * sweep.period_s) > _STEP_S + _SPIN_TOLERANCE * turns * sweep.period_s
