"""What the service and its clients share: addresses, limits, error codes and bodies. See docs/wire-protocol.md."""

import ipaddress
import os
import re
import reprlib
import socket
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from numpy.typing import NDArray

from .errors import ShiftError

Body = dict[str, Any]

VERSION = 1
STATUS_TOPIC, FIELD_TOPIC = b"status", b"field"

MAX_MESSAGE_BYTES = 2**24
MAX_QUERY_POINTS = 500_000
MAX_WAYPOINTS = 100_000
MAX_RADIUS_VOXELS = 80
MAX_GRID_CELLS = 2**22
MAX_SENSORS = 16
MAX_NAME_LENGTH = 64
MAX_ID_BYTES = 256
MAX_LIST_LENGTH = 256  # entries of one list or map in a body
MAX_BODY_VALUES = 4096  # and of them all

ERROR_CODES = frozenset(
    {
        *("bad_message", "bad_version", "unknown_op", "missing_field", "bad_field", "bad_size", "too_large"),
        *("bad_dtype", "bad_pose", "bad_sensor", "bad_settings", "bad_path", "bad_input", "beyond_reach"),
        *("imprecise", "frame_too_large", "too_many_sensors", "no_pose", "pose_gap", "other_clock", "old_epoch"),
        *("busy", "map_reset", "cannot_write", "internal"),
    }
)

ADDRESS_VARIABLE = "SHIFT_EDGE_ADDRESS"
SYSTEM_DIRECTORY = Path("/run/shift-edge")
_SOCKETS = ("requests", "frames", "events")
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
        """A socket needs the option IPV6 for such an address."""
        return ":" in (self.host or "")

    @property
    def is_local(self) -> bool:
        """True if only this machine can reach it."""
        if self.host in (None, "localhost"):
            return True
        try:
            return ipaddress.ip_address(str(self.host)).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return self.text


def parse_address(text: str) -> Address:
    """Reads `ipc://DIRECTORY` or `tcp://HOST:PORT`."""
    if isinstance(text, str) and text.startswith("ipc://") and text[6:7] not in ("", "@") and "\0" not in text:
        directory = Path(os.path.abspath(os.path.expanduser(text[6:])))
        if len(os.fsencode(directory / "requests")) > _MAX_SOCKET_PATH_BYTES:
            most = _MAX_SOCKET_PATH_BYTES - len("/requests")
            raise ShiftError(f"the directory of {text} is too long for a socket: at most {most} bytes", "bad_address")
        requests, frames, events = (f"ipc://{directory / name}" for name in _SOCKETS)
        return Address(f"ipc://{directory}", requests, frames, events, directory=directory)
    if isinstance(text, str) and (match := _TCP.fullmatch(text)):
        host, port = match[1], int(match[2])
        if not 1 <= port <= 65533:
            raise ShiftError(f"the port of {text} must be from 1 to 65533: the next two are used too", "bad_address")
        requests, frames, events = (f"tcp://{host}:{port + step}" for step in range(3))
        return Address(requests, requests, frames, events, host=host.strip("[]"))
    raise ShiftError(f"an address is ipc://DIRECTORY or tcp://HOST:PORT, not {reprlib.repr(text)}", "bad_address")


def default_service_address() -> Address:
    """Where a service listens unless told: SHIFT_EDGE_ADDRESS, its unit's runtime directory, or its user's own."""
    if given := os.environ.get(ADDRESS_VARIABLE):
        return parse_address(given)
    if given := os.environ.get("RUNTIME_DIRECTORY"):
        return parse_address(f"ipc://{given.split(':')[0]}")
    return parse_address(f"ipc://{_checked_own(_user_directories()[0])}")


def find_address() -> Address:
    """Where a client looks unless told: SHIFT_EDGE_ADDRESS, its user's live service, or else the system's.

    With none running it is a guess, so ask again after a time-out.
    """
    if given := os.environ.get(ADDRESS_VARIABLE):
        return parse_address(given)
    own = _user_directories()
    live = [directory for directory in own if _is_own(directory) and is_listening(directory)]
    if live or os.path.isdir(SYSTEM_DIRECTORY):
        return parse_address(f"ipc://{live[0] if live else SYSTEM_DIRECTORY}")
    return parse_address(f"ipc://{_checked_own(own[0])}")


def is_listening(directory: Path) -> bool:
    """True if a process accepts connections on this ipc directory's requests socket."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(directory / "requests"))
        except OSError as error:
            return isinstance(error, BlockingIOError)  # its backlog is full
    return True


def encode(body: Mapping[str, Any]) -> bytes:
    """A body as msgpack. Give arrays through `raw`."""
    return bytes(msgpack.packb(body))


def decode(data: bytes | memoryview) -> Body:
    """One msgpack map. Its cost is bounded by its size, whatever the bytes are."""
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += len(container) + 1
        if values > MAX_BODY_VALUES:
            raise ShiftError(f"the body holds over {MAX_BODY_VALUES} values: send arrays as raw bytes", "too_large")
        return container

    try:
        body = msgpack.unpackb(
            data,
            list_hook=count,
            object_pairs_hook=lambda pairs: {key: value for key, value in count(list(pairs)) if isinstance(key, str)},
            ext_hook=lambda code, _: count(range(code % 2)),  # no field is an extension, so any stand-in will do
            strict_map_key=False,
            max_array_len=MAX_LIST_LENGTH,
            max_map_len=MAX_LIST_LENGTH,
        )
    except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException) as error:
        raise ShiftError(f"the body is not one msgpack map: {_explain(error)}", "bad_message") from None
    if not isinstance(body, dict):
        raise ShiftError(f"the body must be a msgpack map, not {type(body).__name__}", "bad_message")
    return body


def raw(array: NDArray[Any], dtype: str) -> memoryview:
    """An array's bytes for a body: little-endian, in C order. `dtype` is as on the wire, such as "f4"."""
    return np.ascontiguousarray(array, f"<{dtype}").reshape(-1).view(np.uint8).data


def error_reply(error: ShiftError) -> Body:
    """The body that tells a client of this error."""
    return {"ok": False, "error": error.code, "message": str(error).encode(errors="replace").decode()}


def _explain(error: Exception) -> str:
    if isinstance(error, msgpack.StackError | RecursionError):
        return "it is nested too deeply"
    if isinstance(error, UnicodeDecodeError):
        return "a string is not UTF-8 (arrays go as bin, not as str)"
    if "exceeds max_" in str(error):
        return f"it is cut short, or a list or map has over {MAX_LIST_LENGTH} entries (arrays go as raw bytes)"
    return str(error)[:200] or "it holds a byte that msgpack does not use"


def _user_directories() -> list[Path]:
    """The first is a service's choice. A client tries all, since cron and ssh set other variables than a desktop."""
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


def _checked_own(directory: Path) -> Path:
    """Anyone can make a name in /tmp first, and then pose as the service."""
    if os.path.lexists(directory) and not _is_own(directory):
        text = f"{directory} is not a directory that only you control: remove it, or set {ADDRESS_VARIABLE}"
        raise ShiftError(text, "bad_address")
    return directory
