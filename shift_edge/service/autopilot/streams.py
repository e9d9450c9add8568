"""Asks the autopilot for the messages that poses are made of, at rates that the line can carry."""

from collections.abc import Mapping

from .codec import Message, mavlink, wire_bytes
from .navigation import ANGLES, ODOMETRY, POSITION, QUATERNION
from .peer import ARDUPILOT, Peer

_MAX_HZ, _MIN_ODOMETRY_HZ, _COUNTER_HZ = 30.0, 15.0, 1.0
_LINE_SHARE = 0.35  # by default PX4 keeps to half of the line, and it has other things to say
_ENOUGH_SHARE = 0.5


class Streams:
    """ODOMETRY comes first, for its reset counter. If it does not come, or is too large, a position and an attitude."""

    def __init__(self, bytes_a_second: float) -> None:
        budget = _LINE_SHARE * bytes_a_second
        self._odometry_hz = min(_MAX_HZ, budget / wire_bytes(ODOMETRY))
        if self._odometry_hz < _MIN_ODOMETRY_HZ:
            self._odometry_hz = min(_COUNTER_HZ, self._odometry_hz / 4)
            budget -= self._odometry_hz * wire_bytes(ODOMETRY)
        self._pair_hz = min(_MAX_HZ, budget / (wire_bytes(POSITION) + wire_bytes(QUATERNION)))
        self._asked: set[int] = set()

    def forget(self) -> None:
        """The autopilot may have forgotten too."""
        self._asked.clear()

    def requests(self, peer: Peer, rates_hz: Mapping[int, float]) -> list[Message]:
        """For what has not been asked for yet, or comes too slowly, given the rates of the last second."""

        def is_missing(message_id: int, wanted_hz: float) -> bool:
            return message_id in self._asked and rates_hz[message_id] < int(_ENOUGH_SHARE * wanted_hz)

        wanted = {}
        if peer.kind != ARDUPILOT and peer.version == 2:
            wanted[ODOMETRY] = self._odometry_hz
        if not wanted or self._odometry_hz < _MIN_ODOMETRY_HZ or is_missing(ODOMETRY, self._odometry_hz):
            wanted |= {POSITION: self._pair_hz, QUATERNION: self._pair_hz}
            if is_missing(QUATERNION, self._pair_hz):
                wanted[ANGLES] = self._pair_hz
        due = [key for key, hz in wanted.items() if key not in self._asked or is_missing(key, hz) or not rates_hz[key]]
        self._asked.update(due)
        return [_interval_request(peer, key, wanted[key]) for key in due]


def _interval_request(peer: Peer, message_id: int, rate_hz: float) -> Message:
    assert peer.sender
    command, interval_us = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, round(1e6 / rate_hz)
    return mavlink.MAVLink_command_long_message(*peer.sender, command, 0, message_id, interval_us, 0, 0, 0, 0, 0)
