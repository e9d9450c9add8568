"""Estimates a LiDAR's rows, columns and field of view from the directions of its returns, in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ...poses import Floats
from ...sensors import Lidar

_MIN_RETURNS = 16
_MIN_RANGE = 0.3  # closer returns are the sensor's own housing, or zeros
_OUTLIER_PERCENT = 0.1
_SAME_BEAM_DEG = 0.08  # the closest beams on the market are 0.1 degrees apart
_SAME_SHOT_DEG = 0.01  # several echoes of one shot
_MIN_REGULAR_SHARE = 0.5
_MIN_SHARPNESS = 0.8  # the fraction of the vertical field of view that lies between beams
_MAX_ROWS, _MAX_COLUMNS, _MAX_PIXELS = 512, 8192, 128 * 2048


def estimate_lidar(scans: Sequence[NDArray[Any]]) -> Lidar:
    """Estimates the geometry of the LiDAR that took these N x 3 scans, for about one return per pixel."""
    for nearest in (_MIN_RANGE, 0.0):
        if angles := [each for scan in scans if (each := _angles_deg(scan, nearest)).shape[1] >= _MIN_RETURNS]:
            break
    else:
        raise ShiftError(
            "the scans hold too few returns to show the LiDAR's geometry: give --lidar ROWS,COLUMNS,UP_DEG,DOWN_DEG",
            "missing_lidar",
        )
    down, up = np.percentile(np.concatenate([each[1] for each in angles]), [_OUTLIER_PERCENT, 100 - _OUTLIER_PERCENT])
    if up - down < _SAME_BEAM_DEG:  # a single beam
        down, up = max(down - 0.5, -90), min(up + 0.5, 90)
    if step := _azimuth_step(angles):
        rows = _count_beams(angles, step)
    else:  # no rings, as with a non-repeating scan pattern or a downsampled cloud: use square pixels
        swept = max(len(np.unique(np.floor(each[0]))) for each in angles)
        step = np.sqrt(swept * (up - down) / max(each.shape[1] for each in angles))
        rows = round((up - down) / step) + 1
    rows = min(rows, _MAX_ROWS)
    columns = min(round(360 / step), _MAX_COLUMNS, _MAX_PIXELS // rows)
    return Lidar(rows, columns, round(float(up), 2), round(float(down), 2))


def _angles_deg(scan: NDArray[Any], nearest: float) -> Floats:
    """The azimuths and the elevations, 2 x N."""
    points = scan[np.isfinite(scan[:, :3]).all(axis=1), :3].astype(np.float64)
    x, y, z = points[np.linalg.norm(points, axis=1) > nearest].T
    return np.asarray(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _gaps_within_strips(across: Floats, width: float, along: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Cuts the view into strips, and gives the gaps between neighbours along them, with the strip of each."""
    strips = np.floor((across - across.min()) / width + 0.5).astype(np.intp)
    order = np.lexsort((along, strips))
    within = np.diff(strips[order]) == 0
    return np.diff(along[order])[within], strips[order][1:][within]


def _azimuth_step(angles: Sequence[Floats]) -> float | None:
    """The angle between a beam's shots, if it is regular."""
    gaps = np.concatenate([_gaps_within_strips(each[1], _SAME_BEAM_DEG, each[0])[0] for each in angles])
    gaps = gaps[gaps > _SAME_SHOT_DEG]
    if len(gaps) < _MIN_RETURNS // 2:
        return None
    regular = gaps[np.abs(gaps / np.percentile(gaps, 35) - 1) < 0.25]  # missed returns only ever widen a gap
    return float(regular.mean()) if len(regular) >= _MIN_REGULAR_SHARE * len(gaps) else None


def _count_beams(angles: Sequence[Floats], step: float) -> int:
    elevations = np.sort(np.concatenate([each[1] for each in angles]))
    gaps = np.diff(elevations)
    between_beams = gaps[gaps > _SAME_BEAM_DEG]
    if not between_beams.size and gaps.sum() <= _SAME_BEAM_DEG:
        return 1
    if between_beams.sum() > _MIN_SHARPNESS * gaps.sum():
        pitches = between_beams / np.median(between_beams)
        evenly_spaced = np.abs(pitches - np.rint(pitches)).max() < 0.2
        return 1 + int(np.rint(pitches).sum() if evenly_spaced else len(pitches))  # a dead beam keeps its row
    # Parallax or motion has smeared the beams into each other, but within a narrow wedge they are still apart.
    counts = []
    for azimuth, elevation in angles:
        gaps, wedges = _gaps_within_strips(azimuth, 2 * step, elevation)
        counts.append(np.bincount(wedges[gaps > _SAME_BEAM_DEG], minlength=1) + 1)
    return round(float(np.percentile(np.concatenate(counts), 85)))
