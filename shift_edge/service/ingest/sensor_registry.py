"""The sensor registry: each sensor's extrinsics, counters and health warnings."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...config import Config, Kind
from ...errors import ShiftError
from ...poses import Pose, rotation_vector
from ...wire.protocol import MAX_SENSORS, Body
from ..log import Warnings

_SWEEP_S = 0.1  # the duration of a typical LiDAR sweep
_FORGET_AFTER_S = 10.0
_BLIND_FRAMES = 10


@dataclass
class Sensor:
    """One sensor's state. `name` is chosen by the sender, and is empty for frames that name no sensor."""

    name: str
    last_arrival: float
    received: int = 0
    fused: int = 0
    blind_frames: int = 0
    extrinsics: dict[Kind, Pose] = field(default_factory=dict)
    last_scan: tuple[float, Pose] | None = None

    def __str__(self) -> str:
        return f"sensor {self.name!r}" if self.name else "the unnamed sensor"


class SensorRegistry:
    """All known sensors. Configured ones are expected from the start; others join with their first frame."""

    def __init__(self, config: Config, warnings: Warnings) -> None:
        self._config, self._warnings = config, warnings
        self._configured = config.sensor_names
        self._sensors = {name: Sensor(name, time.monotonic()) for name in self._configured}

    def register_frame(self, name: str, kind: Kind) -> Sensor:
        sensor = self._sensors.get(name) or Sensor(name, 0)
        if kind not in sensor.extrinsics:
            sensor.extrinsics[kind] = self._config.sensor(name or None, kind).mount
        if name not in self._sensors:
            self._free_slot()
            self._sensors[name] = sensor
        sensor.last_arrival = time.monotonic()
        sensor.received += 1
        return sensor

    def check_sweep(self, sensor: Sensor, monotonic_s: float, pose: Pose, points: NDArray[Any]) -> None:
        """Warns if the rotation during one sweep moves a typical return by more than a voxel."""
        last, sensor.last_scan = sensor.last_scan, (monotonic_s, pose)
        if last is None or not 0 < (interval := monotonic_s - last[0]) < 1:
            return
        rate = math.hypot(*rotation_vector(last[1], pose)) / interval
        ranges = np.linalg.norm(points[:: len(points) // 251 + 1], axis=1)
        ranges = np.sort(ranges[(ranges > 0) & (ranges < math.inf)])
        typical = float(ranges[len(ranges) * 3 // 4]) if len(ranges) else 0
        if (motion_distortion := rate * min(interval, _SWEEP_S) * typical) > self._config["map.voxel_size"]:
            cause = f"{sensor} turns at {math.degrees(rate):.0f} deg/s"
            effect = f"which moves returns at {typical:.0f} m by {motion_distortion:.2f} m during a sweep"
            self._warnings.persist("sweep", f"{cause}, {effect}: send its points' times, or de-skewed scans")

    def count_fused(self, sensor: Sensor, returns: int) -> None:
        sensor.fused += 1
        sensor.blind_frames = 0 if returns else sensor.blind_frames + 1
        if sensor.blind_frames >= _BLIND_FRAMES:
            advice = "if something is in view, check its lens, depth_scale and range"
            self._warnings.persist("blind", f"{sensor} has no return within range: {advice}")

    def check_silence(self) -> None:
        if silent := [str(sensor) for sensor in self._sensors.values() if self._is_silent(sensor)]:
            limit = self._config["watchdog.max_silence_s"]
            self._warnings.persist("silent", f"silent for over {limit:g} s: {', '.join(silent)}")
        else:
            self._warnings.clear("silent")

    def status(self) -> Body:
        now = time.monotonic()
        sensors = {
            name: {
                "frames_received": sensor.received,
                "frames_fused": sensor.fused,
                "silence_s": now - sensor.last_arrival,
                "silent": self._is_silent(sensor),
            }
            for name, sensor in self._sensors.items()
        }
        return {"sensors": sensors, "silent_sensors": [name for name in sensors if sensors[name]["silent"]]}

    def _is_silent(self, sensor: Sensor) -> bool:
        return bool(time.monotonic() - sensor.last_arrival > self._config["watchdog.max_silence_s"])

    def _free_slot(self) -> None:
        unconfigured = [sensor for name, sensor in self._sensors.items() if name not in self._configured]
        if len(unconfigured) < MAX_SENSORS:
            return
        least_recent = min(unconfigured, key=lambda sensor: sensor.last_arrival)
        if time.monotonic() - least_recent.last_arrival < _FORGET_AFTER_S:
            text = f"{MAX_SENSORS} sensors are sending already: give each sensor one name, and keep it"
            raise ShiftError(text, "too_many_sensors")
        del self._sensors[least_recent.name]
