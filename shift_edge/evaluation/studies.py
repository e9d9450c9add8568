"""The paper's studies: which settings each compares, and the ratios that it reports."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..config import Config, Kind

if TYPE_CHECKING:  # they need SciPy, which the names of the studies do not
    from .references import Reference
    from .trials import Excerpt

STUDIES = ("sweep", "ablation", "sensitivity", "frames")
VOXEL_SIZES: dict[Kind, tuple[float, ...]] = {"camera": (0.05, 0.1, 0.15, 0.2, 0.25), "lidar": (0.25, 0.3, 0.35, 0.4)}
SENSITIVITY = {"skip_tolerance": (0.0, 0.01, 0.03), "cell_size": (8, 12, 16), "freeze_weight": (5.0, 8.0)}

Row = dict[str, Any]


class Case(NamedTuple):
    """One row of a study: its labels, its settings, and the baseline settings for its ratios."""

    names: Row
    config: Config
    baseline: Config


def plan(studies: Iterable[str], paper: Config, flight: Config, voxel_sizes: Sequence[float]) -> dict[str, list[Case]]:
    """Lists the cases of each study. Invalid settings raise a ShiftError here, before any mapping.

    `paper` is the method as published, and `flight` is the configuration to compare with it.
    """
    planners: dict[str, Callable[[], list[Case]]] = {
        "sweep": lambda: [case for size in voxel_sizes for case in _methods(paper, flight, size)],
        "ablation": lambda: _ablation(paper),
        "sensitivity": lambda: _sensitivity(paper),
        "frames": lambda: _methods(paper, flight, paper["map.voxel_size"]),
    }
    return {study: planners[study]() for study in studies}


def _voxfield(paper: Config) -> Config:
    return paper.replace({"method.classify": False, "method.bundle": False})


def _methods(paper: Config, flight: Config, voxel_size: float) -> list[Case]:
    paper, flight = (config.replace({"map.voxel_size": voxel_size}) for config in (paper, flight))
    voxfield = _voxfield(paper)
    projective = voxfield.replace({"method.projective": True})
    methods = {"projective": projective, "voxfield": voxfield, "shift": paper, "flight": flight}
    return [Case({"method": name}, config, voxfield) for name, config in methods.items()]


def _ablation(paper: Config) -> list[Case]:
    steps = {
        "baseline": _voxfield(paper),
        "with classifier": paper.replace({"method.bundle": False}),
        "with super-rays": paper,
        "without skipping": paper.replace({"method.skip_tolerance": 0.0}),
    }
    return [Case({"step": name}, config, steps["baseline"]) for name, config in steps.items()]


def _sensitivity(paper: Config) -> list[Case]:
    return [
        Case({"setting": name, "value": value, "default": value == default}, paper.replace({key: value}), paper)
        for name, values in SENSITIVITY.items()
        for key, default in [(f"method.{name}", paper[f"method.{name}"])]
        for value in sorted({*values, default})
    ]


def count_trials(cases: Mapping[str, Sequence[Case]]) -> int:
    """The number of distinct configurations among the cases."""
    return len(_distinct(cases))


def conduct(
    cases: Mapping[str, Sequence[Case]], frames: "Excerpt", reference: "Reference | None", turns: Iterable[int]
) -> dict[str, list[Row]]:
    """Runs the cases, and returns the result rows of each study.

    `turns` counts from 0 to `count_trials` times the repeats, and may be a progress bar. The trials are interleaved,
    so that a period of high load does not affect all repeats of one trial.
    """
    from .trials import Trial

    trials = {key: Trial(config) for key, config in _distinct(cases).items()}
    in_order = list(trials.values())
    for turn in turns:
        in_order[turn % len(in_order)].repeat(frames, reference)
    figures = {key: trial.figures() for key, trial in trials.items()}
    return {
        study: [_row(study, case.names, figures[_key(case.config)], figures[_key(case.baseline)]) for case in rows]
        for study, rows in cases.items()
    }


def _key(config: Config) -> frozenset[tuple[str, Any]]:
    """A hashable key that is equal for configurations with equal values."""
    return frozenset(config.as_dict().items())


def _distinct(cases: Mapping[str, Sequence[Case]]) -> dict[frozenset[tuple[str, Any]], Config]:
    return {_key(case.config): case.config for rows in cases.values() for case in rows}


def _row(study: str, names: Row, figures: Row, baseline: Row) -> Row:
    row = names | figures
    row["speedup"] = {part: _ratio(baseline["ms"][part], row["ms"][part]) for part in ("tsdf", "total")}
    if study != "frames":
        del row["frame_ms"]
        return row
    counts, baseline_counts = row["per_frame"], baseline["per_frame"]
    row["compression"] = {
        "returns_to_rays": _ratio(counts["returns"], counts["rays"]),
        "rays_cast": _ratio(baseline_counts["merged_rays"], counts["merged_rays"]),
        "voxel_updates": _ratio(baseline_counts["voxels_updated"], counts["voxels_updated"]),
    }
    row["spread_ms"] = {
        part: {"mean": ms.mean(), "std": ms.std(), "min": ms.min(), "p99": np.percentile(ms, 99), "max": ms.max()}
        for part, ms in row["frame_ms"].items()
    }
    return row


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
