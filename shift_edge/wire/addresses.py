"""Service addresses: parsing them, and choosing the default for a service and for a client."""

import ipaddress
import os
import re
import reprlib
import socket
import stat
from dataclasses import dataclass
from pathlib import Path

from ..errors import ShiftError

ADDRESS_VARIABLE = "SHIFT_EDGE_ADDRESS"
SYSTEM_DIRECTORY = Path("/run/shift-edge")
SOCKETS = ("requests", "frames", "events")
_MAX_SOCKET_PATH_BYTES = 107
_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]+|\*):([0-9]{1,5})/?")


@dataclass(frozen=True)
class Address:
    """A service's three ZeroMQ endpoints. An ipc address has a `directory`, and a tcp address a `host`."""

    text: str
    requests: str
    frames: str
    events: str
    directory: Path | None = None
    host: str | None = None

    @property
    def is_ipv6(self) -> bool:
        """True if the host is an IPv6 address, for which a socket needs the option IPV6."""
        return ":" in (self.host or "")

    @property
    def is_local(self) -> bool:
        """True if only this machine can reach the address."""
        if self.host in (None, "localhost"):
            return True
        try:
            return ipaddress.ip_address(str(self.host)).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return self.text


def parse_address(text: str) -> Address:
    """Parses `ipc://DIRECTORY` or `tcp://HOST:PORT`. Anything else raises ShiftError."""
    if isinstance(text, str) and text.startswith("ipc://") and text[6:7] not in ("", "@") and "\0" not in text:
        directory = Path(os.path.abspath(os.path.expanduser(text[6:])))
        if len(os.fsencode(directory / "requests")) > _MAX_SOCKET_PATH_BYTES:
            max_bytes = _MAX_SOCKET_PATH_BYTES - len("/requests")
            raise ShiftError(
                f"the directory of {text} is too long for a socket: at most {max_bytes} bytes", "bad_address"
            )
        requests, frames, events = (f"ipc://{directory / name}" for name in SOCKETS)
        return Address(f"ipc://{directory}", requests, frames, events, directory=directory)
    if isinstance(text, str) and (match := _TCP.fullmatch(text)):
        host, port = match[1], int(match[2])
        if not 1 <= port <= 65533:
            raise ShiftError(f"the port of {text} must be from 1 to 65533: the next two are used too", "bad_address")
        requests, frames, events = (f"tcp://{host}:{port + offset}" for offset in range(3))
        return Address(requests, requests, frames, events, host=host.strip("[]"))
    raise ShiftError(f"an address is ipc://DIRECTORY or tcp://HOST:PORT, not {reprlib.repr(text)}", "bad_address")


def default_service_address() -> Address:
    """Returns a service's default: SHIFT_EDGE_ADDRESS, systemd's runtime directory, or the user's directory."""
    if given := os.environ.get(ADDRESS_VARIABLE):
        return parse_address(given)
    if given := os.environ.get("RUNTIME_DIRECTORY"):
        return parse_address(f"ipc://{given.split(':')[0]}")
    return parse_address(f"ipc://{_require_own(_user_directories()[0])}")


def find_address() -> Address:
    """Returns a client's default: SHIFT_EDGE_ADDRESS, the user's running service, or the system's service.

    If no service is running, the result is a guess, so call it again after a time-out.
    """
    if given := os.environ.get(ADDRESS_VARIABLE):
        return parse_address(given)
    own = _user_directories()
    live = [directory for directory in own if _is_own(directory) and is_listening(directory)]
    if live or os.path.isdir(SYSTEM_DIRECTORY):
        return parse_address(f"ipc://{live[0] if live else SYSTEM_DIRECTORY}")
    return parse_address(f"ipc://{_require_own(own[0])}")


def is_listening(directory: Path) -> bool:
    """True if a process accepts connections on this ipc directory's requests socket."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(directory / "requests"))
        except OSError as error:
            return isinstance(error, BlockingIOError)  # its backlog is full
    return True


def _user_directories() -> list[Path]:
    """A service uses the first. A client tries all, because cron, ssh and desktops set different variables."""
    user = os.getuid()
    runtimes = [Path(name) for name in (os.environ.get("XDG_RUNTIME_DIR"), f"/run/user/{user}") if name]
    own = [runtime / "shift-edge" for runtime in runtimes if runtime.is_absolute() and _is_own(runtime)]
    return [*own, Path(f"/tmp/shift-edge-{user}")]


def _is_own(directory: Path) -> bool:
    try:
        found = directory.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & stat.S_IWOTH


def _require_own(directory: Path) -> Path:
    """Rejects another user's directory: anyone could create it in /tmp first and impersonate the service."""
    if os.path.lexists(directory) and not _is_own(directory):
        text = f"{directory} is not a directory that only you control: remove it, or set {ADDRESS_VARIABLE}"
        raise ShiftError(text, "bad_address")
    return directory
