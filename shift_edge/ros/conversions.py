"""Builds ROS messages from the service's answers."""

import math
import struct
from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point
from nav_msgs.msg import OccupancyGrid
from numpy.typing import NDArray
from rclpy.serialization import serialize_message
from sensor_msgs.msg import LaserScan, PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..answers import Grid
from ..export.slices import OBSTACLE_VOXELS
from ..poses import Floats

_FIELDS = [
    PointField(name=name, offset=4 * place, datatype=PointField.FLOAT32, count=1)
    for place, name in enumerate(("x", "y", "z", "intensity"))
]
_UNKNOWN, _FREE, _OCCUPIED = -1, 0, 100
_NEAREST_M = 0.01
_PLACEHOLDER = (1234.5, -6789.25, 4321.125, -9876.75)


def header(frame: str, stamp: float) -> Any:
    seconds, nanoseconds = divmod(round(min(max(stamp, 0), 2**31 - 1) * 1e9), 10**9)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def cloud(head: Any, grid: Grid, chosen: NDArray[np.bool_]) -> Any:
    """The centres of a grid's chosen cells, with their distances as the intensity."""
    cells = np.argwhere(chosen)
    rows = np.empty((len(cells), 4), "<f4")
    rows[:, :3], rows[:, 3] = grid.origin + cells * grid.voxel_size, grid.distance[chosen]
    layout = {"fields": _FIELDS, "point_step": 16, "row_step": rows.nbytes, "is_dense": True}
    return PointCloud2(header=head, height=1, width=len(rows), data=array("B", rows.tobytes()), **layout)


def occupancy_grid(head: Any, band: Grid, height: float) -> Any:
    """A cell is occupied if any voxel of the band above it is, and free only if all were seen to be."""
    nearest = np.ascontiguousarray(band.distance.T)  # by z, y and x: a reduction over short rows is slow
    cells = np.full((nearest.shape[1], nearest.shape[2]), _FREE, np.int8)
    cells[np.isnan(nearest).any(axis=0)] = _UNKNOWN
    cells[(nearest <= OBSTACLE_VOXELS * band.voxel_size).any(axis=0)] = _OCCUPIED
    message = OccupancyGrid(header=head, data=array("b", cells.tobytes()))
    info, (x, y) = message.info, (band.origin[:2] - band.voxel_size / 2).tolist()
    info.map_load_time, info.resolution, (info.height, info.width) = head.stamp, band.voxel_size, cells.shape
    info.origin.position, info.origin.orientation.w = Point(x=x, y=y, z=float(height)), 1.0
    return message


def laser_scan(head: Any, sectors: NDArray[np.float32], reach: float, period_s: float) -> Any:
    """The service's sectors run clockwise from ahead, as angles do in a frame whose z points down."""
    ranges = sectors if head.frame_id.endswith("_frd") else np.roll(sectors[::-1], 1)
    # A reader discards a range outside the limits, and an obstacle with it.
    ranges = np.where(np.isfinite(ranges), np.clip(ranges, 2 * _NEAREST_M, reach - _NEAREST_M), ranges)
    step = 2 * math.pi / len(ranges)
    angles = {"angle_min": 0.0, "angle_max": 2 * math.pi - step, "angle_increment": step}
    limits = {"range_min": _NEAREST_M, "range_max": float(reach), "scan_time": period_s}
    return LaserScan(header=head, ranges=array("f", ranges.astype(np.float32).tobytes()), **angles, **limits)


def mesh(head: Any, corners: Floats, rgb: NDArray[np.uint8]) -> Any:
    """A MarkerArray of the triangles whose corners these are, as bytes: rclpy would need an object for each corner."""
    marker = Marker(header=head, ns="mesh", type=Marker.TRIANGLE_LIST, color=ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0))
    marker.pose.orientation.w = marker.scale.x = marker.scale.y = marker.scale.z = 1.0
    if not len(corners):
        marker.action = Marker.DELETE
        return MarkerArray(markers=[marker])
    first, second, third, fourth = _PLACEHOLDER
    marker.points = [Point(x=first, y=second, z=third)]
    marker.colors = [ColorRGBA(r=first, g=second, b=third, a=fourth)]
    data = bytes(serialize_message(MarkerArray(markers=[marker])))
    # The two lists follow each other. Longer ones keep the alignment of all that comes after them.
    start, count = data.index(struct.pack("=3d", first, second, third)), struct.pack("=I", len(corners))
    count_at = data.rindex(struct.pack("=I", 1), 0, start)
    rgba = np.ones((len(corners), 4), np.float32)
    rgba[:, :3] = rgb / 255
    points = np.ascontiguousarray(corners, np.float64).tobytes()
    return b"".join(
        [data[:count_at], count, data[count_at + 4 : start], points, count, rgba.tobytes(), data[start + 44 :]]
    )
