"""The service's three sockets. Every queue is bounded."""

import os
import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

import zmq

from ..errors import ShiftError
from ..wire import protocol
from ..wire.addresses import Address
from ..wire.protocol import Body
from ..wire.socket_types import Context, Socket
from .access import SOCKET_UMASK, Authenticator
from .connections import Connection, Connections, allow_many_connections
from .log import Warnings

QUEUED_EVENTS = 4  # for each subscriber

_DISCONNECT_BYTES = 2 * protocol.MAX_MESSAGE_BYTES  # a smaller message gets an error; a larger one a disconnect
_MAX_PARTS, _MAX_ROUTE_BYTES = 8, 255
_LARGE_BYTES, _HEAD_BYTES = 1 << 20, 1024
_POINTS_KEY = b"\xa6points\xc6"  # in msgpack, with the mark of a long bin
_BACKLOG_S = 0.25
_STALL_S, _CATCHING_UP_S = 0.1, 0.05
_LONGEST_SLEEP_S = 0.02


class Message(NamedTuple):
    """The first few parts of a message, not copied. `arrival` is a lower bound on its monotonic time of arrival."""

    parts: list[memoryview]
    arrival: float
    last_part: zmq.Frame  # it carries the connection's properties


class Port(NamedTuple):
    """One of the service's sockets, and its clients."""

    socket: Socket
    connections: Connections

    def note_sender(self, message: Message) -> Connection:
        return self.connections.note_message(message.last_part, sum(map(len, message.parts)))


def bind_sockets(
    context: Context, address: Address, authenticator: Authenticator | None, warnings: Warnings, cleanup: ExitStack
) -> list[Port]:
    """Binds the requests, frames and events sockets. High-water marks count messages per peer."""
    plans = (
        (zmq.ROUTER, address.requests, 2, 512, _DISCONNECT_BYTES),
        (zmq.PULL, address.frames, 2, 1, _DISCONNECT_BYTES),
        (zmq.XPUB, address.events, 16, QUEUED_EVENTS, 4096),
    )
    allow_many_connections()
    ports = []
    for kind, endpoint, receive_hwm, send_hwm, max_bytes in plans:
        socket = context.socket(kind)
        socket.rcvhwm, socket.sndhwm, socket.maxmsgsize = receive_hwm, send_hwm, max_bytes
        socket.linger, socket.ipv6 = 200, address.is_ipv6
        # Keepalives detect a client that lost its radio link without disconnecting.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        if authenticator:
            authenticator.guard(socket, writers_only=kind == zmq.PULL)
        ports.append(Port(socket, Connections(socket, warnings)))
        cleanup.callback(ports[-1].connections.close)
        umask = os.umask(SOCKET_UMASK)
        try:
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise ShiftError(f"{endpoint} is in use: is a service already running?", "in_use") from None
            raise ShiftError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}", "bad_address") from None
        finally:
            os.umask(umask)
    return ports


class Inbox:
    """Receives from one socket. `arrival` is a lower bound on the monotonic arrival time of the next message."""

    def __init__(self, socket: Socket) -> None:
        self.socket = socket
        self.arrival = self._last_empty = time.monotonic()
        self._backlog_since: float | None = None
        self._running_s: float | None = None  # since a stall; a further stall does not count

    def was_empty(self, monotonic_s: float) -> None:
        # A stall also stops ZeroMQ's thread, so just afterwards a message may still be in the kernel's buffer.
        gap_s, self._last_empty = monotonic_s - self._last_empty, monotonic_s
        if monotonic_s - self.arrival > _STALL_S:
            self._running_s = 0 if self._running_s is None else self._running_s + min(gap_s, _LONGEST_SLEEP_S)
            if self._running_s < _CATCHING_UP_S:
                return
        self.arrival, self._backlog_since, self._running_s = monotonic_s, None, None

    def receive(self) -> Message | None:
        """Returns the next message, or None if there is none."""
        now = time.monotonic()
        try:
            part = self.socket.recv(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            self.was_empty(now)
            return None
        if self._backlog_since is None:
            self._backlog_since = now
        elif now - self._backlog_since > _BACKLOG_S:  # a flood keeps it full, but the queues are short
            self.arrival, self._backlog_since = self._backlog_since, now
        parts = [part.buffer]
        while part.more:
            part = self.socket.recv(copy=False)
            if len(parts) < _MAX_PARTS:
                parts.append(part.buffer)
        return Message(parts, self.arrival, part)


def split_envelope(parts: list[memoryview]) -> tuple[list[bytes], list[memoryview]]:
    """Splits a request into its route and the rest. REQ ends the route with an empty part; DEALER need not."""
    if len(parts) == 3 and not parts[1]:  # the usual one
        return [bytes(parts[0]), b""], parts[2:]
    end = next((index for index in range(1, len(parts) - 1) if not len(parts[index])), 0) + 1
    if any(len(part) > _MAX_ROUTE_BYTES for part in parts[:end]):
        end = 1
    return [bytes(part) for part in parts[:end]], parts[end:]


def read_body(parts: list[memoryview]) -> Body:
    if len(parts) != 1:
        raise ShiftError("a message has one part: a msgpack map, with its arrays inside", "bad_message")
    if len(parts[0]) > protocol.MAX_MESSAGE_BYTES:
        size = f"the message has {len(parts[0]):,} bytes"
        raise ShiftError(f"{size}, and the limit is {protocol.MAX_MESSAGE_BYTES:,}", "too_large")
    return _large_query_in_place(parts[0]) or protocol.decode(parts[0])


def _large_query_in_place(data: memoryview) -> Body | None:
    """Decodes a large query without copying its points, so that refusing a burst of them holds up nobody."""
    if len(data) < _LARGE_BYTES or (key := bytes(data[:_HEAD_BYTES]).find(_POINTS_KEY)) < 0:
        return None
    start = key + len(_POINTS_KEY) + 4
    end = start + int.from_bytes(data[start - 4 : start], "big")
    if 0 <= len(data) - end <= _HEAD_BYTES:
        mark = os.urandom(8)  # it comes out as the points only if those bytes were indeed their key
        with suppress(ShiftError):
            body = protocol.decode(b"".join([data[: start - 4], len(mark).to_bytes(4, "big"), mark, data[end:]]))
            if body.get("op") == "query" and body.get("points") == mark:
                return body | {"points": data[start:end]}
    return None
