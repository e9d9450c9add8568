"""A picture for each study."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .._util.files import PathLike
from .._util.text import printable
from ..export import figures
from ..export.labels import COLORS as LABEL_COLORS
from .studies import SENSITIVITY, Row

# The colours stay distinct with red-green colour blindness.
_METHODS = {"projective": "#999999", "voxfield": "#d55e00", "shift": "#0072b2", "flight": "#009e73"}
_MARKERS = dict(zip(_METHODS, "^sod", strict=True))
_PARTS = {"front_end": ("front end", "#e69f00"), "tsdf": ("TSDF", "#0072b2"), "esdf": ("ESDF", "#999999")}
_COSTS: dict[str, Callable[[Row], float]] = {
    "Front end, ms per frame": lambda row: row["ms"]["front_end"],
    "TSDF, ms per frame": lambda row: row["ms"]["tsdf"],
    "ESDF, ms per update": lambda row: row["esdf_refresh_ms"],
    "Total, ms per frame": lambda row: row["ms"]["total"],
    "Map, MiB": lambda row: row["map_mb"],
    "Minimum budget, MiB": lambda row: row["budget_mb"],
}
_ACCURACY = {
    "tsdf_rmse_cm": "TSDF RMSE, cm",
    "mesh_to_gt_cm": "Mesh to ground truth, cm",
    "chamfer_l1_cm": "Chamfer-L1, cm",
    "coverage_pct": "Coverage, %",
    "esdf_rmse_cm": "ESDF RMSE, cm",
    "overstated_pct": "Overstated clearance, %",
}


def draw(study: str, rows: Sequence[Row], path: PathLike, title: str) -> None:
    """Plots the rows of a study to a PNG file. `study` is one of studies.STUDIES."""
    figure = {"sweep": _sweep, "ablation": _ablation, "sensitivity": _sensitivity, "frames": _frames}[study](rows)
    figure.suptitle(printable(title), parse_math=False)
    figures.save(figure, path)


def _panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    figure = figures.new_figure(4.0 * columns, height * rows + 0.7)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(rows * columns)]


def _sweep(rows: Sequence[Row]) -> Figure:
    figure, panels = _panels(4, 3, height=2.7)
    for axes, name in zip(panels, [*_COSTS, *_ACCURACY], strict=True):
        for method, color in _METHODS.items():
            own = [row for row in rows if row["method"] == method]
            sizes = [100 * row["voxel_size"] for row in own]
            values = [_COSTS[name](row) if name in _COSTS else row[name] for row in own]
            axes.plot(sizes, values, color=color, marker=_MARKERS[method], fillstyle="none")
        axes.set(title=_ACCURACY.get(name, name), xlabel="voxel, cm", xticks=sizes)
        axes.grid(alpha=0.3)
        low, high = axes.dataLim.intervaly
        if name in _COSTS and high > 8 * low > 0:
            axes.set_yscale("log")
            axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        elif name != "coverage_pct":
            axes.set_ylim(0, 1.08 * high if high > 0 else 1)
    figures.add_legend(figure, _METHODS)
    return figure


def _ablation(rows: Sequence[Row]) -> Figure:
    figure, (times, *errors) = _panels(1, 3)
    steps = [row["step"] for row in rows]
    _stack(times, steps, [(*look, [row["ms"][part] for row in rows]) for part, look in _PARTS.items()])
    times.set_title("Time, ms per frame")
    for axes, key in zip(errors, _ACCURACY, strict=False):
        axes.bar_label(axes.barh(steps, [row[key] for row in rows], color="#56b4e9"), fmt="%.2f", label_type="center")
        axes.set(title=_ACCURACY[key], yticks=[])
        axes.invert_yaxis()
    figures.add_legend(figure, dict(_PARTS.values()))
    return figure


def _sensitivity(rows: Sequence[Row]) -> Figure:
    figure, panels = _panels(1, len(SENSITIVITY))
    colors = {"TSDF time": "#d55e00", "total time": "#999999", "TSDF RMSE": "#0072b2"}
    for axes, setting in zip(panels, SENSITIVITY, strict=True):
        own = [row for row in rows if row["setting"] == setting]
        values = np.array([(row["ms"]["tsdf"], row["ms"]["total"], row["tsdf_rmse_cm"]) for row in own])
        with np.errstate(all="ignore"):
            percents = 100 * values / values[[row["default"] for row in own]]
        for line, color in zip(percents.T, colors.values(), strict=True):
            axes.plot([f"{row['value']:g}" for row in own], line, color=color, marker="o")
        axes.set(xlabel=f"method.{setting}", ylabel="% of the default's")
        axes.grid(alpha=0.3)
    limits = [limit for axes in panels for limit in axes.get_ylim()]
    for axes in panels:
        axes.set_ylim(min(90, *limits), max(110, *limits))
    figures.add_legend(figure, colors)
    return figure


def _frames(rows: Sequence[Row]) -> Figure:
    figure, (labels, rays, updates, tsdf, total, course) = _panels(2, 3)
    methods, colors = [row["method"] for row in rows], [_METHODS[row["method"]] for row in rows]
    classified = [row for row in rows if np.isfinite(row["labels"]["flat"])]
    shares = [
        (name, LABEL_COLORS[name], [100 * row["labels"][name] for row in classified]) for name in rows[0]["labels"]
    ]
    _stack(labels, [row["method"] for row in classified], shares)
    labels.set(title="Labels, %", ylim=(2.1, -0.6))
    labels.legend(ncols=3, loc="lower center", frameon=False)
    for axes, key, title in ((rays, "merged_rays", "Rays cast"), (updates, "voxels_updated", "Voxel updates")):
        axes.bar_label(axes.bar(methods, [row["per_frame"][key] for row in rows], color=colors), fmt="{:,.0f}")
        axes.set(title=f"{title} per frame", ymargin=0.1, yticks=[])
    for axes, part, title in ((tsdf, "tsdf", "TSDF"), (total, "total", "Total")):
        axes.boxplot([row["frame_ms"][part] for row in rows], whis=(0, 100), medianprops={"color": "black"})
        axes.set(title=f"{title}, ms: quartiles and extremes", xticklabels=methods, ylim=(0, None))
    for row, color in zip(rows, colors, strict=True):
        course.plot(row["frame_ms"]["tsdf"], color=color)
    course.set(title="TSDF, ms", xlabel="frame", ylim=(0, None))
    course.locator_params(axis="x", integer=True)
    figures.add_legend(figure, _METHODS)
    return figure


def _stack(axes: Axes, names: Sequence[str], layers: Sequence[tuple[str, str, Sequence[float]]]) -> None:
    """Draws stacked horizontal bars, from the top down. A layer is a label, a colour, and a length per name."""
    left = np.zeros(len(names))
    for label, color, lengths in layers:
        axes.barh(names, lengths, left=left, color=color, label=label)
        left = left + lengths
    axes.invert_yaxis()
