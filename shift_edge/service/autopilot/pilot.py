"""Status texts for the pilot's ground station."""

import math
import time
from collections import deque
from collections.abc import Callable

from ..._util.text import printable
from .codec import Message, mavlink

_PREFIX, _MAX_BYTES = "shift-edge: ", 50
_GAP_S, _REMIND_S = 1.0, 30.0


class Pilot:
    """Sends at most one text a second. A change of the obstacle data's state goes before other news."""

    def __init__(self, send: Callable[[Message], bool]) -> None:
        self._send = send
        self._news: deque[str] = deque(maxlen=8)
        self._told: str | None = None
        self._told_at = self._sent_at = -math.inf

    def tell_once(self, text: str) -> None:
        self._news.append(text)

    def update(self, fault: str | None) -> None:
        """`fault` is what is wrong with the obstacle data now. It is repeated while it lasts, and its end is told."""
        now = time.monotonic()
        if now - self._sent_at <= _GAP_S:
            return
        if fault != self._told or (fault and now - self._told_at > _REMIND_S):
            if self._say(fault or "obstacle data is back", is_warning=bool(fault)):
                self._told, self._told_at = fault, now
        elif self._news and self._say(self._news[0], is_warning=True):
            self._news.popleft()

    def _say(self, text: str, is_warning: bool) -> bool:
        severity = mavlink.MAV_SEVERITY_WARNING if is_warning else mavlink.MAV_SEVERITY_NOTICE
        data = (_PREFIX + printable(text)).encode("ascii", "replace")[:_MAX_BYTES]
        if sent := self._send(mavlink.MAVLink_statustext_message(severity, data)):
            self._sent_at = time.monotonic()
        return sent
