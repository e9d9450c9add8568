"""The sensor registry: each sensor's extrinsics, counters and health, and the age of what it has seen."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...config import Config, Kind
from ...config.schema import MOUNT
from ...errors import ShiftError
from ...poses import Pose, rotation_vector
from ...sensors import Camera, Lidar
from ...wire.protocol import MAX_SENSORS, Body
from ..log import Warnings

_SWEEP_S = 0.1  # the duration of a typical LiDAR sweep
_FORGET_AFTER_S = 10.0
_BLIND_FRAMES = 10

# A stale sensor sends frames that are dropped, or that are already old.
State = Literal["live", "blind", "stale", "silent"]


@dataclass(eq=False)
class Sensor:
    """One sensor's state. `name` is chosen by the sender, and is empty for frames that name no sensor.

    `captured` is the monotonic capture time of its newest fused frame that gave evidence, and `captured_in_esdf` that
    of the newest one in the ESDF. `delay_s` is the time from its last frame's stamp to its arrival.
    """

    name: str
    last_arrival: float
    received: int = 0
    fused: int = 0
    frames_without_returns: int = 0
    last_was_blind: bool = False
    captured: float = -math.inf
    captured_in_esdf: float = -math.inf
    delay_s: float = 0.0
    extrinsics: dict[Kind, Pose] = field(default_factory=dict)
    ranges: list[float] | None = None  # the least and the greatest, once its kind is known
    last_view: tuple[Camera | Lidar, Pose, Pose] | None = None  # its model, pose and extrinsics
    newest_stamps: dict[Kind, tuple[int, float]] = field(default_factory=dict)  # as sent, and as a monotonic time
    last_scan: tuple[float, Pose] | None = None

    def __str__(self) -> str:
        return f"sensor {self.name!r}" if self.name else "the unnamed sensor"

    def refuse_older(self, kind: Kind, stamp_ns: int, monotonic_s: float) -> None:
        """Raises for a frame that is older than the last. After a step of the clock, only one of its times is lower."""
        last_ns, last_s = self.newest_stamps.get(kind, (0, -math.inf))
        if stamp_ns < last_ns and monotonic_s < last_s:
            late = f"its stamp is {last_s - monotonic_s:.3f} s before that of the sensor's last frame"
            raise ShiftError(f"{late}: send frames in order, and give each sensor its own name", "out_of_order")


class SensorRegistry:
    """All known sensors. Configured ones are expected from the start; others join with their first frame."""

    def __init__(self, config: Config, warnings: Warnings) -> None:
        self._config, self._warnings = config, warnings
        self._max_silence_s: float = config["watchdog.max_silence_s"]
        self._configured = sorted({*config.sensor_names, *config["service.required_sensors"]})
        self._sensors = {name: Sensor(name, time.monotonic()) for name in self._configured}
        self._mounts = {
            name: {key: list(config[f"sensors.{name}.{key}"]) for key in MOUNT}
            for name in config.sensor_names
            if any(f"sensors.{name}.{key}" in config.as_dict() for key in MOUNT)
        }
        self.required = [self._sensors[name] for name in config["service.required_sensors"]]
        self._newest_capture = -math.inf

    def __iter__(self) -> Iterator[Sensor]:
        return iter(self._sensors.values())

    @property
    def captured(self) -> float:
        """The time that the map's age counts from: the oldest required sensor's, or else the newest sensor's."""
        return min((sensor.captured for sensor in self.required), default=self._newest_capture)

    def state(self, sensor: Sensor) -> State:
        """A sensor is live while its newest evidence in the map is no older than `watchdog.max_silence_s`."""
        if not sensor.received or self._is_silent(sensor):
            return "silent"
        if time.monotonic() - sensor.captured <= self._max_silence_s:
            return "live"
        return "blind" if sensor.last_was_blind else "stale"

    def start_map(self, captured: float) -> None:
        """Forgets what the sensors have seen, for an empty or a restored map whose age counts from `captured`."""
        self._newest_capture = captured
        for sensor in self:
            sensor.captured = sensor.captured_in_esdf = captured if sensor in self.required else -math.inf

    def record_esdf_update(self) -> None:
        for sensor in self:
            sensor.captured_in_esdf = sensor.captured

    def register_frame(self, name: str, kind: Kind) -> Sensor:
        sensor = self._sensors.get(name) or Sensor(name, 0)
        if kind not in sensor.extrinsics:
            settings = self._config.sensor(name or None, kind)
            sensor.extrinsics[kind] = settings.mount
            sensor.ranges = [settings.values["min_range"], settings.values["max_range"]]
        if name not in self._sensors:
            self._free_slot()
            self._sensors[name] = sensor
        sensor.last_arrival = time.monotonic()
        sensor.received += 1
        return sensor

    def record_stamp(self, sensor: Sensor, kind: Kind, stamp_ns: int, monotonic_s: float) -> None:
        """`monotonic_s` must not be in the future, or one wrong stamp would make the next frames seem old."""
        if monotonic_s >= sensor.newest_stamps.get(kind, (0, -math.inf))[1]:
            sensor.newest_stamps[kind] = stamp_ns, monotonic_s
        sensor.delay_s = time.monotonic() - monotonic_s
        if (behind_s := self._newest_capture - monotonic_s) > self._max_silence_s:
            late = f"{sensor} is late: its stamps are {behind_s:.1f} s behind the map's newest frame"
            self._warnings.persist("late", f"{late}, so it may erase what has changed since")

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

    def record_fused(self, sensor: Sensor, captured: float, frame_stats: Body) -> None:
        sensor.fused += 1
        sensor.last_was_blind = not frame_stats["gave_evidence"]
        if not sensor.last_was_blind:
            sensor.captured, self._newest_capture = max(sensor.captured, captured), max(self._newest_capture, captured)
        sensor.frames_without_returns = 0 if frame_stats["returns"] else sensor.frames_without_returns + 1
        if sensor.frames_without_returns < _BLIND_FRAMES:
            return
        advice = "if something is in view, check its lens, depth_scale and range"
        if sensor.last_was_blind:
            self._warnings.persist("blind", f"{sensor} has no return, so it is blind and its data ages: {advice}")
        else:
            self._warnings.persist("out of range", f"{sensor} has no return within range: {advice}")

    def check_silence(self) -> None:
        if silent := [str(sensor) for sensor in self._sensors.values() if self._is_silent(sensor)]:
            self._warnings.persist("silent", f"silent for over {self._max_silence_s:g} s: {', '.join(silent)}")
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
                "state": self.state(sensor),
                "lag_s": now - sensor.captured_in_esdf,
                "delay_s": sensor.delay_s,
                "required": sensor in self.required,
                "ranges": sensor.ranges,
                "mount": self._mounts.get(name),
                **_view_fields(sensor.last_view),
            }
            for name, sensor in self._sensors.items()
        }
        return {"sensors": sensors, "silent_sensors": [name for name in sensors if sensors[name]["silent"]]}

    def _is_silent(self, sensor: Sensor) -> bool:
        return time.monotonic() - sensor.last_arrival > self._max_silence_s

    def _free_slot(self) -> None:
        unconfigured = [sensor for name, sensor in self._sensors.items() if name not in self._configured]
        if len(unconfigured) < MAX_SENSORS:
            return
        least_recent = min(unconfigured, key=lambda sensor: sensor.last_arrival)
        if time.monotonic() - least_recent.last_arrival < _FORGET_AFTER_S:
            text = f"{MAX_SENSORS} sensors are sending already: give each sensor one name, and keep it"
            raise ShiftError(text, "too_many_sensors")
        del self._sensors[least_recent.name]


def _view_fields(view: tuple[Camera | Lidar, Pose, Pose] | None) -> Body:
    if view is None:
        return dict.fromkeys(("model", "pose", "extrinsics"))
    model, pose, extrinsics = view
    return {"model": dict(vars(model)), "pose": pose.ravel().tolist(), "extrinsics": extrinsics.ravel().tolist()}
