"""Detects point clouds from a depth camera, estimates its intrinsics, and projects the clouds back to depth images."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...poses import Floats
from ...sensors import Camera
from ..formats.clouds import Cloud, Colors
from ..poses.rigid import AXES

_MIN_POINTS = 64
_MAX_SLOPE = 3.0  # 72 degrees off the axis
_MAX_RESIDUAL_PIXELS = 0.1
_SLOPE_TOLERANCE = 1e-4  # less than a pixel of any depth camera, more than the rounding in a text file
_MAX_SIDE = 2048
_MARGIN = 1.1  # frames that were not sampled may have returns farther out


@dataclass(frozen=True)
class CloudCamera:
    """The pinhole camera that produced a recording's point clouds."""

    camera: Camera
    axes: str  # of the clouds: "optical" or "body"
    by_place: bool  # the cloud is organized, and a point's index is its pixel
    origin: str  # how the intrinsics were found, for the user

    def size_for(self, cx: float, cy: float) -> tuple[int, int]:
        """The image width and height to use with a principal point that the user gave."""
        if self.by_place:
            return self.camera.width, self.camera.height
        return round(np.nan_to_num(2 * _MARGIN * cx)) + 1, round(np.nan_to_num(2 * _MARGIN * cy)) + 1

    def render(self, cloud: Cloud, colored: bool) -> tuple[NDArray[np.float32], Colors | None, int]:
        """Projects a cloud to a depth image, keeping the nearest point per pixel.

        Returns the depth, the colour image if there is one, and the number of points outside the frustum.
        """
        camera, (x, y, z) = self.camera, _optical(cloud, self.axes)
        shape, colors = (camera.height, camera.width), cloud.colors() if colored else None
        if self.by_place and (cloud.rows, len(z)) == (camera.height, camera.height * camera.width):
            return np.ascontiguousarray(z).reshape(shape), None if colors is None else colors.reshape(*shape, 3), 0
        u, v = np.rint(x / z * camera.fx + camera.cx), np.rint(y / z * camera.fy + camera.cy)
        seen = np.flatnonzero((z > 0) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height))
        outside = np.count_nonzero(np.isfinite(z) & (z != 0)) - len(seen)
        pixels, z = v[seen].astype(np.intp) * camera.width + u[seen].astype(np.intp), z[seen]
        depth = np.full(camera.height * camera.width, np.inf, np.float32)
        np.minimum.at(depth, pixels, z)
        image = None
        if colors is not None:
            image, nearest = np.zeros((*shape, 3), np.uint8), z == depth[pixels]
            image.reshape(-1, 3)[pixels[nearest]] = colors[seen[nearest]]
        depth[np.isinf(depth)] = 0
        return depth.reshape(shape), image, int(outside)


def find_cloud_camera(clouds: Sequence[Cloud]) -> CloudCamera | None:
    """Estimates the depth camera that produced these clouds, or returns None for a LiDAR's.

    A camera's points lie on a regular grid of pinhole rays, or at least in a cone around the z axis.
    """
    for axes in ("optical", "body"):
        views = [_slopes(cloud, axes) for cloud in clouds]
        slopes = np.concatenate([view[1] for view in views], axis=1)
        if slopes.shape[1] < _MIN_POINTS or np.mean(np.abs(slopes).max(axis=0) <= _MAX_SLOPE) < 0.999:
            continue
        densest = max(range(len(clouds)), key=lambda index: len(views[index][0]))
        if camera := _fit_organized(clouds[densest], *views[densest]):
            return CloudCamera(camera, axes, True, "the intrinsics come from the order of their points")
        slopes = slopes[:, np.abs(slopes).max(axis=0) <= _MAX_SLOPE]
        if (across := _grid(slopes[0])) and (down := _grid(slopes[1])):
            return CloudCamera(
                _covering_camera(slopes, across, down), axes, False, "the intrinsics come from their rays"
            )
        if axes == "optical" and np.ptp(slopes, axis=1).min() > 0:
            pitch = np.sqrt(np.ptp(slopes, axis=1).prod() / len(views[densest][0]))
            pitch = max(pitch, 2 * _MARGIN * np.abs(slopes).max() / _MAX_SIDE)
            camera = _covering_camera(slopes, (pitch, 0), (pitch, 0))
            return CloudCamera(camera, axes, False, "they lie on no grid, so there is about a pixel for each point")
    return None


def _optical(cloud: Cloud, axes: str) -> NDArray[np.float32]:
    """The points in optical axes, 3 x N."""
    return cloud.points.T if axes == "optical" else AXES["optical"].T.astype(np.float32) @ cloud.points.T


def _slopes(cloud: Cloud, axes: str) -> tuple[NDArray[np.intp], Floats]:
    """The indices of the valid points, and their x/z and y/z. These are infinite behind the camera."""
    points = _optical(cloud, axes)
    returns = np.flatnonzero(np.isfinite(points).all(axis=0) & points.any(axis=0))
    points64 = points[:, returns].astype(np.float64)
    return returns, np.where(points64[2] > 0, points64[:2] / points64[2], np.inf)


def _fit_organized(cloud: Cloud, returns: NDArray[np.intp], slopes: Floats) -> Camera | None:
    if cloud.rows == 1 or not np.isfinite(slopes).all():
        return None
    width, lines = len(cloud.points) // cloud.rows, []
    for pixels, slope in zip((returns % width, returns // width), slopes, strict=True):
        if np.ptp(pixels) == 0 or np.ptp(slope) == 0:
            return None
        focal = np.mean((slope - slope.mean()) * pixels) / slope.var()
        centre = pixels.mean() - focal * slope.mean()
        if np.std(focal * slope + centre - pixels) > _MAX_RESIDUAL_PIXELS:
            return None
        lines.append((round(focal, 3), round(centre, 3)))
    (fx, cx), (fy, cy) = lines
    return Camera(width, cloud.rows, fx, fy, cx, cy) if fx > 0 and fy != 0 else None


def _grid(slopes: Floats) -> tuple[float, float] | None:
    """The spacing and the offset of evenly spaced slopes, or None if they are not evenly spaced."""
    ordered = np.sort(slopes)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SLOPE_TOLERANCE)
    if not 8 <= len(starts) <= len(ordered) / 4:
        return None
    lines = ordered[(starts + np.append(starts[1:], len(ordered))) // 2]
    steps = np.rint(np.diff(lines) / np.median(np.diff(lines)))
    pitch, first = np.polyfit(np.cumsum(np.append(0, steps)), lines, 1)
    off = (ordered - first) / pitch
    fits = np.std(off - np.rint(off)) <= _MAX_RESIDUAL_PIXELS and 2 * np.abs(lines).max() / pitch <= 2 * _MAX_SIDE
    return (float(pitch), float(first)) if fits else None


def _covering_camera(slopes: Floats, across: tuple[float, float], down: tuple[float, float]) -> Camera:
    """A camera with these pixel grids, whose symmetric field of view covers all the slopes."""
    sides = []
    for reach, (pitch, line) in zip(_MARGIN * np.abs(slopes).max(axis=1), (across, down), strict=True):
        half = int(np.ceil(reach / pitch)) + 1
        sides.append((2 * half + 1, round(1 / pitch, 3), round(half - (line / pitch) % 1, 3)))
    (width, fx, cx), (height, fy, cy) = sides
    return Camera(width, height, max(fx, 0.001), max(fy, 0.001), cx, cy)
