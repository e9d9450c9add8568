"""--start, --stop and --stride, which pick a part of a recording."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ShiftError
from ...recordings.source import Source
from .reference import above_zero


class _Place(NamedTuple):
    value: float
    in_seconds: bool


def add_excerpt_flags(parser: ArgumentParser) -> None:
    """Adds --start, --stop and --stride."""
    group = parser.add_argument_group("a part of the recording, by frames from 0, or by seconds as in 12.5s")
    group.add_argument("--start", type=_place, metavar="N|SECONDSs", help="the first frame; default: 0")
    group.add_argument("--stop", type=_place, metavar="N|SECONDSs", help="the frame after the last; default: the end")
    group.add_argument("--stride", type=above_zero(int), default=1, metavar="N", help="take every Nth frame")


def chosen_frames(arguments: Namespace, source: Source, first_stamp: float) -> range:
    """The numbers of the frames that the flags pick. Seconds count from `first_stamp`."""
    start, stop = _number(arguments.start, source, first_stamp, 0), _number(arguments.stop, source, first_stamp, None)
    if start >= stop:
        raise ShiftError(f"--start and --stop leave none of the {source.count} frames, which count from 0")
    return range(start, stop, arguments.stride)


def _number(place: _Place | None, source: Source, first_stamp: float, default: int | None) -> int:
    if place is None:
        return source.count if default is None else default
    if not place.in_seconds:
        return min(int(place.value), source.count)
    if source.stamps is None:
        raise ShiftError("the frames have no stamps, so give --start and --stop as numbers of frames")
    reached = np.flatnonzero(source.stamps - first_stamp >= place.value - 1e-6)
    return int(reached[0]) if len(reached) else source.count


def _place(text: str) -> _Place:
    with suppress(ValueError):
        place = _Place(float(text[:-1]), True) if text.endswith("s") else _Place(int(text), False)
        if 0 <= place.value < math.inf:
            return place
    raise ArgumentTypeError(f"{text!r} is not a frame's number from 0, or seconds as in 12.5s")
