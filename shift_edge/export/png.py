"""A picture of a slice of the ESDF."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from .._util.files import PathLike
from ..mapper import Mapper
from . import figures, slices

OBSTACLE_COLOR = "#d7191c"
_MIN_INCHES, _MIN_SHORT_INCHES = 6.0, 2.0


def write(mapper: Mapper, path: PathLike, axis: str | None = None, height: float | None = None) -> dict[str, Any]:
    """Draws the ESDF slice at `height` along `axis` to a PNG file. If they are not given, a useful slice is chosen.

    Returns the axis and height that were drawn, and the counts of known cells and obstacle cells.
    """
    mapper.update_esdf()
    layer = slices.cut(mapper, axis, height)
    known, obstacle = (
        ~np.isnan(layer.distance),
        layer.distance <= slices.OBSTACLE_VOXELS * mapper.config["map.voxel_size"],
    )
    cells = np.array(layer.distance.shape[::-1])
    longest = max(_MIN_INCHES, 1.25 * cells.max() / figures.DOTS_PER_INCH)
    inches = np.maximum(longest * cells / cells.max(), _MIN_SHORT_INCHES)
    figure = figures.new_figure(inches[0] + 2.0, inches[1] + 1.4)

    axes = figure.add_subplot()
    (left, bottom), (right, top) = layer.corner, layer.corner + cells * layer.cell_size
    image = axes.imshow(
        np.where(obstacle, -1.0, layer.distance),
        cmap=colormaps["viridis"].with_extremes(under=OBSTACLE_COLOR, bad=figures.UNKNOWN_COLOR),
        vmin=0,
        vmax=mapper.config["esdf.max_distance"],
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
    )
    axes.set_facecolor(figures.UNKNOWN_COLOR)
    middle = layer.corner + cells * layer.cell_size / 2
    half = 0.52 * inches / longest * cells.max() * layer.cell_size
    axes.set(xlim=(middle[0] - half[0], middle[0] + half[0]), ylim=(middle[1] - half[1], middle[1] + half[1]))
    across, up = (f"{slices.AXES[number]} (m)" for number in layer.other_axes)
    axes.set(xlabel=across, ylabel=up, title=f"The ESDF at {layer.axis} = {layer.height:.10g} m")
    axes.ticklabel_format(style="plain", useOffset=False)
    figure.colorbar(image, label="distance (m)", aspect=4 * inches[1])
    figures.add_legend(figure, {"obstacle": OBSTACLE_COLOR, "unknown": figures.UNKNOWN_COLOR})
    figures.save(figure, path)
    counts = {"known_cells": int(known.sum()), "obstacle_cells": int(obstacle.sum())}
    return {"axis": layer.axis, "height": round(layer.height, 9), **counts}
