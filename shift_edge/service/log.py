"""Output for the operator and for systemd: log lines, active warnings and notifications."""

import atexit
import os
import socket
import threading
import time
from collections import deque
from contextlib import suppress

from .._util.text import printable

ERROR, WARNING, INFO = 3, 4, 6  # syslog's priorities
_REPEAT_S, _REMIND_S = 10.0, 300.0
_ACTIVE_S = 5.0
_MAX_LINE_LENGTH = 600
_MAX_QUEUED_LINES = 64
_FLUSH_S = 1.0


class _LineWriter:
    """Writes to standard error from a thread, since a stopped terminal, a full pipe or a slow disk blocks a write."""

    def __init__(self) -> None:
        self._lines: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self.dropped = self._reported = 0

    def put(self, line: bytes) -> None:
        with self._changed:
            if self._thread.ident is None:
                self._thread.start()
                atexit.register(self.flush)
            if len(self._lines) >= _MAX_QUEUED_LINES:
                self.dropped += 1
                return
            self._lines.append(line)
            self._changed.notify_all()

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, _FLUSH_S)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
            written = _write(self._lines[0])
            with self._changed:
                self._lines.popleft()
                self.dropped += not written
                if written and not self._lines and (lost := self.dropped - self._reported):
                    self._lines.append(_format(f"{lost} log lines were dropped: standard error took none", WARNING))
                    self._reported = self.dropped
                self._changed.notify_all()


_writer = _LineWriter()


def log(text: str, priority: int = INFO) -> None:
    """Writes one line to standard error, with control characters escaped. While that is blocked, a few lines queue."""
    _writer.put(_format(text, priority))


def flush_log() -> None:
    """Waits up to a second for the queued lines to be written."""
    _writer.flush()


def lines_dropped() -> int:
    return _writer.dropped


def _format(text: str, priority: int) -> bytes:
    label = {ERROR: "error: ", WARNING: "warning: "}.get(priority, "")
    start = f"<{priority}>" if _logs_to_journal() else f"{time.strftime('%H:%M:%S')} {label}"  # the journal adds a time
    return f"{start}{printable(text[:_MAX_LINE_LENGTH])}\n".encode()


def _write(data: bytes) -> bool:
    with suppress(OSError):
        while data:
            data = data[os.write(2, data) :]
    return not data


def _logs_to_journal() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class Warnings:
    """Rate-limited warnings. A topic is logged at most every 10 s, and shows in `status` for 5 s.

    Topics come from the code, never from a client, so their number is bounded.
    """

    def __init__(self) -> None:
        self._latest: dict[str, tuple[float, str]] = {}
        self._logged: dict[str, float] = {}
        self._suppressed: dict[str, int] = {}

    def warn(self, topic: str, text: str, repeat_s: float = _REPEAT_S, lasts_s: float = _ACTIVE_S) -> None:
        self._latest[topic] = time.monotonic() + lasts_s, printable(text[:_MAX_LINE_LENGTH])
        self.note(topic, text, WARNING, repeat_s)

    def note(self, topic: str, text: str, priority: int = INFO, repeat_s: float = 1.0) -> None:
        """Logs with a rate limit, without a warning in `status`. For events that a client can repeat freely."""
        now = time.monotonic()
        if topic in self._logged and now - self._logged[topic] < repeat_s:
            self._suppressed[topic] = self._suppressed.get(topic, 0) + 1
            return
        self._logged[topic], suppressed = now, self._suppressed.pop(topic, 0)
        log(f"{text} (and {suppressed} more like it)" if suppressed and repeat_s <= _REPEAT_S else text, priority)

    def persist(self, topic: str, text: str) -> None:
        """Warns of a lasting condition that is checked repeatedly. It is logged once every five minutes."""
        self.warn(topic, text, _REMIND_S)

    def clear(self, topic: str) -> None:
        """Ends a warning. If the condition returns, it is logged again within ten seconds."""
        if self._latest.pop(topic, None):
            self._logged[topic] = min(self._logged[topic], time.monotonic() - _REMIND_S + _REPEAT_S)

    def active(self) -> list[str]:
        now = time.monotonic()
        return [text for until, text in self._latest.values() if now < until]


class Notifier:
    """Sends sd_notify messages. It never blocks, and does nothing outside systemd."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        if self._address.startswith("@"):
            self._address = "\0" + self._address[1:]
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self.feed_interval_s = min(1.0, int(microseconds) / 4e6) if microseconds.isdecimal() else 1.0

    def send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(map(printable, lines)).encode(), socket.MSG_DONTWAIT, self._address)
