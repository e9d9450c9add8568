"""The connections behind a ZeroMQ socket. ZeroMQ neither says that a client has gone, nor offers to drop one."""

import fcntl
import resource
import select
import socket
import struct
import sys
import termios
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import zmq

from ..wire.socket_types import Socket
from .log import Warnings

_USUAL_MESSAGE_BYTES = 4 << 20
_MANY_CONNECTIONS = 256
_READABLE = int(zmq.POLLIN)  # arithmetic on pyzmq's enum is slow


def allow_many_connections() -> None:
    """Lifts the usual limit of 1,024 open files. A client that leaks sockets would otherwise lock all others out."""
    with suppress(OSError, ValueError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@dataclass(eq=False)
class Connection:
    """One client's connection. ZeroMQ owns the file descriptor, which means nothing once `is_open` is false."""

    descriptor: int
    is_open: bool = True
    usual_messages: int = 0  # how many in a row were not large
    untracked_bytes: int = 0  # of the replies since the last tracked one

    def incoming_bytes(self) -> int:
        """What the kernel has received, and ZeroMQ has yet to read."""
        try:
            return int.from_bytes(fcntl.ioctl(self.descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
        except OSError:
            return 0

    def is_blocked(self) -> bool:
        """Whether the kernel takes no more data for this client."""
        poller = select.poll()
        poller.register(self.descriptor, select.POLLOUT)
        return not poller.poll(0)


class Connections:
    """Follows one socket's connections through its monitor. Create it before `bind`."""

    def __init__(self, watched: Socket, warnings: Warnings) -> None:
        self._watched, self._warnings = watched, warnings
        self._open: dict[int, Connection] = {}
        self._unidentified = Connection(-1)
        self.dropped = 0
        endpoint = f"inproc://connections-{id(self)}"
        watched.monitor(endpoint, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._monitor = watched.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full queue would block ZeroMQ's thread
        self._monitor.connect(endpoint)

    def close(self) -> None:
        """Call it before the context ends, or ZeroMQ's thread waits for ever to report a last event."""
        self._watched.disable_monitor()

    def __len__(self) -> int:
        return len(self._open)

    def __iter__(self) -> Iterator[Connection]:
        self._read_monitor()
        return iter([connection for connection in self._open.values() if connection.is_open])

    def note_message(self, part: zmq.Frame, message_bytes: int) -> Connection:
        """Counts a message for the connection that it came through, and returns that.

        Descriptors are reused, so the last messages of a client that has gone may count as a newer client's. They are
        then answered in vain. The opposite never happens, so a live client's request is never abandoned.
        """
        self._read_monitor()
        try:
            descriptor = int(part.get(zmq.SRCFD))
        except zmq.ZMQError:  # ZeroMQ leaves it out if it cannot name the peer's address
            return self._unidentified
        connection = self._open.get(descriptor) or Connection(descriptor, is_open=False)
        connection.usual_messages = connection.usual_messages + 1 if message_bytes <= _USUAL_MESSAGE_BYTES else 0
        return connection

    def drop(self, connection: Connection, reason: str) -> None:
        """Disconnects a client, so that ZeroMQ frees all that it holds for it. The client reconnects by itself."""
        self._read_monitor()
        if not connection.is_open or connection is self._unidentified:
            return
        connection.is_open = False
        self.dropped += 1
        self._warnings.warn("disconnected", f"disconnected a client: {reason}")
        with suppress(OSError):
            borrowed = socket.socket(fileno=connection.descriptor)
            try:
                borrowed.shutdown(socket.SHUT_RDWR)
            finally:
                borrowed.detach()

    def check(self) -> None:
        """Notes who has gone, and warns of a leak. Dropping idle connections would not help, since they come back."""
        self._read_monitor()
        if (count := len(self)) > _MANY_CONNECTIONS:
            self._warnings.persist(
                "connections", f"a socket has {count:,} connections: does a client never close its own?"
            )

    def _read_monitor(self) -> None:
        while int(self._monitor.get(zmq.EVENTS)) & _READABLE:
            event, descriptor = struct.unpack("=HI", self._monitor.recv_multipart()[0])
            if gone := self._open.pop(descriptor, None):
                gone.is_open = False
            if event == zmq.EVENT_ACCEPTED:
                self._open[descriptor] = Connection(descriptor)
