"""Scans in .bin files, which have no header: rows of 32-bit floats that begin with x, y and z."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.files import open_to_read
from ...errors import ShiftError
from ..ros.messages import CLOUD, Decoder, as_cloud
from ..source import Remarks
from .clouds import Cloud, check_claim, read_whole

_DEFAULT_FLOATS = 4  # KITTI's x, y, z and intensity
_OTHER_FLOATS = (3, 5, 6, 7)
_MIN_VALUES = 2048
_SAMPLE_BYTES = 1 << 23  # enough to guess the row length from
_CDR_START = b"\0\1\0\0"


def bin_reader(first: Path, remarks: Remarks) -> Callable[[Path], Cloud]:
    """Detects the format of a recording's first .bin file, and returns a reader for such files."""
    sample, size = _start_and_size(first, _SAMPLE_BYTES)
    if sample.startswith(_CDR_START) and (message := _message_in(first)):
        check_claim(message.height * message.width, message.point_step, first)
        with suppress(ShiftError):
            as_cloud(message, first)
            remarks.notes.append(f"{first.name} is a ROS 2 PointCloud2 message")
            return _read_message
    floats = _floats_per_point(sample, size)
    if floats != _DEFAULT_FLOATS:
        remarks.notes.append(
            f"the values in {first.name} repeat their pattern every {floats}, so a point has that many"
        )
    return partial(read_bin, floats=floats)


def read_bin(path: Path, floats: int = _DEFAULT_FLOATS) -> Cloud:
    """Reads a .bin scan with `floats` 32-bit floats per point, of which the first three are x, y and z."""
    _, size = _start_and_size(path, 0)
    check_claim(size // (4 * floats), 4 * floats, path)
    data = read_whole(path)
    if len(data) % (4 * floats):
        raise ShiftError(f"{path} is cut short, or does not hold points of {floats} 32-bit floats", "bad_file")
    return Cloud(np.frombuffer(data, dtype="<f4").reshape(-1, floats)[:, :3])


def _start_and_size(path: Path, length: int) -> tuple[bytes, int]:
    with open_to_read(path) as file:
        return file.read(length), os.fstat(file.fileno()).st_size


def _decode(path: Path) -> Any:
    return Decoder(ros1=False).decode(read_whole(path), CLOUD, path)


def _message_in(path: Path) -> Any:
    with suppress(ShiftError):
        return _decode(path)
    return None


def _read_message(path: Path) -> Cloud:
    return as_cloud(_decode(path), path)


def _floats_per_point(sample: bytes, size: int) -> int:
    """Guesses the row length. With the right one, the columns differ most in their mean magnitude."""
    values = np.frombuffer(sample, "<f4", len(sample) // 4)
    if len(values) < _MIN_VALUES:
        return _DEFAULT_FLOATS
    magnitudes = np.log1p(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).astype(np.float64))

    def contrast(floats: int) -> float:
        return float(magnitudes[: len(magnitudes) // floats * floats].reshape(-1, floats).mean(axis=0).var())

    others = {floats: contrast(floats) for floats in _OTHER_FLOATS if size % (4 * floats) == 0}
    best = max(others.values(), default=0.0)
    if best <= max(2 * contrast(_DEFAULT_FLOATS), 0.01 * magnitudes.var()):
        return _DEFAULT_FLOATS
    return next(floats for floats, value in others.items() if value > 0.95 * best)
