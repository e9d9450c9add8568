"""Where the page gets its map: from the running service, or from a file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .. import mapfile
from ..client import Client
from ..errors import ShiftError
from ..mapper import Mapper
from ..poses import Floats, body_pose
from ..surfaces import Key, Surfaces
from ..wire.protocol import FRESH_S, MAX_BAND_VOXELS, Body

_BLOCKS_PER_PART = 1024
_SECTOR_BAND_M = 0.5


@dataclass(frozen=True)
class State:
    """What a source is at one moment. `status` is the service's, and is empty for a file."""

    voxel_size: float
    max_distance: float
    max_range: float
    vehicle_radius: float
    vehicle: Floats | None  # the body's pose
    status: Body = field(default_factory=dict)

    @property
    def is_stale(self) -> bool:
        return bool(self.status) and not self.status["age_s"] <= FRESH_S


class Source(Protocol):
    """Its calls raise ShiftError while the service is gone. `reader` answers queries and path checks."""

    name: str
    is_live: bool

    @property
    def reader(self) -> Client | Mapper: ...

    def state(self) -> State: ...

    def changes(self) -> Iterator[tuple[bool, list[Key], Surfaces]]:
        """Yields whether to start afresh, the evicted blocks and the changed ones. A later call goes on from there."""

    def sectors(self, state: State) -> tuple[NDArray[np.float32], float] | None:
        """The autopilot's sectors, and the heading of the first. Without an autopilot, those that one would get."""


class LiveSource:
    is_live = True

    def __init__(self, client: Client) -> None:
        self.reader, self.name = client, client.address
        self._cursor: tuple[int, ...] | None = None

    def state(self) -> State:
        status = self.reader.status()
        if "vehicle_radius" not in status:
            raise ShiftError("the service is older than this viewer: upgrade it", "old_service")
        self.name = self.reader.address
        sizes = (status[key] for key in ("voxel_size", "max_distance", "max_range", "vehicle_radius"))
        return State(*sizes, vehicle=_vehicle(status), status=status)  # type: ignore[misc]

    def changes(self) -> Iterator[tuple[bool, list[Key], Surfaces]]:
        while True:
            changes = self.reader.changes(self._cursor, defer=True)
            self._cursor = changes.cursor
            yield changes.is_full, changes.evicted, changes.blocks
            if not changes.has_more:
                return

    def sectors(self, state: State) -> tuple[NDArray[np.float32], float] | None:
        if link := state.status["autopilot"]:
            if link["sectors"] is None or link["heading_deg"] is None:
                return None
            return np.array(link["sectors"], np.float32), math.radians(90 - link["heading_deg"])
        if state.vehicle is None or state.vehicle[2, 2] < 0.5:  # they need a world whose z is up
            return None
        heading = math.atan2(state.vehicle[1, 0], state.vehicle[0, 0])
        band = min(_SECTOR_BAND_M, MAX_BAND_VOXELS * state.voxel_size / 2)
        return self.reader.sectors(state.vehicle[:3, 3], heading, state.max_range, band, band).distance, heading


class SavedSource:
    is_live = False

    def __init__(self, path: Path) -> None:
        self.reader, self.name = Mapper.load(path), path.name
        self.reader.update_esdf()
        header, config = mapfile.read_header(path), self.reader.config
        pose = np.reshape(header.track["poses"][0], (4, 4)) if header.track.get("poses") else None
        if pose is None and header.last_position is not None:  # older files have no orientation
            pose = body_pose(header.last_position)
        sizes = (config[key] for key in ("map.voxel_size", "esdf.max_distance", "map.max_range", "vehicle.radius"))
        self._state = State(*sizes, vehicle=pose)  # type: ignore[misc]

    def state(self) -> State:
        return self._state

    def changes(self) -> Iterator[tuple[bool, list[Key], Surfaces]]:
        while len(keys := self.reader.take_changed_blocks(_BLOCKS_PER_PART)):
            yield False, [], self.reader.surfaces(keys)

    def sectors(self, state: State) -> None:
        return None


def _vehicle(status: Body) -> Floats | None:
    """The newest position, with the orientation at the freshest sensor's last frame."""
    if status["position"] is None:
        return None
    pose = np.eye(4)
    if seen := [sensor for sensor in status["sensors"].values() if sensor["pose"]]:
        sensor = min(seen, key=lambda each: each["silence_s"])
        pose = np.reshape(sensor["pose"], (4, 4)) @ np.linalg.inv(np.reshape(sensor["extrinsics"], (4, 4)))
    pose[:3, 3] = status["position"]
    return pose
