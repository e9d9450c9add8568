"""What the node has to tell its user. Each fault is logged once, and stays in the diagnostics while it lasts."""

import re
import threading
import time
from collections.abc import Hashable
from typing import Any

from .._util.text import printable

_QUIET_S = 60.0  # a fault that comes back sooner is not logged again
_PERSISTS_S = 1.0
_MAX_KEPT = 256
_SWITCHES = {"--invert-poses": "invert_poses", "--depth-is-range": "depth_is_range", "--no-deskew": "no_deskew"}
_VALUE = r"-?[\d.]*\d(?:e-?\d+)?|[A-Z][A-Z_,]+|body|optical|frd|opengl"
_FLAG = re.compile(rf"--(depth-scale|intrinsics|lidar|sensor-offset|pose-axes|time-offset)(?: ({_VALUE}))?")


def as_parameters(text: str, sensor: str) -> str:
    """Rewrites advice about the flags of `map` to name this sensor's ROS parameters."""

    def parameter(found: re.Match[str]) -> str:
        name = f"{sensor}.{found[1].replace('-', '_')}"
        return f"-p {name}:={found[2]}" if found[2] else name

    for flag, name in _SWITCHES.items():
        text = text.replace(flag, f"-p {sensor}.{name}:=true")
    return _FLAG.sub(parameter, text)


class Notices:
    """Thread-safe. A key stands for one fault of one part, whatever figures its text has."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._lock = threading.Lock()
        self._active: dict[Hashable, str] = {}
        self._suspected: dict[Hashable, tuple[float, str]] = {}
        self._last_seen: dict[Hashable, float] = {}

    def note(self, text: str) -> None:
        """Logs something that is no fault."""
        if self._is_news(text):
            self._logger.info(printable(text))

    def warn(self, key: Hashable, text: str, lasts: bool = True) -> None:
        """Logs a fault. If it `lasts`, it is active until `clear`."""
        if key not in self._active and self._is_news(key):
            self._logger.warning(printable(text))
        if lasts:
            with self._lock:
                self._active[key] = printable(text)

    def suspect(self, key: Hashable, text: str) -> None:
        """Warns in a second, unless it is cleared first. Much is missing for a moment while a ROS system starts."""
        with self._lock:
            self._suspected[key] = self._suspected.get(key, (time.monotonic(),))[0], text

    def confirm_suspicions(self) -> None:
        for key, (since, text) in list(self._suspected.items()):
            if time.monotonic() > since + _PERSISTS_S:
                self.warn(key, text)

    def clear(self, key: Hashable) -> None:
        with self._lock:
            self._suspected.pop(key, None)
            if self._active.pop(key, None) is not None:
                self._last_seen[key] = time.monotonic()

    def set(self, key: Hashable, text: str | None) -> None:
        """Warns, or clears if there is no text."""
        self.warn(key, text) if text else self.clear(key)

    def active(self) -> list[str]:
        with self._lock:
            return list(self._active.values())

    def _is_news(self, key: Hashable) -> bool:
        with self._lock:
            last, self._last_seen[key] = self._last_seen.pop(key, None), time.monotonic()
            if len(self._last_seen) > _MAX_KEPT:
                del self._last_seen[next(iter(self._last_seen))]
            return last is None or time.monotonic() - last > _QUIET_S
