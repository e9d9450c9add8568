"""Publishes the map. Each topic is computed only while someone listens, except the latched grid."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid
from numpy.typing import NDArray
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import LaserScan, PointCloud2
from visualization_msgs.msg import MarkerArray

from ..client import Client, ServedGrid
from ..errors import ShiftError
from ..export.slices import OBSTACLE_VOXELS
from ..poses import Floats, body_pose
from ..surfaces import BlockSurface, Key
from ..wire.protocol import FRESH_S, Body
from . import conversions
from .poses import Vehicle
from .stream import Shared

SCAN_PERIOD_S = 0.1

_GRID_VOXELS, _BOX_VOXELS, _BOX_LAYERS = 256, 128, 48
_GRID_STEP_VOXELS = 16  # Nav2 lays its costmap out anew each time that the grid moves
_MIN_GRID_PERIOD_S, _MIN_MESH_PERIOD_S = 1.0, 2.0
_GREY = 190
_PASSING_CODES = ("timeout", "closed", "map_reset")


class Outputs:
    """`publish_map` and `publish_scan` wait for the service, so each runs in a thread, with its own client."""

    def __init__(self, node: Any, values: Mapping[str, Any], shared: Shared) -> None:
        self._values, self._shared = values, shared
        self._slice, self._esdf, self._occupied = (
            node.create_publisher(PointCloud2, f"~/{name}", 1) for name in ("esdf_slice", "esdf", "occupied")
        )
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._grid = node.create_publisher(OccupancyGrid, "~/occupancy_grid", latched)
        self._mesh = node.create_publisher(MarkerArray, "~/mesh", 1)
        self._scan = node.create_publisher(LaserScan, "~/obstacles", 1)
        self._last: dict[object, tuple[object, float]] = {}  # by publisher: what it showed, and when
        self._blocks: dict[Key, tuple[Floats, NDArray[np.uint8]]] = {}  # the corners of the mesh, and their colours
        self._cursor: tuple[int, ...] | None = None
        self._position: Floats | None = None

    def publish_map(self, client: Client) -> None:
        if (status := self._shared.service.status) is None:
            return
        vehicle = None if status["autopilot"] else self._shared.poses.vehicle()
        if vehicle or status["position"]:
            self._position = vehicle.pose[:3, 3] if vehicle else np.array(status["position"])
        if (position := self._position) is None:
            return
        height = position[2] if self._values["height"] is None else self._values["height"]
        self._guarded("~/occupancy_grid", lambda: self._publish_grid(client, status, position, height))
        if self._slice.get_subscription_count():
            self._guarded("~/esdf_slice", lambda: self._publish_slice(client, status, position, height))
        if self._esdf.get_subscription_count() or self._occupied.get_subscription_count():
            self._guarded("~/esdf and ~/occupied", lambda: self._publish_box(client, status, position))
        version = status["epoch"], status["frames_fused"], self._mesh.get_subscription_count()
        if version[2] and self._is_due(self._mesh, version, _MIN_MESH_PERIOD_S):
            self._guarded("~/mesh", lambda: self._publish_mesh(client, status))

    def publish_scan(self, client: Client) -> None:
        if self._scan.get_subscription_count() and (status := self._shared.service.status):
            self._guarded("~/obstacles", lambda: self._publish_scan(client, status))

    def _guarded(self, topic: str, publish: Callable[[], None]) -> None:
        try:
            publish()
            self._shared.notices.clear(topic)
        except ShiftError as error:
            self._last.clear()
            if error.code not in _PASSING_CODES:
                self._shared.notices.warn(topic, f"{topic} is not published: {error}")

    def _is_due(self, publisher: Any, version: object, min_period_s: float) -> bool:
        shown, when = self._last.get(publisher, (None, -math.inf))
        if version == shown or time.monotonic() < when + 0.9 * min_period_s:
            return False
        self._last[publisher] = version, time.monotonic()
        return True

    def _header(self, capture_ns: int, age_s: float) -> Any:
        return conversions.header(self._shared.poses.world, self._shared.clock.stamp_of(capture_ns, age_s))

    def _window(self, status: Body, position: Floats, low: float, high: float) -> tuple[tuple[int, ...], ...]:
        """The first and the last voxel of the square around the vehicle, between two heights."""
        size, wanted = status["voxel_size"], self._values["grid_size"]
        half = max(round((wanted / size if wanted else _GRID_VOXELS) / 2), 1)
        step = min(_GRID_STEP_VOXELS, half // 4 + 1)
        x, y = (round(each / size / step) * step for each in position[:2].tolist())
        bottom = math.floor(low / size + 1e-6)
        top = max(math.ceil(high / size - 1e-6) - 1, bottom)
        return (x - half, y - half, bottom), (x + half - 1, y + half - 1, top)

    def _publish_grid(self, client: Client, status: Body, position: Floats, height: float) -> None:
        band = status["vehicle_radius"] if self._values["band"] is None else self._values["band"]
        window = self._window(status, position, height - band, height + band)
        version = status["epoch"], status["frames_in_esdf"], status["capture_ns"] // 10**7, window
        if self._is_due(self._grid, version, _MIN_GRID_PERIOD_S):
            grid = _read(client, status, *window)
            self._grid.publish(conversions.occupancy_grid(self._header(grid.capture_ns, grid.age_s), grid, height))

    def _publish_slice(self, client: Client, status: Body, position: Floats, height: float) -> None:
        grid = _read(client, status, *self._window(status, position, height, height))
        head = self._header(grid.capture_ns, grid.age_s)
        self._slice.publish(conversions.cloud(head, grid, ~np.isnan(grid.distance)))

    def _publish_box(self, client: Client, status: Body, position: Floats) -> None:
        size, side, tall = status["voxel_size"], self._values["box_size"], self._values["box_height"]
        half = np.array([side or _BOX_VOXELS * size] * 2 + [tall or _BOX_LAYERS * size]) / 2
        grid = client.grid(position - half, position + half)
        head = self._header(grid.capture_ns, grid.age_s)
        if self._esdf.get_subscription_count():
            self._esdf.publish(conversions.cloud(head, grid, ~np.isnan(grid.distance)))
        if self._occupied.get_subscription_count():
            self._occupied.publish(conversions.cloud(head, grid, np.abs(grid.distance) <= OBSTACLE_VOXELS * size))

    def _publish_mesh(self, client: Client, status: Body) -> None:
        has_more = True
        while has_more:
            changes = client.changes(self._cursor)
            if changes.is_full:
                self._blocks.clear()
            for key in changes.evicted:
                self._blocks.pop(key, None)
            for block in changes.blocks:
                self._blocks.pop(block.key, None)
                if len(corners := block.triangles.ravel()):
                    self._blocks[block.key] = block.vertices[corners], _rgb(block)[corners]
            self._cursor, has_more = changes.cursor, changes.has_more
        parts = [(np.empty((0, 3)), np.empty((0, 3), np.uint8)), *self._blocks.values()]
        head = self._header(status["capture_ns"], status["age_s"])  # the status is from before the first block
        self._mesh.publish(conversions.mesh(head, *map(np.concatenate, zip(*parts, strict=True))))

    def _publish_scan(self, client: Client, status: Body) -> None:
        """Few readers check a scan's stamp. So an old pose gives no scan, and an old map no clear sector."""
        vehicle = self._autopilot_vehicle(client) if status["autopilot"] else self._shared.poses.vehicle()
        if vehicle is None or vehicle.silence_s > FRESH_S:
            return
        pose, reach, band = vehicle.pose, status["max_range"], self._values["obstacles_band"]
        found = client.sectors(pose[:3, 3], math.atan2(pose[1, 0], pose[0, 0]), reach, band, band)
        ranges, stamp = found.distance, self._shared.clock.now()
        if not found.age_s <= FRESH_S:
            ranges = np.where(np.isinf(ranges), np.nan, ranges)
            stamp = self._shared.clock.stamp_of(found.capture_ns, found.age_s)
        head = conversions.header(self._values["obstacles_frame"] or vehicle.frame, min(vehicle.stamp, stamp))
        self._scan.publish(conversions.laser_scan(head, ranges, reach, SCAN_PERIOD_S))

    def _autopilot_vehicle(self, client: Client) -> Vehicle | None:
        status = client.status()
        link = status["autopilot"]
        if not link or link["heading_deg"] is None or status["position"] is None:
            return None
        pose, age_s = body_pose(status["position"], 90 - link["heading_deg"]), link["pose_age_s"]
        return Vehicle(pose, self._shared.poses.body, self._shared.clock.now() - age_s, age_s)


def _rgb(block: BlockSurface) -> NDArray[np.uint8]:
    colors = np.zeros((len(block.vertices), 4), np.uint8) if block.colors is None else block.colors
    return np.where(colors[:, 3:], colors[:, :3], np.uint8(_GREY))


def _read(client: Client, status: Body, first: tuple[int, ...], last: tuple[int, ...]) -> ServedGrid:
    """Exactly these voxels. The service's grid reaches past a box, so that all of the box can be interpolated."""
    size = status["voxel_size"]
    grid = client.grid(np.add(first, 0.75) * size, np.add(last, 0.75) * size)
    if grid.voxel_size != size:
        raise ShiftError("the service has restarted with other voxels", "map_reset")
    return replace(grid, distance=grid.distance[:-1, :-1, :-1])
