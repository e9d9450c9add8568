"""Whether the vehicle is armed, and whether it stands on the ground."""

import math
import time

from .codec import Frame, mavlink

HEARTBEAT, EXTENDED_SYS_STATE = mavlink.MAVLINK_MSG_ID_HEARTBEAT, mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE

_LANDED_FOR_S, _TAKE_OFF_S = 1.5, 3.0  # after the autopilot last said that it was on the ground


class FlightState:
    MESSAGES = frozenset({HEARTBEAT, EXTENDED_SYS_STATE})

    def __init__(self) -> None:
        self.armed = False
        self._landed_at = -math.inf
        self._is_on_ground = self._is_in_air = False

    @property
    def landed(self) -> bool:
        """False if it is not known: what is right on the ground would hide obstacles in flight."""
        return self._is_on_ground and time.monotonic() - self._landed_at < _LANDED_FOR_S

    @property
    def near_ground(self) -> bool:
        """Landed, or taking off."""
        return time.monotonic() - self._landed_at < _TAKE_OFF_S

    @property
    def may_be_flying(self) -> bool:
        return not self.landed and (self.armed or self._is_in_air)

    def take(self, frame: Frame, arrival: float) -> None:
        message = frame.decode()
        if frame.message_id == HEARTBEAT:
            self.armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        else:
            self._is_on_ground = message.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND
            self._is_in_air = not self._is_on_ground and message.landed_state != mavlink.MAV_LANDED_STATE_UNDEFINED
            if self._is_on_ground:
                self._landed_at = arrival
