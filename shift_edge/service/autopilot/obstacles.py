"""Sends OBSTACLE_DISTANCE while the map is fresh, and a status text to the pilot when it is not."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...config import Config
from ..live_map import LiveMap
from .codec import Message, mavlink, wire_bytes
from .motion import heading
from .navigation import Fix

# Older PX4 reads one element per 10 degree bin, so it would skip some of any narrower sectors.
SECTORS = 36
MIN_HZ = 10.0

_RATE_HZ = 12.5
_BANDWIDTH_FRACTION = 0.94
_ELEMENTS, _UNKNOWN = 72, 65535
_MIN_CM, _MAX_CM = 1, 65533  # PX4 stays min_distance from obstacles, so a larger one would add a margin
_GRACE_S, _TEXT_GAP_S, _REMIND_S = 3.0, 1.0, 30.0


def encode(distances: NDArray[np.float32], reach: float, stamp: float) -> Message:
    """Builds OBSTACLE_DISTANCE. Obstacles stay strictly inside its limits, so that no autopilot ignores them."""
    max_cm = min(max(round(reach * 100), _MIN_CM + 2), _MAX_CM)
    found = np.clip(np.floor(distances * 100), _MIN_CM + 1, max_cm - 1)
    values = np.where(np.isnan(distances), _UNKNOWN, np.where(np.isinf(distances), max_cm + 1, found))
    elements = values.astype(int).tolist() + [_UNKNOWN] * (_ELEMENTS - SECTORS)
    width, laser, frame = 360 // SECTORS, mavlink.MAV_DISTANCE_SENSOR_LASER, mavlink.MAV_FRAME_BODY_FRD
    return mavlink.MAVLink_obstacle_distance_message(
        round(stamp * 1e6), laser, elements, width, _MIN_CM, max_cm, width, 0, frame
    )


class Obstacles:
    """The sender of obstacle sectors. `withheld` is the reason why none are being sent, or None."""

    def __init__(self, config: Config, live: LiveMap, bytes_per_second: float, send: Callable[[Message], bool]) -> None:
        self._config, self._live, self._send = config, live, send
        # The range is constant: PX4 treats another range as another sensor, and keeps the longer one.
        self._reach = min(config["map.max_range"], _MAX_CM / 100)
        self._band = config["mavlink.band_below"], config["mavlink.band_above"]
        size = wire_bytes(mavlink.MAVLINK_MSG_ID_OBSTACLE_DISTANCE)
        self.rate_hz = min(_RATE_HZ, _BANDWIDTH_FRACTION * bytes_per_second / size)
        self.sent = 0
        self.distances: NDArray[np.float32] | None = None
        self.withheld: str | None = "no autopilot"
        self._reported: str | None = None
        self._reported_at = self._started = -math.inf

    def pause(self) -> None:
        """Stops sending, because no autopilot is connected."""
        self.withheld, self.distances, self._started = "no autopilot", None, -math.inf

    def report(self, fix: Fix | None) -> None:
        now = time.monotonic()
        if self.withheld == "no autopilot":
            self._started = now
        self.withheld, self.distances = self._reason_to_withhold(fix, now), None
        if fix and not self.withheld:
            self.distances = self._live.mapper.sectors(
                fix.pose[:3, 3], heading(fix.pose), self._reach, *self._band, SECTORS
            )
            self.sent += self._send(encode(self.distances, self._reach, fix.stamp))
            self._started = -math.inf
        if now - self._started > _GRACE_S:
            self._notify_pilot(now)

    def _reason_to_withhold(self, fix: Fix | None, now: float) -> str | None:
        if fix is None:
            return "no pose"
        if now - fix.monotonic_s > self._config["mavlink.max_pose_age_s"]:
            return "pose is stale"
        if self._live.held:
            return "map not confirmed"
        if self._live.newest_capture == -math.inf:
            return "no frames yet"
        return "frames are stale" if now - self._live.newest_capture > self._config["mavlink.max_frame_age_s"] else None

    def _notify_pilot(self, now: float) -> None:
        since = now - self._reported_at
        if (self.withheld != self._reported and since > _TEXT_GAP_S) or (self.withheld and since > _REMIND_S):
            severity = mavlink.MAV_SEVERITY_WARNING if self.withheld else mavlink.MAV_SEVERITY_NOTICE
            text = f"no obstacle data, {self.withheld}" if self.withheld else "obstacle data is back"
            if self._send(mavlink.MAVLink_statustext_message(severity, f"shift-edge: {text}".encode())):
                self._reported, self._reported_at = self.withheld, now
