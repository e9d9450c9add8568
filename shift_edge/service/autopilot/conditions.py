"""Judges the pose and the sensors, and decides how each autopilot fails safely."""

import math
import time
from typing import NamedTuple

from ...config import Config
from .flight_state import FlightState
from .host import Host
from .navigation import Fix

_BLIND, _NO_FRAMES = "sensor is blind", "no frames yet"
_FRAMES_WITHOUT_GROUND = 10


class Conditions(NamedTuple):
    """A fault is a few words for the pilot, or None."""

    pose_fault: str | None
    sensor_fault: str | None
    is_ardupilot: bool
    armed: bool
    landed: bool
    near_ground: bool
    braking_margin_m: float  # PX4's margin while the link brings it to a stop, and otherwise 0

    @property
    def reason_to_withhold(self) -> str | None:
        """Silence stops PX4, and keeps ArduPilot from arming. But once armed, ArduPilot takes it for open space."""
        needs_old_map = self.armed and (self.is_ardupilot or self.braking_margin_m > 0)
        return self.pose_fault or (None if needs_old_map else self.sensor_fault)

    @property
    def warning(self) -> str | None:
        if (reason := self.reason_to_withhold) or self.sensor_fault == _NO_FRAMES:
            return f"no obstacle data, {reason or _NO_FRAMES}"
        return self.sensor_fault and f"{_BLIND if self.sensor_fault == _BLIND else 'sensor is dead'}, using the old map"


def pose_fault(config: Config, host: Host, fix: Fix | None, doubt: str | None) -> str | None:
    if doubt:
        return "pose not trusted"
    if fix is None:
        return "no pose"
    if time.monotonic() - fix.monotonic_s > config["mavlink.max_pose_age_s"]:
        return "pose is stale"
    return "map not confirmed" if host.live.held else None


def sensor_fault(config: Config, host: Host, flight: FlightState) -> str | None:
    registry, now, max_age_s = host.intake.sensors, time.monotonic(), config["mavlink.max_frame_age_s"]
    sending = [sensor for sensor in registry if sensor.fused and now - sensor.last_arrival <= max_age_s]
    # With no_return_is_free, a covered lens looks like the sky. But on the ground there is ground to see.
    if flight.landed and sending and all(each.frames_without_returns >= _FRAMES_WITHOUT_GROUND for each in sending):
        return _BLIND
    if now - registry.captured <= max_age_s:
        return None
    if any(sensor.last_was_blind for sensor in sending):
        return _BLIND
    return _NO_FRAMES if registry.captured == -math.inf else "frames are stale"


def failed_sensors(host: Host) -> dict[str, str]:
    """The state of each sensor that has worked and now does not, by name."""
    registry = host.intake.sensors
    states = {sensor.name: registry.state(sensor) for sensor in registry if sensor.fused}
    return {
        name: "blind" if state == "blind" else "dead" for name, state in states.items() if state in ("blind", "silent")
    }
