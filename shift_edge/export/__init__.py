"""Writes a map in other programs' formats, with one module per format. Each file is written atomically."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from .._util.files import PathLike, checked_path
from ..errors import ShiftError

__all__ = ["SUFFIXES", "writer_for"]

Writer = Callable[..., dict[str, Any]]  # takes a Mapper, a path, and the format's own options

# Each module has a write(), and is imported on use, so that a format needs only its own libraries.
_MODULES = {suffix: suffix for suffix in (".ply", ".npz", ".png", ".voxblox", ".pcd")}
_MODULES |= {".yaml": ".nav2", ".pgm": ".nav2"}
SUFFIXES = tuple(_MODULES)


def writer_for(path: PathLike) -> Writer:
    """Returns the function `write(mapper, path, **options)` for a file's suffix.

    That function returns a dict that describes what it wrote.
    """
    suffix = checked_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ShiftError(f"cannot export to {path}: the name must end in {' or '.join(SUFFIXES)}")
    writer: Writer = import_module(_MODULES[suffix], __name__).write
    return writer
