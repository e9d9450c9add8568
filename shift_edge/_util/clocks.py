"""Estimates the offset of another device's clock from the arrival times of its timestamps."""

import math
from collections import deque

_WINDOW_S = 5.0  # long enough to include a low-latency sample, and short enough that drift does not matter
_MAX_SAMPLES = 4096


class ArrivalClock:
    """The minimum of (arrival - stamp) over a sliding window.

    A message cannot arrive before it is stamped, so this minimum is the best bound on the clock offset. The window is
    in the device's time, so a pause in the arrivals does not empty it.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_MAX_SAMPLES)  # (stamp, offset), by rising offset

    @property
    def offset(self) -> float:
        """Seconds to add to a stamp. It is too large by the minimum delay, and infinite with no samples."""
        return self._samples[0][1] if self._samples else math.inf

    def note(self, stamp: float, arrival: float) -> None:
        """Adds a sample: a device timestamp and its local arrival time, both in seconds."""
        while self._samples and self._samples[-1][1] >= arrival - stamp:
            self._samples.pop()
        self._samples.append((stamp, arrival - stamp))
        while self._samples[0][0] < stamp - _WINDOW_S:
            self._samples.popleft()
