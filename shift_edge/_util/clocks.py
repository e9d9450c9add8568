"""Another device's clock, judged by when its stamps arrive."""

import math
from collections import deque

_WINDOW_S = 5.0  # long enough to hold a prompt arrival, and short enough that drift does not matter
_MAX_SAMPLES = 4096


class ArrivalClock:
    """Nothing arrives before it is stamped, so the promptest recent arrival is the best bound on the offset.

    The window is in the device's time, so a pause in the arrivals does not empty it.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_MAX_SAMPLES)  # stamps and offsets, the least first

    @property
    def offset(self) -> float:
        """Add it to a stamp. The result is late by the least delay on the way. Infinite before the first arrival."""
        return self._samples[0][1] if self._samples else math.inf

    def note(self, stamp: float, arrival: float) -> None:
        while self._samples and self._samples[-1][1] >= arrival - stamp:
            self._samples.pop()
        self._samples.append((stamp, arrival - stamp))
        while self._samples[0][0] < stamp - _WINDOW_S:
            self._samples.popleft()
