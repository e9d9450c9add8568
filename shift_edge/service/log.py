"""What the service tells its operator and systemd: log lines, standing warnings and notifications."""

import os
import socket
import time
from contextlib import suppress

ERROR, WARNING, INFO = 3, 4, 6  # syslog's priorities
_REPEAT_S, _REMIND_S = 10.0, 300.0
_STANDS_S = 5.0
_LONGEST_LINE = 600


def log(text: str, priority: int = INFO) -> None:
    """One line on standard error, whatever the text holds. The journal adds the time itself."""
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text[:_LONGEST_LINE])
    label = {ERROR: "error: ", WARNING: "warning: "}.get(priority, "")
    start = f"<{priority}>" if _logs_to_journal() else f"{time.strftime('%H:%M:%S')} {label}"
    with suppress(OSError, ValueError):  # nobody is listening, which is no reason to stop
        os.write(2, f"{start}{line}\n".encode())


def _logs_to_journal() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class Warnings:
    """Each topic is logged at most once in ten seconds, and stands in `status` for five after its last cause.

    Topics come from the code, never from a client, so there are few.
    """

    def __init__(self) -> None:
        self._latest: dict[str, tuple[float, str]] = {}
        self._logged: dict[str, float] = {}
        self._unlogged: dict[str, int] = {}

    def warn(self, topic: str, text: str, repeat_s: float = _REPEAT_S) -> None:
        self._latest[topic] = time.monotonic(), text[:_LONGEST_LINE]
        self.note(topic, text, WARNING, repeat_s)

    def note(self, topic: str, text: str, priority: int = INFO, repeat_s: float = 1.0) -> None:
        """Only logs, for what a client can cause as often as it likes."""
        now = time.monotonic()
        if topic in self._logged and now - self._logged[topic] < repeat_s:
            self._unlogged[topic] = self._unlogged.get(topic, 0) + 1
            return
        self._logged[topic], more = now, self._unlogged.pop(topic, 0)
        log(f"{text} (and {more} more like it)" if more and repeat_s <= _REPEAT_S else text, priority)

    def persist(self, topic: str, text: str) -> None:
        """For a condition that is checked again and again: logged once in five minutes."""
        self.warn(topic, text, _REMIND_S)

    def clear(self, topic: str) -> None:
        """The condition has ended. Should it come back, that is soon worth a line."""
        if self._latest.pop(topic, None):
            self._logged[topic] = min(self._logged[topic], time.monotonic() - _REMIND_S + _REPEAT_S)

    def standing(self) -> list[str]:
        now = time.monotonic()
        return [text for since, text in self._latest.values() if now - since < _STANDS_S]


class Notifier:
    """sd_notify. It never blocks, and does nothing outside systemd."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        if self._address.startswith("@"):
            self._address = "\0" + self._address[1:]
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self.feed_interval_s = min(1.0, int(microseconds) / 4e6) if microseconds.isdecimal() else 1.0

    def send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(lines).encode(errors="replace"), socket.MSG_DONTWAIT, self._address)
