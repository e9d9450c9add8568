"""Sends replies without blocking, and bounds the memory that unread ones hold. ZeroMQ counts messages, not bytes."""

import time
from collections import deque
from typing import NamedTuple

import zmq

from ...wire import protocol
from ...wire.protocol import Body
from ..connections import Connection
from ..log import Warnings
from ..sockets import Port

_MIN_LIMIT_BYTES = 40 << 20  # room for the largest grid
_TRACKED_BYTES = 64 << 10  # tracking is slow, so one tracked reply stands for the small ones before it
_WARN_AFTER_S, _DROP_AFTER_S = 5.0, 60.0


class Caller(NamedTuple):
    """Where a reply goes, and what it must echo."""

    envelope: list[bytes]
    echo: Body
    connection: Connection

    @property
    def peer(self) -> bytes:
        return self.envelope[0]


class _Unread(NamedTuple):
    size: int
    sent: float
    tracker: zmq.MessageTracker


def _has_left(connection: Connection, replies: deque[_Unread]) -> bool:
    """Whether the first reply is out of memory. With CURVE, ZeroMQ lets go of it early and holds an encrypted copy."""
    if len(replies) > 1 and replies[1].tracker.done:
        return True
    return bool(replies[0].tracker.done) and not (connection.is_open and connection.is_blocked())


class Replies:
    """`unread_bytes` is what ZeroMQ held for all clients at the last `refresh`, plus what has been sent since."""

    def __init__(self, port: Port, spare_bytes: int, warnings: Warnings) -> None:
        self._socket, self._connections, self._warnings = port.socket, port.connections, warnings
        self._unread: dict[Connection, deque[_Unread]] = {}
        self.unread_bytes = 0
        self.limit_bytes = max(_MIN_LIMIT_BYTES, spare_bytes // 2)  # a mesh may take a third of the spare memory

    def send(self, caller: Caller, body: Body) -> None:
        self.send_packed(caller, protocol.encode(body | caller.echo))

    def send_packed(self, caller: Caller, data: bytes | memoryview) -> None:
        connection = caller.connection
        connection.untracked_bytes += len(data)
        if connection.untracked_bytes < _TRACKED_BYTES:
            self._send(caller, data)
            return
        self.refresh()
        self.drop_stuck(self.unread_bytes - self.limit_bytes, 0)  # immediate replies cannot wait for room
        message = zmq.Frame(data, track=True, copy=False)
        assert message.tracker is not None
        size, connection.untracked_bytes = connection.untracked_bytes, 0
        self._unread.setdefault(connection, deque()).append(_Unread(size, time.monotonic(), message.tracker))
        self.unread_bytes += size
        self._send(caller, message)

    def unread_by(self, connection: Connection) -> int:
        return sum(reply.size for reply in self._unread.get(connection, ()))

    def refresh(self) -> None:
        for connection, replies in list(self._unread.items()):
            while replies and _has_left(connection, replies):
                self.unread_bytes -= replies.popleft().size
            if not replies:
                del self._unread[connection]

    def drop_stuck(self, wanted_bytes: float, patience_s: float) -> None:
        """Frees memory by disconnecting clients that have left a reply unread for `patience_s`, the longest first."""
        if wanted_bytes <= 0:
            return
        wanted_bytes -= sum(self.unread_by(connection) for connection in self._unread if not connection.is_open)
        for connection in self._stuck(patience_s):
            if wanted_bytes <= 0:
                return
            wanted_bytes -= (held := self.unread_by(connection))
            self._connections.drop(connection, f"it left {held / 2**20:.1f} MiB of replies unread")

    def check(self) -> None:
        self.refresh()
        self.drop_stuck(self.unread_bytes, _DROP_AFTER_S)
        if stuck := self._stuck(_WARN_AFTER_S):
            held = f"{sum(map(self.unread_by, stuck)) / 2**20:.1f} MiB"
            self._warnings.persist("unread", f"clients that do not read their replies: {len(stuck)}, holding {held}")

    def _stuck(self, patience_s: float) -> list[Connection]:
        before = time.monotonic() - patience_s
        oldest = {connection: replies[0].sent for connection, replies in self._unread.items() if connection.is_open}
        return sorted((connection for connection, sent in oldest.items() if sent <= before), key=oldest.__getitem__)

    def _send(self, caller: Caller, message: bytes | memoryview | zmq.Frame) -> None:
        for part in caller.envelope:
            self._socket.send(part, zmq.SNDMORE)
        self._socket.send(message)  # ROUTER drops it if the peer has gone, or its queue is full
