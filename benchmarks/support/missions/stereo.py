"""A stereo camera, with the faults of block matching."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from shift_edge import Camera
from shift_edge.evaluation.scenes import Ball, Scene
from shift_edge.poses import camera_pose

from .casting import NOTHING, cast

WIDTH, HEIGHT, FOCAL = 128, 72, 67.5  # 87 by 56 degrees
MIN_DEPTH, MAX_DEPTH = 0.15, 15.0
SMOOTH_NOISE, PIXEL_NOISE, PATCH = 0.002, 0.0007, 8  # times the square of the depth; the first varies over PATCH pixels
LOST_PATCHES, LOST_PIXELS = 0.04, 0.01  # shares of the image
FALSE_MATCH_CHANCE, FALSE_MATCH_SIDES, FALSE_DEPTHS = 0.2, (2, 9), (0.5, 10.0)
WIRE_MATCH_CHANCE, THINNEST_WIRE = 0.5, 0.15  # in each frame; as a share of a pixel
MOUNT = (0.03, 0, 0)
PROPELLER_TIPS = Scene(Ball((0.25, y, 0.05), 0.035) for y in (-0.18, 0.18))


class Depth(NamedTuple):
    image: np.ndarray
    pose: np.ndarray
    camera: Camera

    def fuse_into(self, mapper):
        mapper.integrate_depth(self.image, self.pose, self.camera, sensor="main")


class Stereo:
    preset = "rgbd"
    camera = Camera(WIDTH, HEIGHT, FOCAL, FOCAL, (WIDTH - 1) / 2, (HEIGHT - 1) / 2)

    def __init__(self, random):
        self.settings = {
            "sensors.main.position": MOUNT,
            "vehicle.mask_low": (-0.35, -0.35, -0.1),
            "vehicle.mask_high": (0.35, 0.35, 0.1),
        }
        self._random, self._mount = random, camera_pose(MOUNT)
        v, u = np.indices((HEIGHT, WIDTH)).reshape(2, -1)
        rays = np.array([(u - self.camera.cx) / FOCAL, (v - self.camera.cy) / FOCAL, np.ones(u.shape)])
        self._rays = rays / np.linalg.norm(rays, axis=0)
        self._tips = PROPELLER_TIPS.depth(self._mount, self.camera)
        self._on_tips = self._tips > 0
        self._rims = ndimage.binary_dilation(self._on_tips) & ~self._on_tips
        self._down, self._across = _smoothing(HEIGHT), _smoothing(WIDTH)

    def capture(self, world, poses, estimator, _time):
        """Returns the frame at the last of the body's true `poses`, and the things that it has returns from."""
        random, pose = self._random, poses[-1] @ self._mount
        ranges, hit = cast(world, pose[:3, 3:], pose[:3, :3] @ self._rays, _wire_spread)
        z, hit = (ranges * self._rays[2]).reshape(HEIGHT, WIDTH), hit.reshape(HEIGHT, WIDTH)

        lost = (z < MIN_DEPTH) | (z > MAX_DEPTH) | (random.random(z.shape) < LOST_PIXELS)
        texture = self._smooth_noise()
        lost |= texture < np.partition(texture, rank := int(LOST_PATCHES * z.size), axis=None)[rank]
        for index, thing in enumerate(world.things):
            if thing.kind == "wire" and random.random() > WIRE_MATCH_CHANCE:
                lost |= hit == index
        z[lost] = 0
        z += z * z * (SMOOTH_NOISE * self._smooth_noise() + PIXEL_NOISE * random.standard_normal(z.shape))

        if random.random() < FALSE_MATCH_CHANCE:
            (v, u), (rows, columns) = random.integers((HEIGHT, WIDTH)), random.integers(*FALSE_MATCH_SIDES, 2)
            patch = np.s_[v : v + rows, u : u + columns]
            z[patch], lost[patch] = random.uniform(*FALSE_DEPTHS), True
        mixed, tip = self._rims & (z > 0), self._tips.max()
        z[mixed] = tip + (z[mixed] - tip) * random.random(mixed.sum())
        z[self._on_tips] = self._tips[self._on_tips]

        hit[lost | self._rims | self._on_tips] = NOTHING
        return Depth(z.astype(np.float32), estimator.pose(poses[-1]) @ self._mount, self.camera), hit.ravel()

    def _smooth_noise(self):
        return self._down @ self._random.standard_normal((self._down.shape[1], self._across.shape[1])) @ self._across.T


def _wire_spread(radius, ranges):
    """A wire that is thick enough to match fills its pixels. A thinner one leaves them to the background."""
    pixel = ranges / FOCAL
    return np.where(2 * radius >= THINNEST_WIRE * pixel, np.maximum(radius, pixel / 2), 0)


def _smoothing(pixels):
    """Interpolates knots that are PATCH pixels apart, and keeps their variance."""
    weights = np.maximum(1 - np.abs(np.arange(pixels)[:, None] / PATCH - np.arange(pixels // PATCH + 1)), 0)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
