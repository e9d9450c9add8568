"""What a map is held against: a cloud, a mesh, or a simulated scene."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..errors import ShiftError
from ..poses import Floats
from .accumulation import accumulate
from .flights import Flight
from .triangles import distance_to_triangles, sample_triangles

_POINTS_AT_ONCE = 1 << 18


def search_tree(points: Floats) -> KDTree:
    # Points on surfaces are searched from afar, where these options are several times quicker than the defaults.
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


class Reference:
    """The true surface, as a cloud."""

    def __init__(self, points: Floats) -> None:
        if not len(points):
            raise ShiftError("the reference has no points", "bad_reference")
        self.points = points
        self._tree = search_tree(points)

    def distance(self, points: Floats, limit: float = np.inf) -> Floats:
        """The unsigned distance from N x 3 points to the surface, clamped to `limit`."""
        distances = np.full(len(points), limit)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            some = points[start : start + _POINTS_AT_ONCE]
            found, nearest = map(np.asarray, self._tree.query(some, distance_upper_bound=limit, workers=-1))
            within = np.flatnonzero(np.isfinite(found))
            distances[start + within] = self._refine(some[within], nearest[within], found[within])
        return distances

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        """A surface that is known between its samples takes their spacing out of the distances to them."""
        return distances


class MeshReference(Reference):
    """Triangles, as N x 3 corners x 3. They are searched through samples that lie about `spacing` apart."""

    def __init__(self, corners: Floats, spacing: float) -> None:
        points, self._triangle_of = sample_triangles(corners, spacing)
        self._corners = corners
        super().__init__(points)

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        return distance_to_triangles(points, self._corners[self._triangle_of[nearest]])


class SceneReference(Reference):
    """What a flight sees of its scene, without noise. As in a map, a surface that is never seen does not count."""

    def __init__(self, flight: Flight, ranges: tuple[float, float], spacing: float) -> None:
        super().__init__(accumulate(replace(flight, noise=0.0), ranges, spacing))
        self._scene, self._spacing = flight.scene, spacing

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        exact = np.abs(self._scene.distance(points))
        foot_was_seen = distances**2 - exact**2 < (2 * self._spacing) ** 2
        return np.where(foot_was_seen, exact, distances)
