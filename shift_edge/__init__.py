"""Distance fields from depth cameras and LiDARs."""

import sys
from typing import TYPE_CHECKING

from . import _moved
from .answers import Answer, Grid, PathResult
from .config import Config
from .errors import ShiftError, ShiftWarning
from .sensors import Camera, Lidar

__all__ = [
    "Answer",
    "Camera",
    "Client",
    "Config",
    "Grid",
    "Lidar",
    "Mapper",
    "PathResult",
    "ShiftError",
    "ShiftWarning",
]

sys.meta_path.insert(0, _moved.OldPathImporter())

if TYPE_CHECKING:
    from .client import Client
    from .mapper import Mapper
else:

    def __getattr__(name: str) -> object:
        """Loads the C core only for programs that map, and ZeroMQ only for those that use a service."""
        if name == "Mapper":
            from .mapper import Mapper

            return Mapper
        if name == "Client":
            from .client import Client

            return Client
        return _moved.moved_attribute(__name__, name)
