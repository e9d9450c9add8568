"""A serial device or a UDP socket. Reading and writing never block; opening and closing may."""

import errno
import ipaddress
import os
import select
import socket
import termios
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import serial

from ...errors import ShiftError

BITS_PER_BYTE = 10  # with a start bit and a stop bit

_CHUNK_BYTES = 4096
_MAX_QUEUED_BYTES = 400  # about two obstacle messages: behind a longer queue, the next would be stale
_ADVICE = {
    errno.ENOENT: "it does not exist: check the cable and mavlink.port",
    errno.EACCES: "permission denied: the service's user must be in the device's group, usually dialout",
    errno.EAGAIN: "another program holds it",
    errno.EBUSY: "another program holds it",
}


class Port(ABC):
    """A byte transport. Its methods raise OSError once the device is lost."""

    name: str

    @abstractmethod
    def fileno(self) -> int: ...

    @abstractmethod
    def read(self) -> bytes | None:
        """Returns some received bytes, or None if there are none."""

    @abstractmethod
    def write(self, frame: bytes) -> bool:
        """Sends the whole frame, or sends nothing and returns false."""

    @abstractmethod
    def close(self) -> None: ...

    def answer_last_sender(self) -> None:  # noqa: B027
        """From now on, writes go to where the last read came from."""


class SerialPort(Port):
    def __init__(self, path: str, baud: int) -> None:
        self.name = f"{path} at {baud} baud"
        self._device = serial.Serial(path, baud, timeout=0, exclusive=True)
        self._readable = select.poll()
        self._readable.register(self.fileno(), select.POLLIN)
        self._unsent = b""

    def fileno(self) -> int:
        return self._device.fileno()

    def read(self) -> bytes | None:
        if self._unsent:
            self._flush()
        with suppress(BlockingIOError):
            if self._readable.poll(0):
                if data := os.read(self.fileno(), _CHUNK_BYTES):
                    return data
                raise OSError(errno.ENODEV, "it was unplugged, or another program reads it")
        return None

    def write(self, frame: bytes) -> bool:
        if self._unsent or self._device.out_waiting > _MAX_QUEUED_BYTES:
            return False
        self._unsent = frame
        self._flush()
        if len(self._unsent) < len(frame):
            return True
        self._unsent = b""
        return False

    def close(self) -> None:
        with suppress(OSError, termios.error):
            self._device.reset_output_buffer()  # or the kernel would wait for it to drain
        with suppress(OSError):
            self._device.close()

    def _flush(self) -> None:
        with suppress(BlockingIOError):
            self._unsent = self._unsent[os.write(self.fileno(), self._unsent) :]


class UdpPort(Port):
    """`udpin` binds and `udpout` connects. `udp` binds, or connects if the address is in use or remote."""

    def __init__(self, scheme: str, host: str, port: int) -> None:
        self._socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._peer: Any = None
        self._last_sender: Any = None
        try:
            listens = scheme != "udpout" and self._bind((host, port), must=scheme == "udpin")
            if not listens:
                self._peer = host, port
                self._socket.connect(self._peer)
        except OSError:
            self.close()
            raise
        self.name = f"UDP {'at' if listens else 'to'} {f'[{host}]' if ':' in host else host}:{port}"

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes | None:
        with suppress(BlockingIOError, ConnectionRefusedError):
            data, self._last_sender = self._socket.recvfrom(65536)
            return data
        return None

    def write(self, frame: bytes) -> bool:
        with suppress(BlockingIOError, ConnectionRefusedError):
            return self._peer is not None and self._socket.sendto(frame, self._peer) > 0
        return False

    def close(self) -> None:
        self._socket.close()

    def answer_last_sender(self) -> None:
        self._peer = self._last_sender

    def _bind(self, address: tuple[str, int], must: bool) -> bool:
        try:
            self._socket.bind(address)
        except OSError as error:
            if must or error.errno not in (errno.EADDRINUSE, errno.EADDRNOTAVAIL):
                raise
            return False
        return True


def is_udp(port: str) -> bool:
    return port.lower().startswith(("udp://", "udpin://", "udpout://"))


def opener(port: str, baud: int) -> Callable[[], Port]:
    """Returns a function that opens the port. A malformed `port` raises ShiftError at once."""
    if port.startswith(("/", "./", "../")):
        return lambda: SerialPort(port, baud)
    with suppress(ValueError):
        url = urlsplit(port)
        if is_udp(port) and url.port and not (url.path or url.query or url.username):
            host = {"localhost": "127.0.0.1"}.get(url.hostname or "", url.hostname or "")
            where = url.scheme, str(ipaddress.ip_address(host)), url.port
            return lambda: UdpPort(*where)
    forms = "a device's path, such as /dev/ttyAMA0, or udp://HOST:PORT with a numeric host"
    raise ShiftError(f"bad setting: mavlink.port must be {forms}, not {port!r}", "bad_settings")


def explain(error: Exception) -> str:
    """Why a port did not open, or was lost."""
    number = getattr(error, "errno", None)
    if isinstance(error.__context__, termios.error) and error.__context__.args[0] == errno.ENOTTY:
        return "it is not a serial device"
    if isinstance(error, serial.SerialException) and number:  # its own text repeats the path twice
        return _ADVICE.get(number, os.strerror(number))
    return str(getattr(error, "strerror", None) or error)
