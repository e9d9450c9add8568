"""Reads the autopilot's parameters and version. Nothing here can set one."""

import math
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable

from ..codec import Frame, Message, mavlink, wire_bytes
from ..peer import PX4, Peer

PARAM_VALUE, AUTOPILOT_VERSION = mavlink.MAVLINK_MSG_ID_PARAM_VALUE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION

Version = tuple[int, int, int]

# Neither autopilot answers for a name that it does not have, so only repeated silence tells that from a lost message.
_ROUNDS, _AWAIT_S = 4, 0.4
_MAX_HZ, _BANDWIDTH_FRACTION = 100.0, 0.15
_BURST = 4
_VERSION = ""  # stands for the version among the names
# PX4 sends an integer's own bytes in the place of the float. ArduPilot converts it.
_INTEGER_FORMATS = {
    mavlink.MAV_PARAM_TYPE_UINT8: "<B",
    mavlink.MAV_PARAM_TYPE_INT8: "<b",
    mavlink.MAV_PARAM_TYPE_UINT16: "<H",
    mavlink.MAV_PARAM_TYPE_INT16: "<h",
    mavlink.MAV_PARAM_TYPE_UINT32: "<I",
    mavlink.MAV_PARAM_TYPE_INT32: "<i",
}


class Reading:
    """One pass over some names. Once it is `done`, `values` has those that the autopilot has."""

    MESSAGES = frozenset({PARAM_VALUE, AUTOPILOT_VERSION})

    def __init__(
        self, names: Iterable[str], peer: Peer, bytes_per_second: float, send: Callable[[Message], bool]
    ) -> None:
        self._peer, self._send = peer, send
        self._period_s = 1 / min(_MAX_HZ, _BANDWIDTH_FRACTION * bytes_per_second / wire_bytes(PARAM_VALUE))
        self._missing = dict.fromkeys([_VERSION, *names])
        self._queue: deque[str] = deque()
        self._rounds, self._due = 0, -math.inf
        self.values: dict[str, float] = {}
        self.version: Version | None = None
        self.done = False

    def work(self) -> None:
        now = time.monotonic()
        self._due = max(self._due, now - _BURST * self._period_s)
        if not self._missing or (not self._queue and now >= self._due and self._rounds == _ROUNDS):
            self.done = True
        elif not self._queue and now >= self._due:
            self._rounds += 1
            self._queue.extend(self._missing)
        while self._queue and now >= self._due:
            if (name := self._queue.popleft()) in self._missing:
                self._send(self._request(name))
                self._due += self._period_s
            if not self._queue:
                self._due = now + _AWAIT_S

    def take(self, frame: Frame) -> None:
        message = frame.decode()
        if frame.message_id == AUTOPILOT_VERSION:
            major, minor, patch, _ = message.flight_sw_version.to_bytes(4, "big")
            self.version = (major, minor, patch) if major else None
            self._missing.pop(_VERSION, None)
        elif (name := message.param_id) and (name in self._missing or name in self.values):
            layout = _INTEGER_FORMATS.get(message.param_type, "<f") if self._peer.kind == PX4 else "<f"
            if math.isfinite(value := struct.unpack_from(layout, frame.payload)[0]):
                self.values[name] = float(f"{value:.7g}") if layout == "<f" else value
                self._missing.pop(name, None)

    def _request(self, name: str) -> Message:
        assert self._peer.sender
        if name == _VERSION:
            command = mavlink.MAV_CMD_REQUEST_MESSAGE
            return mavlink.MAVLink_command_long_message(*self._peer.sender, command, 0, AUTOPILOT_VERSION, *[0] * 6)
        return mavlink.MAVLink_param_request_read_message(*self._peer.sender, name.encode(), -1)
