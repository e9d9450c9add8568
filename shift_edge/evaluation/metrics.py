"""The paper's five measures of a map, and two of its safety. docs/command-line.md defines them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..mapper import Mapper
from ..poses import Floats
from .references import Reference, search_tree

# A TSDF value this near to the truncation says "at least so far", and is no distance.
_BAND = 0.99
# The field is judged this near to the truth. Beyond its usual limit of 2 m, voxels would only dilute the errors.
JUDGED_REACH = 1.9
# Coverage counts what the mesh lacks. Unbounded, a few far points of the reference would make up the Chamfer distance.
_MAX_GAP_VOXELS = 2


def score(mapper: Mapper, reference: Reference, samples: int | None = None) -> dict[str, float]:
    """A figure is NaN if the map has nothing to take it from. With `samples`, each is a mean over at most so many."""
    arrays = mapper.arrays()
    voxel_size, truncation, vertices = arrays["voxel_size"], arrays["truncation"], arrays["vertices"]

    def chosen(wanted: NDArray[np.bool_]) -> NDArray[np.intp]:
        rows = np.flatnonzero(wanted)
        return rows[_sample(len(rows), samples)]

    band = chosen(np.abs(arrays["tsdf"]) < _BAND * truncation)
    tsdf_errors = np.abs(arrays["tsdf"][band]) - reference.distance(arrays["tsdf_points"][band], truncation)

    to_truth = reference.distance(vertices[_sample(len(vertices), samples)])
    to_mesh = _distance_to_vertices(reference.points[_sample(len(reference.points), samples)], vertices)

    is_free = arrays["esdf"] > 0
    free = chosen(is_free)
    true_room = reference.distance(arrays["esdf_points"][free], JUDGED_REACH)
    esdf_errors = (arrays["esdf"][free] - true_room)[true_room < JUDGED_REACH]

    return {
        "tsdf_rmse_cm": 100 * math.sqrt(_mean(tsdf_errors**2)),
        "mesh_to_gt_cm": 100 * _mean(to_truth),
        "chamfer_l1_cm": 100 * (_mean(to_truth) + _mean(np.minimum(to_mesh, _MAX_GAP_VOXELS * voxel_size))) / 2,
        "coverage_pct": 100 * _mean(to_mesh <= voxel_size),
        "esdf_rmse_cm": 100 * math.sqrt(_mean(esdf_errors**2)),
        "overstated_pct": 100 * _mean(esdf_errors > voxel_size),
        "known_free_m3": np.count_nonzero(is_free) * voxel_size**3,
    }


def _distance_to_vertices(points: Floats, vertices: Floats) -> Floats:
    if not len(vertices):
        return np.full(len(points), np.inf)
    return np.asarray(search_tree(vertices).query(points, workers=-1)[0])


def _sample(count: int, most: int | None) -> slice | NDArray[np.intp]:
    """The same rows each time, in order, which keeps the searches in the cache."""
    if most is None or count <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def _mean(values: NDArray[Any]) -> float:
    return float(values.mean()) if len(values) else math.nan
