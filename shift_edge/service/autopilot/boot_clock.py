"""The autopilot's time since boot, on this computer's monotonic clock. A step of the wall clock cannot touch it."""

import math
import time
from collections import deque
from typing import NamedTuple

from ..._util.clocks import ArrivalClock
from .codec import Message, mavlink

LONGEST_UPTIME_S = 1e8  # a larger stamp is on some other clock, such as Unix time

_EXCHANGES_KEPT_S = 10.0
_BACKWARDS_S = 0.5  # a network may swap messages, but not by this much
_LEAP_S = 2.0


class _Exchange(NamedTuple):
    """The autopilot read its clock between our request and its reply, so the offset lies between these."""

    low: float
    high: float
    arrival: float


class BootClock:
    def __init__(self) -> None:
        self._requests: deque[int] = deque(maxlen=16)
        self.forget()

    def forget(self) -> None:
        self._arrivals = ArrivalClock()
        self._exchanges: list[_Exchange] = []
        self._stamps: dict[int, float] = {}  # the newest of each kind of message
        self._last_arrival = math.inf

    @property
    def synchronised(self) -> bool:
        return bool(self._exchanges)

    @property
    def booted(self) -> float:
        """The moment of its stamp 0."""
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

    def note_reply(self, timesync: Message, arrival: float) -> None:
        new = _Exchange((timesync.ts1 - timesync.tc1) / 1e9, arrival - timesync.tc1 / 1e9, arrival)
        # Those that contradict it are from before a drift, or a pause of a simulator.
        self._exchanges = [old for old in self._exchanges[-63:] if old.low <= new.high and new.low <= old.high]
        self._exchanges.append(new)

    def is_old_news(self, message_id: int, stamp: float) -> bool:
        """True for a message that came twice, or was overtaken."""
        return 0 <= self._stamps.get(message_id, -math.inf) - stamp <= _BACKWARDS_S

    def shows_reboot(self, message_id: int, stamp: float, arrival: float) -> bool:
        went_back = stamp < self._stamps.get(message_id, -math.inf) - _BACKWARDS_S
        # After a long silence, the new uptime may have passed the old.
        booted_in_silence = arrival - stamp > self._last_arrival
        leapt = bool(self._stamps) and arrival - stamp < self._arrivals.offset - _LEAP_S
        return went_back or booted_in_silence or leapt

    def note(self, message_id: int, stamp: float, arrival: float) -> None:
        self._stamps[message_id] = max(stamp, self._stamps.get(message_id, stamp))
        self._last_arrival = arrival
        self._arrivals.note(stamp, arrival)
