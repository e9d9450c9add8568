"""Distance fields from depth cameras and LiDARs."""

from typing import TYPE_CHECKING

from .answers import Answer, Grid, PathResult
from .config import Config
from .errors import ShiftError
from .sensors import Camera, Lidar

__all__ = ["Answer", "Camera", "Client", "Config", "Grid", "Lidar", "Mapper", "PathResult", "ShiftError"]

if TYPE_CHECKING:
    from .client import Client
    from .mapper import Mapper
else:

    def __getattr__(name: str) -> type:
        """Loads the C core only for programs that map, and ZeroMQ only for those that speak to a service."""
        if name == "Mapper":
            from .mapper import Mapper

            return Mapper
        if name == "Client":
            from .client import Client

            return Client
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
