"""Access control: the ipc directory's permissions and lock, and CURVE with an allow-list."""

import fcntl
import math
import os
import stat
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from ..config import Config
from ..errors import ShiftError
from ..wire.addresses import SOCKETS, Address, default_service_address, is_listening, parse_address
from ..wire.keys import PUBLIC_ENDING, exposure, read_key_pair, read_public_key
from ..wire.socket_types import Context, Socket
from .log import Warnings

SOCKET_UMASK = 0o117
_DIRECTORY_MODE = 0o750  # the group may connect, but not replace the service's sockets
_READ_ONLY_FOLDER = "read-only"
_ANY_CLIENT, _WRITERS_ONLY = b"shift-edge", b"shift-edge writers"  # ZAP domains
_READER, _WRITER = "reader", "writer"  # ZAP user ids, which ZeroMQ attaches to each message


def own_address(config: Config) -> Address:
    return parse_address(config["service.address"]) if config["service.address"] else default_service_address()


def hold_lock(path: Path, flags: int, refusal: str, cleanup: ExitStack) -> None:
    """Takes an exclusive lock, or raises `refusal`. The kernel releases it however the process ends."""
    descriptor = os.open(path, flags, 0o600)
    cleanup.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ShiftError(refusal, "in_use") from None


def claim_directory(directory: Path, cleanup: ExitStack) -> None:
    """Creates and locks the ipc directory. ZeroMQ alone would replace live sockets, or any file of that name."""
    refusal = f"a service is already running at ipc://{directory}: stop it, or set service.address"
    try:
        with suppress(FileExistsError):
            directory.mkdir(_DIRECTORY_MODE, parents=True)
            directory.chmod(_DIRECTORY_MODE)
        hold_lock(directory / "lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, refusal, cleanup)
    except OSError as error:
        raise ShiftError(f"service.address: cannot use {directory}: {error.strerror}", "bad_address") from None
    if is_listening(directory):
        raise ShiftError(refusal, "in_use")
    paths = [directory / name for name in SOCKETS]
    for path in paths:
        if os.path.lexists(path) and not stat.S_ISSOCK(path.lstat().st_mode):
            raise ShiftError(f"service.address: {path} is in the way, and is not a socket", "bad_address")
    for path in paths:
        cleanup.callback(path.unlink, missing_ok=True)


class Authenticator:
    """A ZAP handler that checks the allow-list. CURVE alone admits anyone with the service's public key."""

    def __init__(self, secret_key: bytes, roles: dict[bytes, str], context: Context, warnings: Warnings) -> None:
        self._secret_key, self._roles, self._warnings = secret_key, roles, warnings
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    @staticmethod
    def from_config(config: Config, address: Address, context: Context, warnings: Warnings) -> "Authenticator | None":
        secret_file, folder = config["service.secret_key_file"], config["service.allowed_keys"]
        both = "set both service.secret_key_file and service.allowed_keys (shift-edge keygen makes keys)"
        if not (secret_file or folder):
            if address.is_local:
                return None
            raise ShiftError(f"{address} is open to other machines, so it needs CURVE: {both}", "bad_settings")
        if not (secret_file and folder):
            raise ShiftError(f"CURVE needs a key and an allow-list: {both}", "bad_settings")
        if not zmq.has("curve"):
            raise ShiftError("this pyzmq was built without CURVE: install its wheel from PyPI", "bad_settings")
        secret_file, allowed = os.path.expanduser(secret_file), Path(os.path.expanduser(folder))
        _, secret_key = read_key_pair(secret_file)
        roles = dict.fromkeys(_keys_in(allowed), _WRITER)
        roles |= dict.fromkeys(_keys_in(allowed / _READ_ONLY_FOLDER), _READER)  # a key in both folders is read-only
        if not roles:
            raise ShiftError(f"service.allowed_keys: {folder} is not a directory with .key files", "bad_settings")
        if fault := exposure(secret_file):
            warnings.warn("secret key", fault, lasts_s=math.inf)
        return Authenticator(secret_key, roles, context, warnings)

    @staticmethod
    def may_write(part: zmq.Frame) -> bool:
        """Whether the sender of a message on a guarded socket may change the map."""
        return bool(part.get("User-Id") == _WRITER)

    def guard(self, socket: Socket, writers_only: bool) -> None:
        socket.curve_secretkey = self._secret_key
        socket.curve_server = True
        socket.zap_domain = _WRITERS_ONLY if writers_only else _ANY_CLIENT

    def answer(self) -> None:
        version, request, domain, origin, _, mechanism, *credentials = self.socket.recv_multipart()
        role = self._roles.get(credentials[0], "") if mechanism == b"CURVE" and len(credentials) == 1 else ""
        admitted = role == _WRITER or (role == _READER and domain == _ANY_CLIENT)
        self.socket.send_multipart([version, request, b"200" if admitted else b"400", b"", role.encode(), b""])
        client = f"a client at {origin.decode(errors='replace') or 'this machine'}"
        if not role:
            self._warnings.warn("unlisted", f"refused {client}: its key is not in service.allowed_keys")
        elif not admitted:
            self._warnings.warn("read-only", f"refused frames from {client}: its key is read-only")


def _keys_in(folder: Path) -> list[bytes]:
    return [z85.decode(read_public_key(path)) for path in sorted(folder.glob(f"*{PUBLIC_ENDING}"))]
