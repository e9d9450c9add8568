"""A picture of the last frame's flat, edge and curved pixels."""

import numpy as np
from matplotlib.colors import ListedColormap

from .._util.files import PathLike
from .._util.text import printable
from ..errors import ShiftError
from ..mapper import Mapper
from . import figures

# In the order of Mapper.labels(). The colours stay distinct with red-green colour blindness.
COLORS = {"no return in range": figures.UNKNOWN_COLOR, "flat": "#56b4e9", "edge": "#000000", "curved": "#e69f00"}
_MIN_PIXELS = 640


def write(mapper: Mapper, path: PathLike, title: str = "The last frame") -> dict[str, float]:
    """Draws the labels of the mapper's last frame to a PNG file. Returns each label's share of the labelled pixels."""
    labels = mapper.labels()[0]
    if not labels.size:
        raise ShiftError("there are no labels to draw: fuse a frame first")
    shares: dict[str, float] = mapper.frame_stats()["labels"]
    rows, columns = labels.shape
    width = 1.1 * max(_MIN_PIXELS, columns) / figures.DOTS_PER_INCH  # an edge is one pixel wide, and must show
    height = max(width * min(rows / columns, 2), 1.5)  # a scan's few rows are stretched
    figure = figures.new_figure(width + 0.9, height + 1.3)
    axes = figure.add_subplot(xlabel="column", ylabel="row")
    axes.set_title(printable(title), parse_math=False)
    palette = ListedColormap(list(COLORS.values()))
    axes.imshow(labels.astype(np.float32), cmap=palette, vmin=-0.5, vmax=3.5, interpolation="nearest", aspect="auto")
    named = {f"{name} {shares[name]:.0%}" if name in shares else name: color for name, color in COLORS.items()}
    figures.add_legend(figure, named)
    figures.save(figure, path)
    return shares
