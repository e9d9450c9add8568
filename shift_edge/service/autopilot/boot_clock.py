"""Maps the autopilot's time since boot to this computer's monotonic clock, which wall-clock steps do not affect."""

import math
import time
from collections import deque
from typing import NamedTuple

from ..._util.clocks import ArrivalClock
from .codec import Message, mavlink

MAX_UPTIME_S = 1e8  # a larger stamp is on some other clock, such as Unix time

_EXCHANGES_KEPT_S = 10.0
_BACKWARDS_S = 0.5  # a network may reorder messages, but not by this much
_JUMP_S = 2.0


class _Exchange(NamedTuple):
    """One TIMESYNC round trip, which bounds the clock offset between `low` and `high`."""

    low: float
    high: float
    arrival: float


class BootClock:
    """Estimates the clock offset from TIMESYNC replies, or from arrival times until there are any."""

    def __init__(self) -> None:
        self._requests: deque[int] = deque(maxlen=16)
        self.reset()

    def reset(self) -> None:
        self._arrivals = ArrivalClock()
        self._exchanges: list[_Exchange] = []
        self._stamps: dict[int, float] = {}  # the newest per message id
        self._last_arrival = math.inf

    @property
    def synchronized(self) -> bool:
        return bool(self._exchanges)

    @property
    def booted(self) -> float:
        """The monotonic time at which the autopilot's clock read 0."""
        if not self._exchanges:
            return self._arrivals.offset
        low, high = max(each.low for each in self._exchanges), min(each.high for each in self._exchanges)
        return (low + min(high, max(low, self._arrivals.offset))) / 2

    def request(self) -> Message:
        self._exchanges = [each for each in self._exchanges if time.monotonic() - each.arrival < _EXCHANGES_KEPT_S]
        self._requests.append(time.monotonic_ns())
        return mavlink.MAVLink_timesync_message(0, self._requests[-1])

    def is_reply(self, timesync: Message) -> bool:
        """False for the autopilot's own requests, and for its replies to others."""
        return bool(timesync.tc1 > 0 and timesync.ts1 in self._requests)

    def add_reply(self, timesync: Message, arrival: float) -> None:
        new = _Exchange((timesync.ts1 - timesync.tc1) / 1e9, arrival - timesync.tc1 / 1e9, arrival)
        # Drop exchanges that contradict the new one: the clock has drifted, or a simulator has paused.
        self._exchanges = [old for old in self._exchanges[-63:] if old.low <= new.high and new.low <= old.high]
        self._exchanges.append(new)

    def is_duplicate_or_late(self, message_id: int, stamp: float) -> bool:
        """True for a message that is a duplicate, or arrives after a newer one."""
        return 0 <= self._stamps.get(message_id, -math.inf) - stamp <= _BACKWARDS_S

    def detects_reboot(self, message_id: int, stamp: float, arrival: float) -> bool:
        went_back = stamp < self._stamps.get(message_id, -math.inf) - _BACKWARDS_S
        # After a long silence, the new uptime may have passed the old.
        booted_in_silence = arrival - stamp > self._last_arrival
        jumped = bool(self._stamps) and arrival - stamp < self._arrivals.offset - _JUMP_S
        return went_back or booted_in_silence or jumped

    def note(self, message_id: int, stamp: float, arrival: float) -> None:
        self._stamps[message_id] = max(stamp, self._stamps.get(message_id, stamp))
        self._last_arrival = arrival
        self._arrivals.note(stamp, arrival)
