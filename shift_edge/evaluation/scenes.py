"""A scene of analytic shapes, and what a depth camera or a LiDAR would see of it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..poses import Floats, body_pose, camera_pose, rotation
from ..sensors import Camera, Lidar
from .shapes import Ball, Box, Cylinder, Plane, Room, Shape

__all__ = [
    "Ball",
    "Box",
    "Cylinder",
    "Plane",
    "Room",
    "Scene",
    "body_pose",
    "camera_pose",
    "lidar_directions",
    "rotation",
]

Seed = int | np.random.Generator
_MAX_DEPTH_UNITS = 65534


class Scene:
    """A simulated scene: the union of some shapes. It gives true distances, depth images and scans."""

    def __init__(self, shapes: Iterable[Shape]) -> None:
        self.shapes = tuple(shapes)

    def distance(self, points: ArrayLike) -> Floats:
        """The signed distance of N x 3 points. It is exact in free space, and inside solids that do not overlap."""
        rows = np.asarray(points, dtype=np.float64).reshape(-1, 3)
        nearest = np.full(len(rows), np.inf)
        for shape in self.shapes:
            np.minimum(nearest, shape.distance(rows), out=nearest)
        return nearest

    def raycast(self, origin: ArrayLike, directions: ArrayLike) -> Floats:
        """The range from one origin along N x 3 directions of any length: infinite where nothing is hit."""
        columns = np.ascontiguousarray(np.asarray(directions, dtype=np.float64).reshape(-1, 3).T)
        columns = columns / np.linalg.norm(columns, axis=0)
        ranges = np.full(columns.shape[1], np.inf)
        for shape in self.shapes:
            np.minimum(ranges, shape.raycast(np.asarray(origin, dtype=np.float64), columns), out=ranges)
        return ranges

    def depth(self, pose: Floats, camera: Camera, noise: float = 0.0, seed: Seed = 0) -> NDArray[np.float32]:
        """Renders a depth image in metres, with 0 for no return. The noise's standard deviation is `noise * z * z`."""
        rays = np.ones((camera.height, camera.width, 3))
        rays[..., 0] = (np.arange(camera.width) - camera.cx) / camera.fx
        rays[..., 1] = (np.arange(camera.height)[:, None] - camera.cy) / camera.fy
        ranges = self.raycast(pose[:3, 3], rays.reshape(-1, 3) @ pose[:3, :3].T).reshape(rays.shape[:2])
        z = np.where(np.isfinite(ranges), ranges, 0.0) / np.sqrt(1 + rays[..., 0] ** 2 + rays[..., 1] ** 2)
        if noise:
            z = np.maximum(z + noise * z * z * np.random.default_rng(seed).standard_normal(z.shape), 0.0)
        return np.asarray(z, dtype=np.float32)

    def depth_u16(self, pose: Floats, camera: Camera, noise: float = 0.0, seed: Seed = 0) -> NDArray[np.uint16]:
        """Renders a uint16 depth image in units of the camera's depth scale.

        A pixel is 0 if it has no return or is too far to store. The noise's standard deviation is `noise * z * z`.
        """
        units = np.rint(self.depth(pose, camera, noise, seed) / camera.depth_scale)
        return np.where(units <= _MAX_DEPTH_UNITS, units, 0).astype(np.uint16)

    def scan(
        self, pose: Floats, beams: Lidar | ArrayLike, noise: float = 0.0, seed: Seed = 0, max_range: float = 200.0
    ) -> NDArray[np.float32]:
        """Renders a scan as N x 3 points in the sensor's frame. `beams` is a Lidar, or N x 3 directions.

        Beams that hit nothing within `max_range` are left out. `noise` is the range's standard deviation, in metres.
        """
        directions = lidar_directions(beams) if isinstance(beams, Lidar) else np.asarray(beams, dtype=np.float64)
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        ranges = self.raycast(pose[:3, 3], directions @ pose[:3, :3].T)
        if noise:
            ranges = ranges + noise * np.random.default_rng(seed).standard_normal(len(ranges))
        returned = (ranges > 0) & (ranges <= max_range)
        return np.asarray(directions[returned] * ranges[returned, None], dtype=np.float32)


def lidar_directions(lidar: Lidar) -> Floats:
    """A LiDAR's beams as unit vectors, in row-major order.

    Rows run from the top to the bottom of the field of view, and columns run clockwise from behind.
    """
    elevation = np.radians(np.linspace(lidar.fov_up_deg, lidar.fov_down_deg, lidar.rows))[:, None]
    azimuth = np.pi - (np.arange(lidar.columns) + 0.5) * (2 * np.pi / lidar.columns)
    axes = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    return np.stack(np.broadcast_arrays(*axes), axis=-1).reshape(-1, 3)
