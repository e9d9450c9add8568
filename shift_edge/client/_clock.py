"""Relates the service's wall clock to this machine's monotonic clock, from round trips of `status` requests."""

import math
import time
from contextlib import suppress

import zmq

from ..errors import ShiftError
from ..wire.protocol import decode
from ._bodies import pack
from ._sockets import Connector

_PROBE_INTERVAL_S, _GIVE_UP_S = 1.0, 10.0
_DRIFT = 1e-3  # two clocks that NTP slews in opposite directions
_TOLERANCE_S = 0.002


class ServiceClock:
    """The service reads its clock during a round trip, which bounds the offset from both sides. For one thread.

    `measured` is the monotonic time at which the last answered request was sent.
    """

    def __init__(self, connector: Connector) -> None:
        self.socket = connector.open("requests")
        self._low, self._high = -math.inf, math.inf  # monotonic time here, minus Unix time there
        self._probes, self._asked, self._answered = 0, -math.inf, True
        self.measured = -math.inf

    @property
    def is_connected(self) -> bool:
        return bool(self.socket.poll(0, zmq.POLLOUT))

    def earliest(self, unix_s: float) -> float:
        """The earliest monotonic time here that a reading of the service's clock can mean."""
        return unix_s + self._low - _DRIFT * (time.monotonic() - self.measured)

    def probe(self, wanted_since: float) -> None:
        """Sends a request if one is due, or if the last was sent before `wanted_since`. It never blocks."""
        now = time.monotonic()
        due = max(wanted_since, now - _PROBE_INTERVAL_S) if self._answered else now - _GIVE_UP_S
        if not self.is_connected:
            self._asked = -math.inf  # its answer will never come, and the next service may have another clock
        elif self._asked < due:
            with suppress(zmq.Again):
                self.socket.send(pack({"op": "status", "id": self._probes + 1}), zmq.NOBLOCK)
                self._probes, self._asked, self._answered = self._probes + 1, now, False

    def read_answer(self) -> bool:
        """Takes a reply from the socket. Returns true if it shows that the service's clock has stepped."""
        try:
            reply = decode(self.socket.recv_multipart()[-1])
        except ShiftError:
            return False
        if reply.get("id") != self._probes or self._asked == -math.inf:
            return False
        self._answered = True
        if not isinstance(time_ns := reply.get("time_ns"), int):  # release 0.1 sends none
            return False
        now = time.monotonic()
        low, high = self._asked - time_ns / 1e9, now - time_ns / 1e9
        drift = _DRIFT * (now - self.measured)
        old_low, old_high = self._low - drift, self._high + drift
        stepped = low > old_high + _TOLERANCE_S or high < old_low - _TOLERANCE_S
        self._low, self._high = (low, high) if stepped else (max(low, old_low), min(high, old_high))
        self.measured = self._asked
        return stepped
