"""The clock of the senders' stamps, which can step, against the monotonic one."""

import math
import time

from ...errors import ShiftError

_MAX_AHEAD_S, _MAX_BEHIND_S = 2.0, 60.0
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
        if abs(step_ns) < 2 * _MAX_BEHIND_S * 1e9:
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
        if not -_MAX_BEHIND_S <= moment - now <= _MAX_AHEAD_S:
            off = f"{abs(moment - now):.1f} s {'ahead of' if moment > now else 'behind'} this computer's clock"
            raise ShiftError(f"stamp_ns is {off}: send Unix time in nanoseconds, or no stamp", "other_clock")
        return moment
