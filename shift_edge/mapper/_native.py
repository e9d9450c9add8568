"""Converts settings and sensors to the core's structs, and its status codes to ShiftError."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config import Config, Kind
from ..errors import ShiftError
from ..sensors import Camera, Lidar

try:
    from .._core import ffi, lib
except ModuleNotFoundError as error:
    if error.name != "shift_edge._core":
        raise
    # Python prefers a checkout in the working directory to the installed package.
    raise ModuleNotFoundError(
        f"the C core is not built in {Path(__file__).parents[1]}: if that is a checkout, "
        "run Python from another folder, or install it with `pip install --editable .`",
        name=error.name,
    ) from None

__all__ = ["NativeSensor", "Pointer", "check", "ffi", "lib", "map_settings", "pointer", "sensor_settings", "text"]

Pointer = Any

_CODES = {
    lib.SHIFT_BAD_SETTINGS: "bad_settings",
    lib.SHIFT_ARENA_TOO_SMALL: "budget_too_small",
    lib.SHIFT_BAD_SENSOR: "bad_sensor",
    lib.SHIFT_FRAME_TOO_LARGE: "frame_too_large",
    lib.SHIFT_POSE_NOT_FINITE: "bad_pose",
    lib.SHIFT_POSE_TRANSPOSED: "bad_pose",
    lib.SHIFT_POSE_NOT_RIGID: "bad_pose",
    lib.SHIFT_POSE_MIRRORED: "bad_pose",
    lib.SHIFT_BEYOND_REACH: "beyond_reach",
    lib.SHIFT_BAD_PATH: "bad_path",
    lib.SHIFT_BAD_RECORD: "corrupt_map",
    lib.SHIFT_POOL_TOO_SMALL: "budget_too_small",
    lib.SHIFT_BAD_TIMES: "bad_times",
}
_MEMORY_STATUSES = (lib.SHIFT_ARENA_TOO_SMALL, lib.SHIFT_FRAME_TOO_LARGE, lib.SHIFT_POOL_TOO_SMALL)


def check(status: int, config: Config) -> None:
    """Raises for any status but SHIFT_OK."""
    if status == lib.SHIFT_OK:
        return
    message = text(lib.shift_status_text(status)).rstrip(".")
    if status in _MEMORY_STATUSES:
        message += f" (map.memory_mb is {config['map.memory_mb']}: raise it)"
    elif status == lib.SHIFT_BEYOND_REACH:
        message += f" ({lib.SHIFT_WORLD_REACH_VOXELS * config['map.voxel_size']:.4g} m from the origin)"
    raise ShiftError(message, _CODES[status])


def text(characters: Pointer) -> str:
    return str(ffi.string(characters), "utf-8")


def pointer(element: str, array: NDArray[Any]) -> Pointer:
    """A pointer to a contiguous array, which it keeps alive."""
    return ffi.from_buffer(f"{element}[]", array)


def map_settings(config: Config) -> Pointer:
    names = ("voxel_size", "truncation_voxels", "max_weight", "track_returns", "color")
    fields = {name: config[f"map.{name}"] for name in names}
    fields |= {f"esdf_{name}": config[f"esdf.{name}"] for name in ("max_distance", "tolerance_voxels")}
    return ffi.new("shift_map_settings *", fields | {"vehicle_radius": config["vehicle.radius"]})


def sensor_settings(config: Config, name: str | None, kind: Kind) -> Pointer:
    sensor = config.sensor(name, kind)
    fields = {key: config[f"vehicle.{key}"] for key in ("mask_low", "mask_high")}
    fields["sensor_to_mask"] = sensor.mount[:3].ravel().tolist()
    for key, value in sensor.values.items():
        field = key.removeprefix("method.")
        fields[field.removesuffix("_deg")] = math.radians(value) if field.endswith("_deg") else value
    fields["bundle"] = fields["bundle"] and fields["classify"]
    return ffi.new("shift_sensor_settings *", fields)


class NativeSensor:
    """A sensor's model and settings as C structs, cached between frames."""

    def __init__(self, config: Config, name: str | None, sensor: Camera | Lidar) -> None:
        kind: Kind
        if isinstance(sensor, Camera):
            kind, self.model = "camera", ffi.new("shift_camera *", asdict(sensor))
        else:
            fov = map(math.radians, (sensor.fov_up_deg, sensor.fov_down_deg))
            kind, self.model = "lidar", ffi.new("shift_lidar *", (sensor.rows, sensor.columns, *fov))
        self.settings = sensor_settings(config, name, kind)
        self._configured = config.sensor(name, kind).mount
        self._mount: list[float] = []
        self.place(None)

    def place(self, extrinsics: NDArray[np.float64] | None) -> None:
        """Sets the sensor-to-body matrix for the next frame. None means that of the settings."""
        mount = self._configured if extrinsics is None else extrinsics
        if (rows := mount[:3].ravel().tolist()) != self._mount:
            self._mount = self.settings.sensor_to_mask = rows
            self.sensor_from_body = np.linalg.inv(mount).astype(np.float64)
