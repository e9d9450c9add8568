"""Sends the map's obstacles to the autopilot, or holds them back where that is the safer way to fail."""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...config import Config
from ...mapper import Mapper
from ..live_map import LiveMap
from .braking import fence
from .codec import Message, mavlink, wire_bytes
from .conditions import Conditions
from .motion import heading
from .navigation import Fix

# Older PX4 reads one element per 10 degree bin, so it would skip some of any narrower sectors.
SECTORS = 36
MIN_HZ = 10.0

_RATE_HZ = 12.5
_BANDWIDTH_FRACTION = 0.94
_ELEMENTS, _UNKNOWN = 72, 65535
_MIN_CM, _MAX_CM = 1, 65533  # PX4 stays min_distance from obstacles, so a larger one would add a margin
_CEILING_STEP_M = 0.05
_AGES_KEPT = 50
_RIGHT_OF_NOSE, _LEFT_OF_NOSE = slice(0, 3), slice(-2, None)  # the sectors in ArduPilot's front bin of 45 degrees


def encode(distances: NDArray[np.float32], reach: float, stamp: float) -> Message:
    """Builds OBSTACLE_DISTANCE. Obstacles stay strictly inside its limits, so that no autopilot ignores them."""
    max_cm = _max_cm(reach)
    found = np.clip(np.floor(distances * 100), _MIN_CM + 1, max_cm - 1)
    values = np.where(np.isnan(distances), _UNKNOWN, np.where(np.isinf(distances), max_cm + 1, found))
    elements = values.astype(int).tolist() + [_UNKNOWN] * (_ELEMENTS - SECTORS)
    width, laser, frame = 360 // SECTORS, mavlink.MAV_DISTANCE_SENSOR_LASER, mavlink.MAV_FRAME_BODY_FRD
    return mavlink.MAVLink_obstacle_distance_message(
        round(stamp * 1e6), laser, elements, width, _MIN_CM, max_cm, width, 0, frame
    )


def join_front_bin(distances: NDArray[np.float32]) -> NDArray[np.float32]:
    """Gives both ends of the message the nearest obstacle of ArduPilot's front bin, if both have an obstacle.

    It reads that bin in two parts and keeps only one of them, so a far wall in one would hide a near pole in the other.
    """
    joined = distances.copy()
    parts = joined[_RIGHT_OF_NOSE], joined[_LEFT_OF_NOSE]
    if all(np.isfinite(part).any() for part in parts):
        nearest = np.nanmin(np.concatenate(parts))
        for part in parts:
            part[np.nanargmin(part)] = nearest
    return joined


def encode_ceiling(distance: float, reach: float, stamp: float) -> Message:
    """Builds a DISTANCE_SENSOR that looks up."""
    max_cm, laser, up = _max_cm(reach), mavlink.MAV_DISTANCE_SENSOR_LASER, mavlink.MAV_SENSOR_ROTATION_PITCH_90
    found = min(max(math.floor(distance * 100), _MIN_CM + 1), max_cm - 1)
    return mavlink.MAVLink_distance_sensor_message(
        round(stamp * 1e3) % 2**32, _MIN_CM, max_cm, found, laser, 0, up, 255
    )


def ceiling_above(mapper: Mapper, position: NDArray[np.float64], lowest: float, reach: float) -> float | None:
    """Returns the height over `position` of the lowest obstacle that a climb would meet, from `lowest` to `reach`."""
    voxel_size = mapper.config["map.voxel_size"]
    radius, bottom = mapper.config["vehicle.radius"] + voxel_size, np.add(position, (0, 0, lowest))

    def is_blocked(height: float) -> bool:
        return bool(np.isfinite(mapper.sectors(bottom, 0, radius, 0, height - lowest, 1)[0]))

    clear, blocked = lowest, max(reach, lowest)
    if not is_blocked(blocked):
        return None
    while blocked - clear > _CEILING_STEP_M:
        middle = (clear + blocked) / 2
        clear, blocked = (clear, middle) if is_blocked(middle) else (middle, blocked)
    return clear


def _max_cm(reach: float) -> int:
    return min(max(round(reach * 100), _MIN_CM + 2), _MAX_CM)


class Obstacles:
    """The sender of the sectors and the ceiling. `withheld` is the reason why none are being sent, or None."""

    def __init__(self, config: Config, live: LiveMap, bytes_per_second: float, send: Callable[[Message], bool]) -> None:
        self._live, self._send = live, send
        # The range is constant: PX4 treats another range as another sensor, and keeps the longer one.
        self.reach: float = min(config["map.max_range"], _MAX_CM / 100)
        self._below, self._above = config["mavlink.band_below"], config["mavlink.band_above"]
        size = wire_bytes(mavlink.MAVLINK_MSG_ID_OBSTACLE_DISTANCE) + wire_bytes(mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR)
        self.rate_hz = min(_RATE_HZ, _BANDWIDTH_FRACTION * bytes_per_second / size)
        self.sent = 0
        self._ages: deque[float] = deque(maxlen=_AGES_KEPT)
        self.withhold("no autopilot")

    @property
    def delay_s(self) -> float | None:
        """How old the newest frame has lately been when the autopilot got the next sectors, in nine cases of ten."""
        return sorted(self._ages)[len(self._ages) * 9 // 10] + 1 / self.rate_hz if self._ages else None

    def withhold(self, reason: str) -> None:
        self.withheld: str | None = reason
        self.distances: NDArray[np.float32] | None = None
        self.ceiling: float | None = None

    def report(self, fix: Fix | None, conditions: Conditions) -> None:
        if (reason := conditions.reason_to_withhold) or fix is None:
            self.withhold(reason or "no pose")
            return
        self.withheld, self.distances = None, self._sectors(fix, conditions)
        distances = join_front_bin(self.distances) if conditions.is_ardupilot else self.distances
        if conditions.braking_margin_m:
            distances = fence(distances, conditions.braking_margin_m)
        self.sent += self._send(encode(distances, self.reach, fix.stamp))
        if conditions.is_ardupilot:  # PX4 ignores a sensor that looks up
            lowest = self._above if conditions.near_ground else 0
            self.ceiling = ceiling_above(self._live.mapper, fix.pose[:3, 3], lowest, self.reach)
            if self.ceiling is not None:  # ArduPilot would take any value for a ceiling, even one out of range
                self._send(encode_ceiling(self.ceiling, self.reach, fix.stamp))
        if not conditions.sensor_fault:
            self._ages.append(time.monotonic() - self._live.newest_capture)

    def _sectors(self, fix: Fix, conditions: Conditions) -> NDArray[np.float32]:
        sectors, position, yaw = self._live.mapper.sectors, fix.pose[:3, 3], heading(fix.pose)
        below = 0 if conditions.landed else self._below
        found = sectors(position, yaw, self.reach, below, self._above, SECTORS)
        if not conditions.near_ground:
            return found
        # Where the height has drifted, the mapped ground may lie above a body that stands on it. Seen from the top of
        # the band, everything in the band must pass the rules that tell an obstacle from the ground.
        upright = sectors(np.add(position, (0, 0, self._above)), yaw, self.reach, below + self._above, 0, SECTORS)
        return np.where(np.isfinite(upright), upright, np.where(np.isinf(found), found, np.float32("nan")))
