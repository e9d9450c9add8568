"""Simulated flights: a camera in a furnished room, and a LiDAR in a yard. Neither is aligned with the grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..poses import Floats, body_pose, camera_pose
from ..recordings.frame import Frame
from ..sensors import Camera, Lidar
from .scenes import Scene
from .shapes import Ball, Box, Cylinder, Plane, Room, Shape

_CAMERA = Camera(320, 240, 240.0, 240.0, 159.5, 119.5)
_LIDAR = Lidar(32, 512, 22.5, -22.5)


@dataclass(frozen=True, eq=False)
class Flight:
    """A sensor's poses in a simulated scene. Iterating over it renders the frames, with the same noise each time."""

    scene: Scene
    sensor: Camera | Lidar
    poses: Floats  # N x 4 x 4
    probes: Floats  # test points in free space; the sensor sees each of them and its nearest surface
    noise: float  # as in Scene.depth() or Scene.scan()
    seed: int
    rate_hz: float

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[Frame]:
        random = np.random.default_rng(self.seed)
        for number, pose in enumerate(self.poses):
            stamp = number / self.rate_hz
            if isinstance(self.sensor, Camera):
                yield Frame(self.scene.depth_u16(pose, self.sensor, self.noise, random), pose, self.sensor, stamp)
            else:
                yield Frame(self.scene.scan(pose, self.sensor, self.noise, random), pose, self.sensor, stamp)


class _Site:
    """Rotates and shifts an axis-aligned layout, so that it does not line up with the voxel grid."""

    def __init__(self, origin: ArrayLike, yaw_deg: float) -> None:
        self.pose = body_pose(np.add(origin, (0.013, -0.037, 0.021)), yaw_deg)

    def points(self, points: ArrayLike) -> Floats:
        return np.asarray(np.asarray(points, dtype=np.float64) @ self.pose[:3, :3].T + self.pose[:3, 3])

    def scene(self, *shapes: Shape) -> Scene:
        for shape in shapes:
            shape.centre = self.points(shape.centre)
            shape.rotation = self.pose[:3, :3] @ shape.rotation
        return Scene(shapes)


def room_flight(
    frames: int = 60, camera: Camera = _CAMERA, noise: float = 0.001, seed: int = 0, origin: ArrayLike = (0, 0, 0)
) -> Flight:
    """A camera circles twice in a room of 7 x 5.5 x 3 m, looking down and then up. `origin` is the floor's middle."""
    site = _Site(origin, yaw_deg=23.0)
    scene = site.scene(
        Room((0, 0, 1.5), (7.0, 5.5, 3.0)),
        Box((2.6, -1.6, 0.45), (1.0, 1.6, 0.9)),  # a counter
        Box((-3.2, 1.2, 1.0), (0.6, 1.8, 2.0)),  # a cupboard
        Cylinder((1.9, 1.5, 0), (1.9, 1.5, 3.0), 0.25),  # a pillar
        Cylinder((-3.5, -2.2, 2.4), (3.5, -2.2, 2.4), 0.12),  # a duct
        Ball((-1.8, -1.5, 0.5), 0.5),
    )
    poses = []
    for angle in np.linspace(0, 4 * np.pi, frames, endpoint=False):
        position = (0.6 * np.cos(angle), 0.5 * np.sin(angle), 1.4 + 0.2 * np.sin(angle / 2))
        pitch_deg = 22.0 if angle < 2 * np.pi else -12.0
        poses.append(site.pose @ camera_pose(position, np.degrees(angle) + 35.0, pitch_deg))
    probes = [(2.7, 0.2, 1.5), (1.4, 1.1, 1.4), (-2.3, 1.1, 1.2), (-1.3, -1.1, 1.0), (0.0, 2.3, 1.5), (1.7, -1.3, 0.7)]
    return Flight(scene, camera, np.reshape(poses, (-1, 4, 4)), site.points(probes), noise, seed, rate_hz=30.0)


def yard_flight(
    frames: int = 20, lidar: Lidar = _LIDAR, noise: float = 0.01, seed: int = 0, origin: ArrayLike = (0, 0, 0)
) -> Flight:
    """A LiDAR flies 16 m across an open yard with buildings, a container and trees. `origin` is the yard's middle."""
    site = _Site(origin, yaw_deg=-17.0)
    scene = site.scene(
        Plane((0, 0, 0), (0, 0, 1)),
        Box((0, 13.0, 4.0), (36.0, 6.0, 8.0)),  # three buildings
        Box((20.0, -2.0, 3.0), (6.0, 20.0, 6.0)),
        Box((-6.0, -14.0, 5.0), (20.0, 8.0, 10.0)),
        Box((4.0, -6.0, 1.3), (6.0, 2.4, 2.6)),  # a container
        Cylinder((-4.0, 5.0, 0), (-4.0, 5.0, 4.0), 0.35),  # a tree
        Ball((-4.0, 5.0, 5.5), 1.8),
        Cylinder((7.0, 4.5, 0), (7.0, 4.5, 6.0), 0.2),  # a mast
    )
    poses = [
        site.pose @ body_pose((x, 0.8 * np.sin(x / 3), 2.0 + 0.4 * np.cos(x / 2)), 4.0 * x, 5.0 * np.sin(x))
        for x in np.linspace(-8, 8, frames)
    ]
    probes = [(0.0, 9.0, 2.5), (4.0, -4.0, 1.6), (-4.0, 3.8, 2.0), (15.8, 0.0, 2.5), (2.0, 3.0, 1.0), (-5.0, -8.6, 2.5)]
    return Flight(scene, lidar, np.reshape(poses, (-1, 4, 4)), site.points(probes), noise, seed, rate_hz=10.0)
