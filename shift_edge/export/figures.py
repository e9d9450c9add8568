"""Helpers for all pictures. They avoid pyplot, so they need no display."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._util.files import PathLike, atomic_write

UNKNOWN_COLOR = "#d4d4d4"
DOTS_PER_INCH = 100


def new_figure(width: float, height: float) -> Figure:
    """Creates a Matplotlib figure of this size in inches."""
    return Figure(figsize=(width, height), dpi=DOTS_PER_INCH, layout="compressed")


def add_legend(figure: Figure, colors: Mapping[str, str]) -> None:
    """Adds a legend below a figure, from a colour per label."""
    handles = [Patch(facecolor=color, edgecolor="grey", label=label) for label, color in colors.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def save(figure: Figure, path: PathLike) -> None:
    """Writes a figure to a PNG file, atomically."""
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
