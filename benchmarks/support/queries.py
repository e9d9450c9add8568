"""Batches of queries along paths, beside SciPy on a dense copy of the same field."""

import numpy as np
from scipy.ndimage import map_coordinates

from .rows import ROOM, config_for
from .timing import Ours, cpu_ms, time_frames

VOXEL_SIZE = 0.1
STEP = 0.02  # metres between a path's points
POINTS = 200_000
BATCHES = (100, 1000, 10_000)


class DenseField:
    """Trilinear distances and exact gradients from four SciPy calls. The finite differences are precomputed."""

    def __init__(self, grid):
        self._origin, self._voxel_size, self._distance = grid.origin, grid.voxel_size, np.array(grid.distance)
        self._slopes = [np.diff(self._distance, axis=axis) / grid.voxel_size for axis in range(3)]

    def query(self, points):
        cells = np.ascontiguousarray(((points - self._origin) / self._voxel_size).T)
        gradient = np.empty(cells.shape, np.float32)
        for axis, slopes in enumerate(self._slopes):
            at = cells.copy()
            np.floor(at[axis], out=at[axis])  # a slope is constant along its own axis within a cell
            map_coordinates(slopes, at, gradient[axis], order=1, prefilter=False)
        return map_coordinates(self._distance, cells, order=1, prefilter=False), gradient.T


def path_points(mapper, random):
    """Points on straight segments between random free positions. Unknown points are faster, and are left out."""
    arrays = mapper.arrays()
    corners = random.choice(arrays["esdf_points"][arrays["esdf"] > 0.3], POINTS // 10)
    corners = corners + random.uniform(-0.5, 0.5, corners.shape) * VOXEL_SIZE
    flown = np.r_[0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()]
    stops = np.arange(0, flown[-1], STEP)[: 2 * POINTS]
    points = np.column_stack([np.interp(stops, flown, axis) for axis in corners.T])
    return points[mapper.query(points).known][:POINTS]


def queries(report, scenes, options):
    frames = scenes.frames(ROOM)
    ours = Ours(config_for(frames[0].sensor, VOXEL_SIZE))
    time_frames(ours, frames)
    mapper = ours.mapper
    points, dense = path_points(mapper, np.random.default_rng(0)), DenseField(mapper.grid(*mapper.bounds()))
    report.section(f"Queries along paths, {ROOM} at {VOXEL_SIZE:g} m, {len(points)} points")

    answer, (distance, gradient) = mapper.query(points), dense.query(points)
    # SciPy also reads the next cell, with no weight, and gives NaN if that one is unknown.
    compared = np.isfinite(gradient).all(axis=1)
    slope_gaps = np.abs(answer.gradient - gradient)[compared].max(axis=1)
    report.add("distances differ by at most", 1000 * np.abs(answer.distance - distance).max(), "mm", at_most=0.1)
    report.add("gradients compared", 100 * compared.mean(), "%", at_least=50)
    # On a cell's face the slope jumps, and rounding picks the side.
    report.add("gradients that agree to 0.001", 100 * np.mean(slope_gaps < 0.001), "%", at_least=99.9)

    def ask(field, batches):
        for batch in batches:
            field.query(batch)

    for size in BATCHES:
        batches = [points[start : start + size] for start in range(0, len(points), size)]
        ms = [[cpu_ms(ask, field, batches) for field in (mapper, dense)] for _ in range(options.repeats)]
        our_ns, scipy_ns = np.median(ms, axis=0) * 1e6 / len(points)
        report.add(f"batches of {size}, shift-edge per point", our_ns, "ns")
        report.add(f"batches of {size}, SciPy per point", scipy_ns, "ns")
        report.add(f"batches of {size}, SciPy over shift-edge", scipy_ns / our_ns, at_least=5)
