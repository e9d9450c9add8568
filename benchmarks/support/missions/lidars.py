"""Two LiDARs. Each ray leaves from where the vehicle is at that moment, and some return from dust."""

from typing import NamedTuple

import numpy as np

from shift_edge import Lidar
from shift_edge.poses import body_pose

from .casting import NOTHING, cast
from .vehicle import SUBSTEPS, TICK

MIN_RANGE, MAX_RANGE, NOISE, LOST_RAYS = 0.3, 40.0, 0.02, 0.02
DIVERGENCE = 0.003  # radians
TAKE_OFF_DUST, DUST, DUST_SETTLES_S, DUST_RANGES = 16, 1, 3.0, (0.6, 6.0)  # the first two are mean returns in a scan
MOUNT = (0, 0, 0.05)


class Scan(NamedTuple):
    points: np.ndarray
    times: np.ndarray
    pose: np.ndarray
    end_pose: np.ndarray
    lidar: Lidar

    def fuse_into(self, mapper):
        mapper.integrate_scan(self.points, self.pose, self.lidar, "main", times=self.times, end_pose=self.end_pose)


class _Scanner:
    """A subclass gives `lidar`, `pitch_deg`, and `_angles`: the elevations and azimuths of a scan, in firing order."""

    preset = "lidar"

    def __init__(self, random):
        self.settings = {
            "sensors.main.position": MOUNT,
            "sensors.main.rpy_deg": (0, self.pitch_deg, 0),
            "map.voxel_size": 0.2,
            "map.min_range": MIN_RANGE,
            "map.max_range": 10.0,
            "map.memory_mb": 64,
        }
        self._random, self._mount = random, body_pose(MOUNT, 0, self.pitch_deg)

    def capture(self, world, poses, estimator, time):
        """Returns the scan along the body's true `poses`, and the things that it has returns from."""
        random, (elevation, azimuth) = self._random, np.float32(self._angles(round(time / TICK)))
        rays = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
        ranges, hit = cast(world, *_in_motion(poses @ self._mount, rays), _wire_spread)

        dust = random.integers(len(ranges), size=random.poisson(TAKE_OFF_DUST if time < DUST_SETTLES_S else DUST))
        specks = random.uniform(*DUST_RANGES, len(dust))
        in_front = specks < ranges[dust]
        ranges[dust[in_front]], hit[dust[in_front]] = specks[in_front], NOTHING

        kept = np.flatnonzero((ranges > MIN_RANGE) & (ranges < MAX_RANGE) & (random.random(len(ranges)) > LOST_RAYS))
        points = rays.take(kept, axis=1) * (ranges[kept] + NOISE * random.standard_normal(len(kept)))
        ends = (estimator.pose(poses[end]) @ self._mount for end in (0, -1))
        return Scan(points.T.astype(np.float32, order="C"), kept / len(ranges), *ends, self.lidar), hit[kept]


class Mid360(_Scanner):
    """A pattern that never repeats, from 7 degrees down to 52 up. It is mounted nose down, as is usual."""

    RAYS, lidar, pitch_deg = 10_000, Lidar(40, 256, 52, -7), 15

    def _angles(self, scan):
        number = np.arange(scan * self.RAYS, (scan + 1) * self.RAYS)
        rise, turn = number * (np.sqrt(2) - 1), number * (np.sqrt(3) - 1)
        return np.radians(-7 + 59 * (rise - np.floor(rise))), 2 * np.pi * (turn - np.floor(turn))


class SixteenBeams(_Scanner):
    """Level beams 2 degrees apart, which turn once in a scan."""

    lidar, pitch_deg = Lidar(16, 512, 16, -16), 0

    def _angles(self, _scan):
        columns = self.lidar.columns
        azimuth = np.pi - (np.arange(columns) + 0.5) * (2 * np.pi / columns)
        return np.tile(np.radians(np.linspace(15, -15, 16)), columns), np.repeat(azimuth, 16)


def _in_motion(poses, rays):
    """The origins and directions in the world, of rays that are fired evenly along the poses."""
    parts = rays.reshape(3, SUBSTEPS, -1).transpose(1, 0, 2).astype(np.float64)
    share, first, change = np.arange(parts.shape[2]) / parts.shape[2], poses[:-1, :3], np.diff(poses[:, :3], axis=0)
    origins = np.hstack(first[..., 3:] + change[..., 3:] * share)
    directions = np.hstack(first[..., :3] @ parts + change[..., :3] @ parts * share)
    return origins, directions / np.sqrt((directions**2).sum(axis=0))


def _wire_spread(radius, ranges):
    return radius + DIVERGENCE / 2 * ranges
