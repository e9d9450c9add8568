"""A reference cloud from the frames themselves, as in the paper's supplement."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..poses import Floats
from ..recordings import Frame
from ..recordings.formats.clouds import MAX_POINTS

_KEY_BITS = 21  # for each axis
_CELLS_BEFORE_MERGING = 1 << 21


class _Cells(NamedTuple):
    keys: NDArray[np.int64]
    sums: Floats  # 4 x N: of x, y and z, and the count


def accumulate(frames: Iterable[Frame], ranges: tuple[float, float], spacing: float) -> Floats:
    """Merges the frames' points into one N x 3 cloud in the world frame.

    Only returns within `ranges` (minimum, maximum) are kept. The cloud is downsampled to the mean of each cube of
    side `spacing`, unless that is 0.
    """
    clouds = (_world_points(frame, ranges) for frame in frames)
    points = _downsampled(clouds, spacing) if spacing else _joined(clouds)
    if not len(points):
        raise ShiftError(f"the reference has no return from {ranges[0]:g} to {ranges[1]:g} m", "bad_reference")
    return points


def _world_points(frame: Frame, ranges: tuple[float, float]) -> Floats:
    """A frame's points in the world, as 3 x N, which NumPy handles several times faster than N x 3."""
    if not np.isfinite(frame.pose).all():
        raise ShiftError(f"{frame.name}: the pose is not finite", "bad_pose")
    points = frame.points().T
    squared = np.einsum("ij,ij->j", points, points)
    within = (squared >= ranges[0] ** 2) & (squared <= ranges[1] ** 2)
    return np.asarray(np.einsum("ij,jk->ik", frame.pose[:3, :3], points.compress(within, axis=1)) + frame.pose[:3, 3:])


def _joined(clouds: Iterable[Floats]) -> Floats:
    pieces, count = [np.empty((0, 3))], 0
    for cloud in clouds:
        pieces.append(cloud.T)
        _check_count(count := count + cloud.shape[1])
    return np.concatenate(pieces)


def _downsampled(clouds: Iterable[Floats], spacing: float) -> Floats:
    """Voxel-grid downsampling. Its memory grows with the result, and not with the length of the recording."""
    merged, pending, corner = _Cells(np.empty(0, np.int64), np.empty((4, 0))), list[_Cells](), None
    for cloud in (cloud for cloud in clouds if cloud.size):
        cells = np.floor(cloud / spacing)
        corner = cells[:, :1] - (1 << _KEY_BITS - 1) if corner is None else corner
        cells -= corner
        if not (cells.min() >= 0 and cells.max() < 1 << _KEY_BITS):
            reach = spacing * (1 << _KEY_BITS - 1)
            raise ShiftError(f"the reference reaches over {reach:g} m from its start: raise --thin", "too_large")
        x, y, z = cells.astype(np.int64)
        keys = (x << _KEY_BITS | y) << _KEY_BITS | z
        # Neighbouring pixels mostly share a cell, so summing their runs leaves far less to sort.
        pending.append(_sum_runs(_Cells(keys, np.vstack([cloud, np.ones(len(keys))]))))
        if sum(len(some.keys) for some in pending) > max(_CELLS_BEFORE_MERGING, len(merged.keys)):
            merged, pending = _merge([merged, *pending]), []
    sums = _merge([merged, *pending]).sums
    return np.ascontiguousarray((sums[:3] / sums[3]).T)


def _merge(pieces: list[_Cells]) -> _Cells:
    keys, places = np.unique(np.concatenate([piece.keys for piece in pieces]), return_inverse=True)
    _check_count(len(keys))
    rows = np.concatenate([piece.sums for piece in pieces], axis=1)
    return _Cells(keys, np.array([np.bincount(places, row) for row in rows], dtype=np.float64))


def _sum_runs(cells: _Cells) -> _Cells:
    starts = np.flatnonzero(np.diff(cells.keys, prepend=-1))
    return _Cells(cells.keys[starts], np.add.reduceat(cells.sums, starts, axis=1))


def _check_count(points: int) -> None:
    if points > MAX_POINTS:
        raise ShiftError(f"the reference would have over {MAX_POINTS:,} points: raise --thin or --stride", "too_large")
