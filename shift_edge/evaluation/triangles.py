"""Samples on triangles, and distances to them. Triangles are N x 3 corners x 3."""

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..poses import Floats
from ..recordings.formats.clouds import MAX_POINTS


def sample_triangles(corners: Floats, spacing: float) -> tuple[Floats, NDArray[np.intp]]:
    """One point for each `spacing` squared of area, the same each time, and the triangle that each lies on."""
    sides = corners[:, 1:] - corners[:, :1]
    area_so_far = np.cumsum(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2)
    area = float(area_so_far[-1]) if len(corners) else 0.0
    if not area > 0:
        raise ShiftError("the reference mesh has no area", "bad_reference")
    if area > MAX_POINTS * spacing**2:
        raise ShiftError(
            f"the reference mesh has {area:,.0f} square metres, which is over {MAX_POINTS:,} points at {spacing:g} m: "
            "check that it is in metres, or raise --thin",
            "too_large",
        )
    count = int(np.ceil(area / spacing**2))
    owners = np.searchsorted(area_so_far, (np.arange(count) + 0.5) * (area / count))
    # Steps by the powers of the plastic number fill a square evenly, where random points would leave gaps.
    steps = np.arange(1, count + 1)[:, None] / 1.324717957244746 ** np.array([1, 2]) % 1
    steps = np.where(steps.sum(axis=1, keepdims=True) > 1, 1 - steps, steps)
    return corners[owners, 0] + steps[:, :1] * sides[owners, 0] + steps[:, 1:] * sides[owners, 1], owners


def distance_to_triangles(points: Floats, corners: Floats) -> Floats:
    """From each point to the triangle in the same row, which must have an area."""
    edges, offsets = np.roll(corners, -1, axis=1) - corners, points[:, None] - corners
    along = np.clip((offsets * edges).sum(axis=2) / (edges * edges).sum(axis=2), 0, 1)
    to_rim = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    over_face = ((np.cross(edges, offsets) * normals[:, None]).sum(axis=2) >= 0).all(axis=1)
    to_plane = np.abs((offsets[:, 0] * normals).sum(axis=1)) / np.linalg.norm(normals, axis=1)
    return np.asarray(np.where(over_face, to_plane, to_rim))
