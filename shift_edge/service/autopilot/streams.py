"""Requests the pose and status messages from the autopilot, at rates that fit the line's bandwidth."""

from collections.abc import Mapping

from .codec import EKF_STATUS_REPORT, Message, mavlink, wire_bytes
from .estimator import ESTIMATOR_STATUS
from .flight_state import EXTENDED_SYS_STATE
from .navigation import ANGLES, ODOMETRY, POSITION, QUATERNION
from .peer import ARDUPILOT, Peer

_MAX_HZ, _MIN_ODOMETRY_HZ, _COUNTER_HZ = 30.0, 15.0, 1.0
_BANDWIDTH_FRACTION = 0.35  # by default PX4 uses half of the line, and it sends other messages too
_MIN_RATE_FRACTION = 0.5
_MAX_STATUS_HZ, _STATUS_FRACTION = 5.0, 0.08
_STATUS_RETRY_CALLS = 3  # an autopilot need not have these messages, so it is not asked every time


class Streams:
    """Prefers ODOMETRY, for its reset counter. If that is absent or too large, uses position and attitude."""

    def __init__(self, bytes_per_second: float) -> None:
        budget = _BANDWIDTH_FRACTION * bytes_per_second
        self._odometry_hz = min(_MAX_HZ, budget / wire_bytes(ODOMETRY))
        if self._odometry_hz < _MIN_ODOMETRY_HZ:
            self._odometry_hz = min(_COUNTER_HZ, self._odometry_hz / 4)
            budget -= self._odometry_hz * wire_bytes(ODOMETRY)
        self._pair_hz = min(_MAX_HZ, budget / (wire_bytes(POSITION) + wire_bytes(QUATERNION)))
        status_bytes = wire_bytes(ESTIMATOR_STATUS) + wire_bytes(EXTENDED_SYS_STATE)
        self._status_hz = min(_MAX_STATUS_HZ, _STATUS_FRACTION * bytes_per_second / status_bytes)
        self._requested: set[int] = set()
        self._status_calls = 0

    def reset(self) -> None:
        """Makes every stream be requested again, since the autopilot may have lost the requests."""
        self._requested.clear()
        self._status_calls = 0

    def requests(self, peer: Peer, rates_hz: Mapping[int, float]) -> list[Message]:
        """Returns requests for the streams that are not yet requested, or were too slow in the last second."""

        def is_missing(message_id: int, wanted_hz: float) -> bool:
            return message_id in self._requested and rates_hz[message_id] < int(_MIN_RATE_FRACTION * wanted_hz)

        wanted = {}
        if peer.kind != ARDUPILOT and peer.version == 2:
            wanted[ODOMETRY] = self._odometry_hz
        if not wanted or self._odometry_hz < _MIN_ODOMETRY_HZ or is_missing(ODOMETRY, self._odometry_hz):
            wanted |= {POSITION: self._pair_hz, QUATERNION: self._pair_hz}
            if is_missing(QUATERNION, self._pair_hz):
                wanted[ANGLES] = self._pair_hz
        due = [
            key for key, hz in wanted.items() if key not in self._requested or is_missing(key, hz) or not rates_hz[key]
        ]
        self._requested.update(due)
        return [_interval_request(peer, key, wanted[key]) for key in due]

    def status_requests(self, peer: Peer, rates_hz: Mapping[int, float]) -> list[Message]:
        """The same for the landed state and the estimator's status."""
        calls, self._status_calls = self._status_calls, self._status_calls + 1
        wanted = EXTENDED_SYS_STATE, EKF_STATUS_REPORT if peer.kind == ARDUPILOT else ESTIMATOR_STATUS
        too_slow = [key for key in wanted if rates_hz[key] < _MIN_RATE_FRACTION * self._status_hz]
        due = () if calls % _STATUS_RETRY_CALLS else too_slow if calls else wanted
        return [_interval_request(peer, key, self._status_hz) for key in due]


def _interval_request(peer: Peer, message_id: int, rate_hz: float) -> Message:
    assert peer.sender
    command, interval_us = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, round(1e6 / rate_hz)
    return mavlink.MAVLink_command_long_message(*peer.sender, command, 0, message_id, interval_us, 0, 0, 0, 0, 0)
