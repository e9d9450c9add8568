"""A map in other programs' formats, one writer a format. Each writes its file whole or not at all."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from .._util.files import PathLike, checked_path
from ..errors import ShiftError

__all__ = ["SUFFIXES", "writer_for"]

Writer = Callable[..., dict[str, Any]]  # of a Mapper, a path, and the format's own options

# Each names a module with a write(), imported on use so that one format's libraries burden no other.
SUFFIXES = (".ply", ".npz", ".png", ".voxblox")


def writer_for(path: PathLike) -> Writer:
    """The writer that the file's ending asks for. It returns facts about what it wrote."""
    suffix = checked_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ShiftError(f"cannot export to {path}: the name must end in {' or '.join(SUFFIXES)}")
    writer: Writer = import_module(suffix, __name__).write
    return writer
