"""The frame type that all recordings and simulated flights yield."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..sensors import Camera, Lidar

if TYPE_CHECKING:
    from ..mapper import Mapper

NO_RETURN = 65535


@dataclass(frozen=True, eq=False)
class Frame:
    """A depth image or a scan, with its sensor and its sensor-to-world pose."""

    data: NDArray[Any]  # H x W depth for a camera, N x 3 points for a LiDAR
    pose: NDArray[np.float64]
    sensor: Camera | Lidar
    stamp: float | None = None  # seconds, if the recording has times
    name: str = "a simulated frame"  # for messages
    color: NDArray[np.uint8] | None = None  # H x W x 3 RGB, registered to the depth
    sensor_name: str | None = None  # the NAME of its `sensors.NAME.*` settings, if there are several sensors

    def points(self, pixel_stride: int = 1) -> NDArray[np.float64]:
        """The valid points as N x 3, in metres in the sensor's frame. `pixel_stride` subsamples a depth image."""
        sensor, stored = self.sensor, self.data
        if isinstance(sensor, Lidar):
            points = stored[:, :3].astype(np.float64)
            return np.asarray(points[np.isfinite(points).all(axis=1) & points.any(axis=1)])
        stored, is_integer = stored[::pixel_stride, ::pixel_stride], stored.dtype.kind == "u"
        valid = (stored > 0) & (stored != NO_RETURN if is_integer else np.isfinite(stored))
        z = stored[valid].astype(np.float64) * (sensor.depth_scale if is_integer else 1)
        right = (np.arange(0, sensor.width, pixel_stride) - sensor.cx) / sensor.fx
        down = (np.arange(0, sensor.height, pixel_stride)[:, None] - sensor.cy) / sensor.fy
        return np.array([*(np.broadcast_to(slope, valid.shape)[valid] * z for slope in (right, down)), z]).T

    def integrate_into(self, mapper: "Mapper") -> dict[str, Any]:
        """Integrates this frame into a map, and returns the frame's statistics."""
        if isinstance(self.sensor, Camera):
            return mapper.integrate_depth(self.data, self.pose, self.sensor, self.sensor_name, color=self.color)
        return mapper.integrate_scan(self.data, self.pose, self.sensor, self.sensor_name)
