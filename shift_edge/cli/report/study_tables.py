"""Formats the results of the studies as text tables."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import getitem

from ...evaluation.studies import Row
from .output import columns

Column = tuple[str, str, str, str]  # two lines of heading, a row's key with dots for nesting, and a format

_METHOD: Column = ("", "method", "method", "")
_TIMES: list[Column] = [
    ("front", "ms", "ms.front_end", ".2f"),
    ("TSDF", "ms", "ms.tsdf", ".2f"),
    ("ESDF", "ms", "ms.esdf", ".2f"),
    ("total", "ms", "ms.total", ".2f"),
    ("TSDF", "speedup", "speedup.tsdf", ".2f"),
    ("total", "speedup", "speedup.total", ".2f"),
]
_ERRORS: list[Column] = [("TSDF", "RMSE cm", "tsdf_rmse_cm", ".2f"), ("mesh to", "GT cm", "mesh_to_gt_cm", ".2f")]
_SWEPT: list[Column] = [("voxel", "m", "voxel_size", "g"), _METHOD]
_TABLES: dict[str, dict[str, list[Column]]] = {
    "sweep": {
        "Cost by voxel size; speedups are over voxfield": [
            *_SWEPT,
            *_TIMES,
            ("ESDF ms", "per update", "esdf_refresh_ms", ".2f"),
            ("map", "MiB", "map_mb", ".1f"),
            ("budget", "MiB", "budget_mb", "d"),
        ],
        "Accuracy by voxel size": [
            *_SWEPT,
            *_ERRORS,
            ("Chamfer", "cm", "chamfer_l1_cm", ".2f"),
            ("coverage", "%", "coverage_pct", ".1f"),
            ("ESDF", "RMSE cm", "esdf_rmse_cm", ".2f"),
            ("overstated", "%", "overstated_pct", ".2f"),
            ("free", "m3", "known_free_m3", ",.1f"),
        ],
    },
    "ablation": {"Ablation; speedups are over the baseline": [("", "step", "step", ""), *_TIMES, *_ERRORS]},
    "sensitivity": {
        "Sensitivity; speedups are over the default": [
            ("", "setting", "setting", ""),
            ("", "value", "value", "g"),
            *_TIMES,
            *_ERRORS,
        ]
    },
    "frames": {
        "Labels and rays per frame; `fewer` is the reduction factor over voxfield": [
            _METHOD,
            *(("", label, f"labels.{label}", ".1%") for label in ("flat", "edge", "curved")),
            ("", "returns", "per_frame.returns", ",.0f"),
            ("super-", "rays", "per_frame.super_rays", ",.0f"),
            ("returns", "per ray", "compression.returns_to_rays", ".2f"),
            ("rays", "cast", "per_frame.merged_rays", ",.0f"),
            ("", "fewer", "compression.rays_cast", ".2f"),
            ("voxel", "updates", "per_frame.voxels_updated", ",.0f"),
            ("", "fewer", "compression.voxel_updates", ".2f"),
        ],
        "The spread of frame times, in ms": [
            _METHOD,
            *(
                (name if figure == "mean" else "", figure, f"spread_ms.{part}.{figure}", ".2f")
                for part, name in (("tsdf", "TSDF"), ("total", "total"))
                for figure in ("mean", "std", "min", "p99", "max")
            ),
        ],
    },
}


def study_lines(study: str, rows: Sequence[Row]) -> list[str]:
    """The lines of the tables for one study's rows."""
    lines = []
    for title, table in _TABLES[study].items():
        upper, lower, keys, formats = zip(*table, strict=True)
        cells = [[_cell(row, key, form) for key, form in zip(keys, formats, strict=True)] for row in rows]
        lines += ["", title, *columns([upper, lower, *cells], "".join(">" if form else "<" for form in formats))]
    return lines


def _cell(row: Row, key: str, form: str) -> str:
    value = reduce(getitem, key.split("."), row)
    return "none" if value is None or (isinstance(value, float) and not math.isfinite(value)) else format(value, form)
