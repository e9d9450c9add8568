"""Keeps the port open, receives frames, sends messages, and reports transport faults."""

import math
import time
from collections import deque
from collections.abc import Callable, Container, Iterator

from ...config import Config
from ..log import log
from ..tasks import BackgroundTask
from .codec import Encoder, Frame, Framer, Message
from .ports import BITS_PER_BYTE, Port, explain, is_udp, opener

SILENCE_S = 2.5  # heartbeats come once a second

_REOPEN_S = 0.5
_READ_BUDGET_S = 0.001
_NOISE_WINDOW_S = 3
_MAX_NOISE_FRACTION = 0.02
_MAX_FAILED_WRITES = 10


class Line:
    """The connection. `port` is None while it is closed. `on_close` gets the file descriptor before it closes."""

    def __init__(self, config: Config, wanted: Container[int], on_close: Callable[[int], None]) -> None:
        self.setting: str = config["mavlink.port"]
        self._open, self._on_close = opener(self.setting, config["mavlink.baud"]), on_close
        self.is_serial = not is_udp(self.setting)
        self.bytes_per_second: float = config["mavlink.baud"] / BITS_PER_BYTE if self.is_serial else math.inf
        self.port: Port | None = None
        self.framer, self._encoder = Framer(wanted), Encoder()
        self.times_opened = 0
        self.behind = False  # the last read left bytes unread
        self._opening: BackgroundTask[Port] | None = None
        self._failure = f"{self.setting} is not open yet"
        self.opened = self._next_try = self._last_bytes = self._last_frame = -math.inf
        self._counts: deque[tuple[int, int]] = deque([(0, 0)], maxlen=_NOISE_WINDOW_S)  # received and discarded
        self._failed_writes = 0

    def keep_open(self) -> bool:
        """Returns true if the port has just been opened."""
        if self.port or time.monotonic() < self._next_try:
            return False
        self._opening = self._opening or BackgroundTask(self._open)
        if not self._opening.done:
            return False
        opening, self._opening = self._opening, None
        if opening.error:
            self._fail(f"cannot open {self.setting}: {explain(opening.error)}")
            return False
        self.port, self._failed_writes = opening.result, 0
        self.times_opened += 1
        self.opened = self._last_bytes = self._last_frame = time.monotonic()
        self.framer.restart()
        log(f"listening for an autopilot on {self.port.name}")
        return True

    def read(self) -> Iterator[tuple[Frame, float]]:
        """Yields received frames for about a millisecond, each with a monotonic time at or after its arrival."""
        end = time.monotonic() + _READ_BUDGET_S
        self.behind = False
        while self.port and not self.behind:
            try:
                data = self.port.read()
            except OSError as error:
                self._lose(error)
                return
            if data is None:
                return
            arrival = self._last_bytes = time.monotonic()
            before, frames = self.framer.frames_received, self.framer.feed(data)
            if self.framer.frames_received > before:
                self._last_frame = arrival
            for frame in frames:
                yield frame, arrival
            self.behind = time.monotonic() > end

    def send(self, message: Message, system_id: int, version: int) -> bool:
        """Returns false if the message cannot be sent at once. It is dropped, since every message is repeated."""
        try:
            sent = self.port is not None and self.port.write(self._encoder.pack(message, system_id, version))
        except OSError as error:
            self._lose(error)
            return False
        self._failed_writes = 0 if sent else self._failed_writes + 1
        return sent

    def sample_noise(self) -> None:
        """Samples the byte counters for the noise warning. Call it once per second."""
        self._counts.append((self.framer.bytes_received, self.framer.bytes_discarded))

    def fault(self) -> str | None:
        """Returns the reason why no frames arrive, or None if they do."""
        now = time.monotonic()
        if self.port is None:
            return self._failure
        if now - self._last_bytes > SILENCE_S:
            check = "the wiring, and that the autopilot has MAVLink on that port"
            return f"nothing comes on {self.port.name}: check {check if self.is_serial else 'the other end'}"
        if now - self._last_frame > SILENCE_S:
            check = ": check that mavlink.baud is the autopilot's baud rate" if self.is_serial else ""
            return f"bytes come on {self.port.name}, but no MAVLink{check}"
        return None

    def problems(self) -> Iterator[tuple[str, str]]:
        """Yields (topic, warning) for a line on which frames do arrive."""
        received = self.framer.bytes_received - self._counts[0][0]
        discarded = self.framer.bytes_discarded - self._counts[0][1]
        if discarded > _MAX_NOISE_FRACTION * received:
            advice = "check the wiring and its ground, and that no console or other program uses the port"
            share = min(1, discarded / max(received, 1))
            yield "noise", f"{share:.0%} of the bytes on {self.setting} are noise or cut frames: {advice}"
        if self._failed_writes >= _MAX_FAILED_WRITES:
            yield "output", f"{self.setting} takes no output, so the autopilot gets no obstacles"

    def close(self) -> None:
        if port := self.port:
            self.port, self.behind = None, False
            self._on_close(port.fileno())
            BackgroundTask(port.close)

    def _lose(self, error: OSError) -> None:
        self.close()
        self._fail(f"lost {self.setting}: {explain(error)}")

    def _fail(self, text: str) -> None:
        self._failure, self._next_try = text, time.monotonic() + _REOPEN_S
