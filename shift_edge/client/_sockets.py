"""Opens a client's sockets, with its CURVE keys, to the given or the default address."""

import logging
import os
from pathlib import Path
from typing import Literal

import zmq

from .._util.files import PathLike
from .._util.text import printable
from ..errors import ShiftError
from ..wire.addresses import Address, find_address, parse_address
from ..wire.keys import exposure, read_key_pair, read_public_key
from ..wire.socket_types import Context, Socket

Role = Literal["requests", "frames", "events"]

_KINDS = {"requests": zmq.DEALER, "frames": zmq.PUSH, "events": zmq.SUB}
_QUEUED_MESSAGES = 2
_RECONNECT_MS = 50
_KEEPALIVE_S = 2


class Connector:
    """Owns the ZeroMQ context."""

    def __init__(
        self, address: str | None, secret_key_file: PathLike | None, service_key_file: PathLike | None
    ) -> None:
        self._given = None if address is None else parse_address(address)
        self.address = self._given or find_address()
        self._keys: dict[int, bytes] = {}
        if (secret_key_file is None) != (service_key_file is None):
            raise ShiftError("CURVE needs both this client's secret key file and the service's public one", "bad_key")
        if secret_key_file is not None and service_key_file is not None:
            public, secret = read_key_pair(secret_key_file)
            if fault := exposure(secret_key_file):
                logging.getLogger("shift_edge").warning("warning: %s", printable(fault))
            service = read_public_key(service_key_file)
            self._keys = {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVERKEY: service}
        self._context: Context = zmq.Context()

    def locate(self) -> Address:
        """Returns the address. The default is looked up again, because a service may have started meanwhile."""
        self.address = self._given or find_address()
        return self.address

    def open(self, role: Role) -> Socket:
        if self._context.closed:
            raise closed()
        address = self.locate()
        options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.IPV6: address.is_ipv6,
            zmq.RECONNECT_IVL: _RECONNECT_MS,
            # Keepalives detect a machine that lost power without closing the connection.
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: _KEEPALIVE_S,
            zmq.TCP_KEEPALIVE_INTVL: _KEEPALIVE_S,
            zmq.RCVHWM: _QUEUED_MESSAGES,
            **self._keys,
        }
        if role != "events":
            # Send only while connected, so that ZeroMQ queues nothing for a service that starts later.
            options |= {zmq.IMMEDIATE: 1, zmq.SNDHWM: _QUEUED_MESSAGES}
        socket = self._context.socket(_KINDS[role])
        try:
            for option, value in options.items():
                socket.setsockopt(option, value)
            socket.connect(getattr(address, role))
        except zmq.ZMQError as error:
            socket.close(0)
            raise ShiftError(f"cannot connect to {address}: {error}", "bad_address") from None
        return socket

    def unreachable(self, waited_s: float) -> ShiftError:
        """The error for a service that was never reached, with the likely cause."""
        advice = "is `shift-edge serve` running there?"
        if self.address.directory is not None and _is_forbidden(self.address.directory / "requests"):
            advice = "this user may not use its sockets, and must join the service's group"
        elif self._keys:
            advice += " If so, check its public key, and that it lists this client's"
        elif self.address.directory is None:
            advice += " If it uses CURVE, this client needs keys"
        return ShiftError(f"no answer from a service at {self.address} within {waited_s:g} s: {advice}", "timeout")

    def close(self) -> None:
        """Waits until the closed sockets have sent their queued messages."""
        self._context.term()


def closed() -> ShiftError:
    return ShiftError("this client is closed", "closed")


def _is_forbidden(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, PermissionError)
    return not os.access(path, os.W_OK)
