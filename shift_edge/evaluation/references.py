"""The ground truth that a map is compared with: a cloud, a mesh, or a simulated scene."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..errors import ShiftError
from ..poses import Floats
from .accumulation import accumulate
from .flights import Flight
from .triangles import distance_to_triangles, sample_triangles

_POINTS_PER_BATCH = 1 << 18


def search_tree(points: Floats) -> KDTree:
    """Builds a k-d tree over N x 3 surface points."""
    # For queries far from the surface, these options are several times faster than the defaults.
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
        for start in range(0, len(points), _POINTS_PER_BATCH):
            batch = points[start : start + _POINTS_PER_BATCH]
            found, nearest = map(np.asarray, self._tree.query(batch, distance_upper_bound=limit, workers=-1))
            within = np.flatnonzero(np.isfinite(found))
            distances[start + within] = self._refine(batch[within], nearest[within], found[within])
        return distances

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        """Subclasses that know the exact surface replace the distances to its samples by exact ones."""
        return distances


class MeshReference(Reference):
    """The true surface, as triangles (N x 3 corners x 3). It is searched through samples about `spacing` apart."""

    def __init__(self, corners: Floats, spacing: float) -> None:
        points, self._triangle_of = sample_triangles(corners, spacing)
        self._corners = corners
        super().__init__(points)

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        return distance_to_triangles(points, self._corners[self._triangle_of[nearest]])


class SceneReference(Reference):
    """The true surface of a simulated scene, limited to the parts that a flight sees."""

    def __init__(self, flight: Flight, ranges: tuple[float, float], spacing: float) -> None:
        super().__init__(accumulate(replace(flight, noise=0.0), ranges, spacing))
        self._scene, self._spacing = flight.scene, spacing

    def _refine(self, points: Floats, nearest: NDArray[np.intp], distances: Floats) -> Floats:
        exact = np.abs(self._scene.distance(points))
        nearest_point_was_seen = distances**2 - exact**2 < (2 * self._spacing) ** 2
        return np.where(nearest_point_was_seen, exact, distances)
