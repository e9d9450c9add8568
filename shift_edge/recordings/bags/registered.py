"""Tells registered scans, which an odometry has moved into the world's frame, from a map that it accumulates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...errors import ShiftError
from ..formats.clouds import Cloud
from ..source import Capture, Posed

_MIN_TRAVEL_M = 0.01  # a simulated sensor that stands still repeats its points too
_MAX_REPEATED_SHARE = 0.5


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
    if np.linalg.norm(posed.pose(pair[0])[:3, 3] - posed.pose(pair[1])[:3, 3]) > _MIN_TRAVEL_M:
        with suppress(ShiftError):  # the stream reports a damaged cloud
            first, second = (
                np.ascontiguousarray(cloud.points[cloud.returns()]).view("V12").ravel()
                for cloud in read(pair)
                if isinstance(cloud, Cloud)
            )
            return len(np.intersect1d(first, second)) > _MAX_REPEATED_SHARE * len(first)
    return False
