"""Finds which way is up in a map, and where its ceiling is, from the directions of its surfaces."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..poses import Floats

_Z, _OPTICAL_UP = np.array([0.0, 0.0, 1.0]), np.array([0.0, -1.0, 0.0])
_CONES_DEG = (45, 30, 20, 12)
_LEVEL = np.cos(np.radians(12))
_MIN_FLOOR_SHARE = 0.02
_MIN_CEILING_M2, _MIN_CEILING_SHARE, _MIN_HEADROOM_M = 1.0, 0.05, 0.3


class Facets(NamedTuple):
    """A sample of a map's triangles. A normal points into free space."""

    centres: Floats
    normals: Floats
    areas: Floats  # each stands for those that the sample leaves out too

    @classmethod
    def of(cls, corners: Floats, weight: float) -> "Facets":
        """`corners` is N x 3 x 3."""
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        lengths = np.linalg.norm(normals, axis=1)
        return cls(corners.mean(axis=1), normals / np.maximum(lengths, 1e-12)[:, None], lengths / 2 * weight)

    def area_facing(self, direction: Floats) -> float:
        return float(self.areas[self.normals @ direction > _LEVEL].sum())


@dataclass(frozen=True, eq=False)
class Level:
    """The page's frame: z is up, and its origin is near the map, since a browser's floats are coarse far away."""

    axes: Floats  # its x, y and z in the world, as rows
    origin: Floats

    @classmethod
    def of(cls, up: Floats, near: Floats) -> "Level":
        x = np.eye(3)[int(abs(up[0]) > 0.9)]
        x = x - (x @ up) * up
        x /= np.linalg.norm(x)
        return cls(np.array([x, np.cross(up, x), up]), np.round(near / 100) * 100)

    @property
    def up(self) -> Floats:
        return np.asarray(self.axes[2])

    def from_world(self, points: NDArray[Any]) -> Floats:
        return np.asarray((points - self.origin) @ self.axes.T)

    def to_world(self, points: Any) -> Floats:
        return np.asarray(np.asarray(points) @ self.axes + self.origin)

    def place(self, pose: Floats) -> Floats:
        """A pose of the world, in this frame."""
        placed = np.eye(4)
        placed[:3, :3], placed[:3, 3] = self.axes @ pose[:3, :3], self.from_world(pose[:3, 3])
        return placed


def find_up(facets: Facets, vehicle: Floats | None) -> Floats:
    """It is z unless the vehicle or the surfaces say otherwise, as in a map that is in its first camera's frame."""
    total = facets.areas.sum()
    if vehicle is None or np.array_equal(vehicle[:3, :3], np.eye(3)):  # nothing says how it stood
        is_optical = facets.area_facing(_Z) < _MIN_FLOOR_SHARE * total and _floor_near(facets, _OPTICAL_UP) is not None
        guess = _OPTICAL_UP if is_optical else _Z
    else:
        guess = vehicle[:3, 2] / np.linalg.norm(vehicle[:3, 2])
    if guess[2] > 0.5 or facets.area_facing(_Z) > total / 2:
        return _Z
    floor = _floor_near(facets, guess)
    return guess if floor is None else floor


def _floor_near(facets: Facets, direction: Floats) -> Floats | None:
    """The direction that most surfaces face, near this one. None if few do."""
    for cone_deg in _CONES_DEG:
        near = facets.normals @ direction > np.cos(np.radians(cone_deg))
        if not facets.areas[near].sum() > _MIN_FLOOR_SHARE * facets.areas.sum():
            return None
        direction = facets.areas[near] @ facets.normals[near]
        direction = direction / np.linalg.norm(direction)
    return direction


def find_ceiling(facets: Facets, level: Level, above: float, voxel_size: float) -> float | None:
    """The height of the lowest large surface that faces down, over `above`. None under open sky."""
    heights = level.from_world(facets.centres)[:, 2]
    overhead = (facets.normals @ level.up < -_LEVEL) & (heights > above + _MIN_HEADROOM_M)
    layers, groups = np.unique(np.floor(heights[overhead] / (2 * voxel_size)), return_inverse=True)
    areas = np.bincount(groups, facets.areas[overhead], len(layers))
    large = np.flatnonzero(areas >= max(_MIN_CEILING_M2, _MIN_CEILING_SHARE * facets.area_facing(level.up)))
    return float(heights[overhead][groups == large[0]].mean()) if len(large) else None
