"""Analytic scenes, defined axis-aligned and then rotated and shifted, so that nothing lines up with the voxel grid."""

import itertools

import numpy as np

from shift_edge import Camera, Config, Lidar, Mapper
from shift_edge.evaluation.scenes import Ball, Box, Cylinder, Plane, Room, Scene, body_pose, camera_pose

VGA = Camera(640, 480, 525.0, 525.0, 319.5, 239.5)
QVGA = Camera(320, 240, 262.5, 262.5, 159.5, 119.5)
SMALL = Camera(160, 96, 90.0, 90.0, 79.5, 47.5)
SPINNER = Lidar(64, 1024, 22.5, -22.5)
DOME = Lidar(56, 400, 52, -7)  # for `non_repeating`
SKY = {"method.no_return_is_free": True}
DEPTH_NOISE = 0.0015  # times the square of the depth
RANGE_NOISE = 0.02


def beams(elevation_deg, azimuth):
    up, azimuth = np.broadcast_arrays(np.radians(elevation_deg), azimuth)
    return np.stack([np.cos(up) * np.cos(azimuth), np.cos(up) * np.sin(azimuth), np.sin(up)], -1).reshape(-1, 3)


def non_repeating(random):
    return beams(random.uniform(-7, 52, 20000), random.uniform(0, 2 * np.pi, 20000))


class Rig:
    """A mapper with a preset as shipped, and a site with x ahead, y left and z up."""

    def __init__(self, sensor, voxel, noisy=False, seed=0, preset=None, settings=None):
        self.random = np.random.default_rng(seed)
        angles = self.random.uniform((10, -12, -12), (80, 12, 12))
        self.site = body_pose(self.random.uniform(-3, 3, 3), *angles)
        self.sensor, self.voxel, self.noisy = sensor, voxel, noisy
        preset = preset or ("rgbd" if isinstance(sensor, Camera) else "lidar")
        self.mapper = Mapper(Config.load(preset, {"map.voxel_size": voxel, "map.memory_mb": 96} | (settings or {})))

    def world(self, points):
        return np.asarray(points, float) @ self.site[:3, :3].T + self.site[:3, 3]

    def plane(self, point, normal):
        return Plane(self.world(point), self.site[:3, :3] @ normal)

    def wall(self, x):
        return self.plane((x, 0, 0), (-1, 0, 0))

    def floor(self, z):
        return self.plane((0, 0, z), (0, 0, 1))

    def box(self, centre, size):
        return Box(self.world(centre), size, self.site[:3, :3])

    def room(self, centre, size):
        return Room(self.world(centre), size, self.site[:3, :3])

    def rod(self, start, end, radius):
        return Cylinder(self.world(start), self.world(end), radius)

    def person(self, x, y=0.0):
        return [self.rod((x + 0.2, y, -1.0), (x + 0.2, y, 0.4), 0.2), Ball(self.world((x + 0.2, y, 0.55)), 0.12)]

    def pose(self, position=(0, 0, 0), yaw=0.0, pitch=0.0, sensor=None):
        place = camera_pose if isinstance(sensor or self.sensor, Camera) else body_pose
        return self.site @ place(position, yaw, pitch)

    def render(self, shapes, pose, beams=None):
        if isinstance(self.sensor, Camera):
            return Scene(shapes).depth(pose, self.sensor, DEPTH_NOISE * self.noisy, self.random)
        if self.sensor is DOME:
            beams = non_repeating(self.random)
        return Scene(shapes).scan(pose, self.sensor if beams is None else beams, RANGE_NOISE * self.noisy, self.random)

    def fuse(self, frame, pose):
        integrate = self.mapper.integrate_depth if isinstance(self.sensor, Camera) else self.mapper.integrate_scan
        return integrate(frame, pose, self.sensor)

    def hover(self, shapes, frames, pose=None):
        """Fuses this many frames from one pose. A long hover reuses a few renderings."""
        pose = self.pose() if pose is None else pose
        distinct = frames if self.sensor is DOME else 7 if self.noisy else 1
        renderings = [self.render(shapes, pose) for _ in range(min(frames, distinct))]
        for frame in itertools.islice(itertools.cycle(renderings), frames):
            self.fuse(frame, pose)

    def scatter(self, low, high, count=2000):
        """Points in a box of the site, in the world."""
        return self.world(self.random.uniform(low, high, (count, 3)))

    def is_clear(self, *path, radius=0.35, unknown="blocked"):
        return self.mapper.check_path(self.world(path), radius, unknown).clear

    def share_free(self, low, high):
        """The share of a box of the site that is known to be free."""
        self.mapper.update_esdf()
        return np.mean(self.mapper.query(self.scatter(low, high)).distance > 0)

    def errors(self, shapes, points):
        """The ESDF minus the true distance. Positive overestimates clearance, and NaN is unknown."""
        truth = np.minimum(Scene(shapes).distance(points), self.mapper.config["esdf.max_distance"])
        return self.mapper.query(points).distance - truth

    def share_right(self, shapes, points, tolerance):
        return np.mean(np.abs(self.errors(shapes, points)) <= tolerance)
