"""Results go to standard output, and progress and logs to standard error.

All text is made printable here, so a command need not mind what a name holds.
"""

import json
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..._util.text import printable, printable_message
from ...errors import ShiftError, ShiftWarning

Item = TypeVar("Item")

_library_warnings: list[str] = []


@dataclass(frozen=True)
class Result:
    """A command's outcome: `data` for --json, and `summary` lines for people."""

    data: Mapping[str, Any]
    summary: Sequence[str]
    warnings: Sequence[str] = ()
    failure: str | None = None  # why the exit code is 1, although there is something to show
    is_table: bool = False  # a program may read the summary, so warnings go to standard error


def show(result: Result, as_json: bool) -> None:
    """Prints a result, as JSON or as its summary."""
    lines = ["Warning: " + warning for warning in result.warnings]
    if as_json or result.is_table:
        for line in lines:
            log(line)
    if as_json:
        print(json.dumps(_plain({**result.data, "warnings": [*_library_warnings, *result.warnings]}), allow_nan=False))
    else:
        print(*map(printable_message, [*result.summary, *(() if result.is_table else lines)]), sep="\n")


@contextmanager
def logging_library_warnings() -> Iterator[None]:
    """Logs each ShiftWarning once, as a plain line, and keeps it for the JSON."""
    show_others = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, ShiftWarning):
            show_others(message, category, *place, **more)
        elif str(message) not in _library_warnings:
            _library_warnings.append(str(message))
            log(f"Warning: {message}")

    _library_warnings.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", ShiftWarning)
        warnings.showwarning = show_warning
        yield


def library_warnings() -> list[str]:
    """What the library has warned of in this command."""
    return list(_library_warnings)


def log(line: str) -> None:
    """Prints a line to standard error."""
    if sys.stderr is not None:
        with suppress(OSError):  # a closed stream must not stop the work
            print(printable_message(line), file=sys.stderr)


@contextmanager
def progress(items: Iterable[Item], total: int, unit: str = "frame") -> Iterator[Iterable[Item]]:
    """Wraps the items in a progress bar, if standard error is a terminal and tqdm is installed."""
    try:
        from tqdm import tqdm
    except ModuleNotFoundError:
        yield items
        return
    with tqdm(items, total=total, unit=unit, leave=False, disable=None if sys.stderr else True) as bar:
        yield bar


def columns(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Formats rows as the aligned lines of a table. `align` has a < or a > per column."""
    rows = [list(map(printable, row)) for row in rows]  # an escape is wider than its character
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip()
        for row in rows
    ]


def vector(values: Iterable[float], decimals: int = 3) -> str:
    """Formats numbers as "(x, y, z)"."""
    return f"({', '.join(f'{value:.{decimals}f}' for value in values)})"


def check_writable(path: Path) -> None:
    """Raises a ShiftError if a file cannot be written. Call it before long work."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise ShiftError(f"cannot write {path}: it is a folder", "cannot_write")
    if path.exists() and not path.is_file():  # a device or a pipe
        return
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ShiftError(f"cannot write {path}: {error.strerror}: {target.parent}", "cannot_write") from error


def check_picture(path: Path) -> None:
    """Raises a ShiftError unless the path is a writable .png file."""
    if path.suffix.lower() != ".png":
        raise ShiftError(f"cannot draw to {path}: the name must end in .png")
    check_writable(path)


def _plain(value: Any) -> Any:
    """Converts a value to JSON's types, with null for NaN and infinities."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
