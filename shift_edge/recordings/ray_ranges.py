"""Depth images that hold the range along each ray, as some simulators and time-of-flight cameras write, and not z."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..poses import Floats
from ..sensors import Camera
from .frame import NO_RETURN

_STEPS_ACROSS = 8
_SAMPLES_ACROSS = 80
_FLAT_SHARE_OF_BEND = 0.25  # of the bend that the wrong convention gives a plane
_MIN_FLAT_SHARE = 0.1


@functools.lru_cache(maxsize=4)
def ray_lengths(camera: Camera) -> Floats:
    """The H x W range of each pixel, for a z of 1. Callers share the array."""
    right = (np.arange(camera.width) - camera.cx) / camera.fx
    down = (np.arange(camera.height)[:, None] - camera.cy) / camera.fy
    return np.asarray(np.sqrt(1 + right**2 + down**2))


def as_z(ranges: NDArray[Any], camera: Camera) -> NDArray[Any]:
    """Converts an image of ranges to depth along the optical axis, of the same type."""
    depth = ranges / ray_lengths(camera)
    if ranges.dtype.kind == "f":
        return np.asarray(depth, ranges.dtype)
    return np.where(ranges == NO_RETURN, ranges, np.rint(depth).astype(ranges.dtype))


def is_flatter_with(images: Iterable[NDArray[Any]], camera: Camera, factors: Floats) -> bool:
    """Whether the depth images show far more planes once they are multiplied by the H x W `factors`."""
    depths = (np.where((image > 0) & (image != NO_RETURN), image, np.nan) for image in images)
    shares = [[_flat_share(depth * each, camera) for each in (1.0, factors)] for depth in depths]
    now, changed = np.mean(shares, axis=0)
    return bool(changed > _MIN_FLAT_SHARE and changed > 2 * now)


def _flat_share(depth: Floats, camera: Camera) -> float:
    """On a plane, 1 / z is linear in the pixel, so the middle of three evenly spaced pixels has their mean."""
    stride = max(camera.width // _SAMPLES_ACROSS, 1)
    inverse = 1 / depth[::stride, ::stride]
    flat = total = 0
    for lines, focal in ((inverse, abs(camera.fy)), (inverse.T, camera.fx)):
        step = max(len(lines) // _STEPS_ACROSS, 1)
        bend = np.abs((lines[: -2 * step] + lines[2 * step :]) / lines[step:-step] - 2)
        flat += int(np.count_nonzero(bend < _FLAT_SHARE_OF_BEND * (step * stride / focal) ** 2))
        total += int(np.count_nonzero(np.isfinite(bend)))
    return flat / max(total, 1)
