"""The one kind of frame that every recording and simulated flight yields."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..sensors import Camera, Lidar

if TYPE_CHECKING:
    from ..mapper import Mapper


@dataclass(frozen=True, eq=False)
class Frame:
    """A depth image or a scan, with the pose and the sensor that it was taken from."""

    data: NDArray[Any]  # H x W depth for a camera, N x 3 points for a LiDAR
    pose: NDArray[np.float64]
    sensor: Camera | Lidar
    stamp: float | None = None  # seconds, if the recording has times
    name: str = "a simulated frame"  # for messages
    color: NDArray[np.uint8] | None = None  # H x W x 3 RGB, registered to the depth

    def integrate_into(self, mapper: "Mapper") -> dict[str, Any]:
        """Fuses this frame, and returns its stats."""
        if isinstance(self.sensor, Camera):
            return mapper.integrate_depth(self.data, self.pose, self.sensor, color=self.color)
        return mapper.integrate_scan(self.data, self.pose, self.sensor)
