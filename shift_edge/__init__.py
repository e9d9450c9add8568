"""Distance fields from depth cameras and LiDARs."""

from .errors import ShiftError
from .sensors import Camera, Lidar

__all__ = ["Camera", "Lidar", "ShiftError"]
