"""Tells registered scans, which an odometry has moved into the world's frame, from a map that it accumulates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ...poses import Floats
from ..formats.clouds import Cloud
from ..source import Capture, Posed

_MIN_TRAVEL_M = 0.01  # a simulated sensor that stands still repeats its points too
_MAX_REPEATED_SHARE = 0.5
_POINTS_COMPARED = 4096


def refuse_map(topic: str, world: str, posed: Posed, read: Callable[[Sequence[int]], Iterator[Capture]]) -> None:
    """Raises unless each cloud is one scan. Rays to a map's points would carve through all that stands between."""
    numbers, middle = posed.numbers, len(posed.numbers) // 2
    if len(numbers) < 2:
        cause = "one cloud alone may be a whole map"
    elif any(
        _repeats(pair, posed, read) for pair in ((numbers[middle - 1], numbers[middle]), (numbers[0], numbers[-1]))
    ):
        cause = "they repeat their points as the vehicle moves, like a map"
    else:
        return
    advice = "pick a --topic of single scans"
    raise ShiftError(f"the clouds of {topic} are in the world's frame {world}, and {cause}: {advice}", "missing_poses")


def _repeats(pair: tuple[int, int], posed: Posed, read: Callable[[Sequence[int]], Iterator[Capture]]) -> bool:
    if has_travelled(posed.pose(pair[0]), posed.pose(pair[1])):
        with suppress(ShiftError):  # the stream reports a damaged cloud
            first, second = (cloud for cloud in read(pair) if isinstance(cloud, Cloud))
            return repeats_points(first, second)
    return False


def has_travelled(start: Floats, end: Floats) -> bool:
    """Whether two poses are far enough apart that their scans cannot have the same points."""
    return bool(np.linalg.norm(start[:3, 3] - end[:3, 3]) > _MIN_TRAVEL_M)


def repeats_points(first: Cloud, second: Cloud) -> bool:
    """Whether most of the first cloud's points are in the second too. It compares a share, chosen by their values."""
    divisor = len(first.points) // _POINTS_COMPARED + 1
    old, new = (_share_of(cloud, divisor) for cloud in (first, second))
    return len(np.intersect1d(old, new)) > _MAX_REPEATED_SHARE * len(old)


def _share_of(cloud: Cloud, divisor: int) -> NDArray[Any]:
    x, y, z = np.ascontiguousarray(cloud.points).view(np.uint32).T
    is_chosen = ((x * np.uint32(2654435761) + y) * np.uint32(2246822519) + z >> 11) % divisor == 0
    return np.ascontiguousarray(cloud.points[is_chosen & cloud.returns()]).view("V12").ravel()
