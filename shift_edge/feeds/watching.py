"""Keeps a sensor open, and tells the user of its troubles without flooding the log."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Tell = Callable[[str], None]

WAIT_S = 0.2  # Python handles signals only between waits
STALL_S, FIRST_FRAME_S = 2.0, 5.0
_RETRY_S, _WARNING_INTERVAL_S = 1.0, 60.0


def reconnecting(
    read: Callable[[Tell], Iterator[Item]], device: str, losses: tuple[type[Exception], ...], tell: Tell
) -> Iterator[Item]:
    """Yields what `read` yields for ever, and calls it again whenever it raises one of `losses`.

    `read` gets a function to announce the device with. Each change of state is told once.
    """
    last_message = None

    def tell_change(message: str) -> None:
        nonlocal last_message
        if message != last_message:
            tell(last_message := message)

    while True:
        try:
            yield from read(tell_change)
        except losses as error:
            tell_change(f"waiting for {device}: {one_line(error)}")
        time.sleep(_RETRY_S)


def one_line(error: Exception) -> str:
    """An SDK's message, without its line breaks."""
    return " ".join(str(error).split())


class Troubles:
    """Tells of each kind of trouble at once, and then at most once a minute."""

    def __init__(self, tell: Tell) -> None:
        self._tell, self._next = tell, dict[str, float]()

    def report(self, kind: str, message: str) -> None:
        if time.monotonic() > self._next.get(kind, -math.inf):
            self._next[kind] = time.monotonic() + _WARNING_INTERVAL_S
            self._tell(message)
