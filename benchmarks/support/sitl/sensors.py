"""A stereo camera and a Mid-360, rendered from the true pose. They send no pose."""

import numpy as np
from scipy import ndimage

from shift_edge import Camera
from support.missions.lidars import Mid360 as ScanPattern

from .clock import UNIX_NS


class _Sensor:
    """`state` is "live", "covered" or "dead". Of the rays that hit an obstacle, `returned_share` come back."""

    def __init__(self, name, mount, seed):
        self.name, self.mount, self._random = name, mount, np.random.default_rng(seed)
        self.state, self.returned_share = "live", 1.0

    def _ranges(self, world, pose, rays, chance):
        """`chance` has a number from 0 to 1 for each ray, which decides whether a poor surface returns it."""
        origin, directions = pose[:3, 3], rays @ pose[:3, :3].T
        background, obstacles = (scene.raycast(origin, directions) for scene in (world.background, world.obstacles))
        is_lost = (obstacles < background) & (chance >= self.returned_share)
        return np.where(is_lost | (self.state == "covered"), np.inf, np.minimum(background, obstacles))


class Stereo(_Sensor):
    """Like a D435: 0.08 pixels of disparity noise at 848x480 is 0.004 times the square of the depth."""

    PERIOD_S, LATENCY_S, RANGE = 1 / 15, 0.06, 10.0
    WIDTH, HEIGHT, FOCAL, PATCH = 160, 90, 84.3, 10  # 87 by 56 degrees
    MIN_DEPTH, SMOOTH_NOISE, PIXEL_NOISE, LOST_PIXELS, LOST_PATCHES = 0.2, 0.0037, 0.0015, 0.01, 0.02
    camera = Camera(WIDTH, HEIGHT, FOCAL, FOCAL, (WIDTH - 1) / 2, (HEIGHT - 1) / 2)

    def __init__(self, *arguments):
        super().__init__(*arguments)
        v, u = np.indices((self.HEIGHT, self.WIDTH)).reshape(2, -1)
        self._rays = np.column_stack([(u - self.camera.cx) / self.FOCAL, (v - self.camera.cy) / self.FOCAL, u * 0 + 1])
        self._lengths = np.linalg.norm(self._rays, axis=1)

    def send(self, client, world, pose_at, time):
        random, count = self._random, len(self._rays)
        z = self._ranges(world, pose_at(time) @ self.mount, self._rays, self._patches(5)) / self._lengths
        lost = (random.random(count) < self.LOST_PIXELS) | (self._patches(5) < self.LOST_PATCHES)
        z[lost | (z < self.MIN_DEPTH) | (z > self.RANGE)] = 0
        knots = random.standard_normal((self.HEIGHT // self.PATCH, self.WIDTH // self.PATCH))
        smooth = ndimage.zoom(knots, self.PATCH, order=1).ravel()
        z += z * z * (self.SMOOTH_NOISE * smooth / smooth.std() + self.PIXEL_NOISE * random.standard_normal(count))
        depth = np.rint(z * 1000).astype(np.uint16).reshape(self.HEIGHT, self.WIDTH)
        client.send_depth(depth, None, self.camera, self.name, UNIX_NS + round(time * 1e9))

    def _patches(self, side):
        """Block matching succeeds or fails in patches."""
        return self._random.random((self.HEIGHT // side, self.WIDTH // side)).repeat(side, 0).repeat(side, 1).ravel()


class Mid360(_Sensor):
    """The missions' scan pattern. Each quarter of a scan leaves from the true pose at its own time."""

    PERIOD_S, LATENCY_S, RANGE = 0.1, 0.04, 40.0
    PARTS, MIN_RANGE, NOISE, LOST_RAYS = 4, 0.1, 0.02, 0.02

    def send(self, client, world, pose_at, time):
        random, start = self._random, time - self.PERIOD_S
        elevation, azimuth = ScanPattern(random)._angles(round(time / self.PERIOD_S))
        level = np.cos(elevation)
        rays = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
        shares = (np.arange(self.PARTS) + 0.5) / self.PARTS
        ranges = np.concatenate(
            [
                self._ranges(world, pose_at(start + share * self.PERIOD_S) @ self.mount, part, random.random(len(part)))
                for share, part in zip(shares, np.split(rays, self.PARTS), strict=True)
            ]
        )
        kept = (ranges > self.MIN_RANGE) & (ranges < self.RANGE) & (random.random(len(rays)) > self.LOST_RAYS)
        points = rays[kept] * (ranges[kept] + self.NOISE * random.standard_normal(kept.sum()))[:, None]
        sweep = {"times": shares.repeat(len(rays) // self.PARTS)[kept], "sweep_ns": round(self.PERIOD_S * 1e9)}
        client.send_scan(points, None, ScanPattern.lidar, self.name, UNIX_NS + round(start * 1e9), **sweep)
