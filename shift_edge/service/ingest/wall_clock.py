"""Converts between the wall clock of the senders' timestamps, which can step, and the monotonic clock."""

import math
import time

from ...errors import ShiftError

_MAX_AHEAD_S, _MAX_BEHIND_S = 2.0, 60.0
_STEP_NS = 20_000_000  # slewing moves the clock far less between two readings
_JITTER_NS = 50_000
_REJECT_AFTER_STEP_S = 0.5


class WallClock:
    """Tracks the offset between the two clocks, and detects steps of the wall clock."""

    def __init__(self) -> None:
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        self._reject_until = -math.inf

    def step_s(self) -> float:
        """Returns how far the wall clock has stepped since the last call, which is nearly always 0."""
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before > _STEP_NS // 4:  # interrupted between the readings
            return 0
        step_ns = wall - before - self._offset_ns
        if abs(step_ns) > after - before + _JITTER_NS:  # otherwise one moment would get ever new Unix times
            self._offset_ns += step_ns
        if abs(step_ns) < _STEP_NS:
            return 0
        # After a large step, old stamps fail the range check. After a small one they pass, so reject all for a while.
        if abs(step_ns) < 2 * _MAX_BEHIND_S * 1e9:
            self._reject_until = time.monotonic() + _REJECT_AFTER_STEP_S
        return step_ns / 1e9

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns

    def to_unix_ns(self, monotonic_s: float) -> int:
        return round(monotonic_s * 1e9) + self._offset_ns

    def to_monotonic(self, stamp_ns: int) -> float:
        """Converts a Unix timestamp to monotonic seconds, or raises ShiftError if it is implausible."""
        monotonic_s, now = (stamp_ns - self._offset_ns) / 1e9, time.monotonic()
        if now < self._reject_until:
            raise ShiftError("the clock has just stepped, and the stamp may be from before that", "other_clock")
        if not -_MAX_BEHIND_S <= monotonic_s - now <= _MAX_AHEAD_S:
            off = (
                f"{abs(monotonic_s - now):.1f} s {'ahead of' if monotonic_s > now else 'behind'} this computer's clock"
            )
            raise ShiftError(f"stamp_ns is {off}: send Unix time in nanoseconds, or no stamp", "other_clock")
        return monotonic_s
