"""Identifies the autopilot among the MAVLink senders on the line."""

import math
import time
from collections.abc import Iterator

from .codec import Frame, mavlink
from .line import SILENCE_S

PX4, ARDUPILOT, OTHER = "PX4", "ArduPilot", "other"

_KINDS = {mavlink.MAV_AUTOPILOT_PX4: PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: ARDUPILOT}
# Some of these name an autopilot in their heartbeats, though they should not.
_NOT_VEHICLES = {
    mavlink.MAV_TYPE_ANTENNA_TRACKER,
    mavlink.MAV_TYPE_GCS,
    mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
    mavlink.MAV_TYPE_GIMBAL,
    mavlink.MAV_TYPE_ADSB,
    mavlink.MAV_TYPE_CAMERA,
}
_REPLY_TIMEOUT_S = 4.0


class Peer:
    """The first autopilot heard. Later ones are ignored: on a shared network they may be other vehicles."""

    def __init__(self, wanted_id: int) -> None:
        self._wanted_id = wanted_id
        self.sender: tuple[int, int] | None = None
        self.kind: str | None = None
        self.version, self.signed = 2, False
        self.may_change = True
        self._last_heard = self._other_heard_at = -math.inf
        self._other_id = 0
        self._unanswered_since = math.inf

    @property
    def system_id(self) -> int:
        """The autopilot's system id. The link uses it too, as a component of the same vehicle."""
        return self.sender[0] if self.sender else self._wanted_id or 1

    @property
    def present(self) -> bool:
        return time.monotonic() - self._last_heard < SILENCE_S

    def consider(self, heartbeat: Frame, arrival: float) -> None:
        """Accepts the heartbeat's sender as the autopilot, if it is one and has an acceptable system id."""
        message, (system_id, component_id) = heartbeat.decode(), heartbeat.sender
        kind = _KINDS.get(message.autopilot, OTHER)
        if message.autopilot == mavlink.MAV_AUTOPILOT_INVALID or message.type in _NOT_VEHICLES:
            return
        if kind == OTHER and component_id != mavlink.MAV_COMP_ID_AUTOPILOT1:
            return
        if heartbeat.sender == self.sender or (self.may_change and self._wanted_id in (0, system_id)):
            self.sender, self.kind, self.may_change = heartbeat.sender, kind, False
        else:
            self._other_heard_at, self._other_id = arrival, system_id

    def heard(self, frame: Frame, arrival: float) -> None:
        self._last_heard, self.version, self.signed = arrival, frame.version, frame.signed

    def lose(self) -> None:
        self._last_heard, self._unanswered_since = -math.inf, math.inf

    def expect_answer(self) -> None:
        self._unanswered_since = min(self._unanswered_since, time.monotonic())

    def answered(self) -> None:
        self._unanswered_since = math.inf

    def explain_absence(self) -> str:
        """Returns the warning for a line that carries MAVLink, but none from the autopilot."""
        wanted_id = self.sender[0] if self.sender else self._wanted_id
        if self._hears_other_autopilot():
            return f"autopilot {self._other_id} is heard, but not {wanted_id}: set mavlink.system_id, and restart"
        if self.sender:
            return f"autopilot {wanted_id} has gone silent, though other MAVLink senders are heard"
        return "MAVLink comes, but no autopilot's heartbeat: check that the port leads to the flight controller"

    def problems(self) -> Iterator[tuple[str, str]]:
        """Yields (topic, warning) for an autopilot that is present."""
        if self.version == 1:
            yield "version", "the autopilot speaks MAVLink 1, which has no OBSTACLE_DISTANCE: set its port to MAVLink 2"
        if self._hears_other_autopilot() and not self._wanted_id:
            which = f"autopilots {self.system_id} and {self._other_id} are both heard, and the first is used"
            yield "stranger", f"{which}: set mavlink.system_id"
        if time.monotonic() - self._unanswered_since > _REPLY_TIMEOUT_S:
            cause = "check the wire from this computer's TX to its RX"
            if self.signed:
                where = "use its USB port, the only one that is exempt, or " if self.kind == ARDUPILOT else ""
                cause = f"its frames are signed, and the link cannot sign: {where}turn signing off"
            yield "deaf", f"the autopilot does not answer, so it may get no obstacles: {cause}"

    def _hears_other_autopilot(self) -> bool:
        return time.monotonic() - self._other_heard_at < SILENCE_S
