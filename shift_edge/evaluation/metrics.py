"""The paper's five metrics of a map, and two safety metrics. The manual defines them under `evaluate`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..mapper import Mapper
from ..poses import Floats
from .references import Reference, search_tree

# A TSDF value above this fraction of the truncation is only a lower bound, and is not scored.
_BAND = 0.99
# The ESDF is scored within this distance of the true surface. Voxels clamped at the usual 2 m would dilute the errors.
JUDGED_REACH = 1.9
# Caps the reference-to-mesh distance, or a few outliers would dominate the Chamfer distance. Coverage counts the gaps.
_MAX_GAP_VOXELS = 2


def score(mapper: Mapper, reference: Reference, samples: int | None = None) -> dict[str, float]:
    """Computes the metrics of a map against a reference, and returns them by name.

    A metric is NaN if the map has no data for it. With `samples`, each mean is taken over at most that many points.
    """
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
    true_clearance = reference.distance(arrays["esdf_points"][free], JUDGED_REACH)
    esdf_errors = (arrays["esdf"][free] - true_clearance)[true_clearance < JUDGED_REACH]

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


def _sample(count: int, limit: int | None) -> slice | NDArray[np.intp]:
    """A repeatable random subset of rows. It is sorted, so that the searches use the cache well."""
    if limit is None or count <= limit:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def _mean(values: NDArray[Any]) -> float:
    return float(values.mean()) if len(values) else math.nan
