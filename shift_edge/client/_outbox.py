"""Sends frames and poses without blocking, through a bounded queue that drops its oldest messages."""

import threading
import time
from collections import deque
from contextlib import suppress

import zmq

from ..errors import ShiftError
from ..wire.socket_types import Socket
from ._sockets import Connector, closed

MAX_BYTES = 2**24
MAX_MESSAGES = 1024
_RETRY_S = 0.002
_RELOCATE_INTERVAL_S = 0.5
# ZeroMQ discards unread messages from a peer that disconnects, so give a busy service time to read them.
_DISCONNECT_DELAY_S = 0.25


class Outbox:
    """The send queue. ZeroMQ's own would keep the oldest frames, and deliver them to the next service as new."""

    def __init__(self, connector: Connector, keep_s: float) -> None:
        self._connector, self._keep_s = connector, keep_s
        self._socket: Socket | None = None
        self._endpoint = ""
        self._queue: deque[tuple[float, bytes]] = deque()
        self._bytes = 0
        self._last_sent = self._last_relocate = -float("inf")
        self._lock = threading.Lock()
        self._retrying = self._closed = False
        self.discarded = 0

    def put(self, message: bytes) -> None:
        with self._lock:
            if self._closed:
                raise closed()
            if self._socket is None:
                self._socket, self._endpoint = self._connector.open("frames"), self._connector.address.frames
            self._queue.append((time.monotonic(), message))
            self._bytes += len(message)
            self._send_queued()
            if self._queue and not self._retrying:
                threading.Thread(target=self._retry, name="shift-edge sender", daemon=True).start()
                self._retrying = True

    def close(self) -> None:
        """Waits until every message has been sent or has expired."""
        with self._lock:
            self._closed = True
        try:
            self._retry()
            time.sleep(max(0, self._last_sent + _DISCONNECT_DELAY_S - time.monotonic()))
        finally:
            with self._lock:
                self._queue.clear()
                if self._socket is not None:
                    self._socket.close(linger=int(1000 * self._keep_s))

    def _retry(self) -> None:
        while True:
            with self._lock:
                self._send_queued()
                if not self._queue:
                    self._retrying = False
                    return
            time.sleep(_RETRY_S)

    def _send_queued(self) -> None:
        now = time.monotonic()
        while self._queue and self._socket is not None:
            queued_at, message = self._queue[0]
            expired = now - queued_at > self._keep_s
            if not expired and _try_send(self._socket, message):
                self._last_sent = now
            elif expired or self._bytes > MAX_BYTES or len(self._queue) > MAX_MESSAGES:
                self.discarded += 1
            else:
                break
            self._queue.popleft()
            self._bytes -= len(message)
        if self._queue and now >= max(self._last_sent, self._last_relocate) + _RELOCATE_INTERVAL_S:
            self._follow_service(now)

    def _follow_service(self, now: float) -> None:
        """Reconnects if a service has started at another default address than the one guessed."""
        self._last_relocate = now
        with suppress(ShiftError):
            if self._socket is not None and self._connector.locate().frames != self._endpoint:
                old, self._socket = self._socket, self._connector.open("frames")
                self._endpoint = self._connector.address.frames
                old.close()


def _try_send(socket: Socket, message: bytes) -> bool:
    """Sends a copy: pyzmq frees zero-copy messages late, in a thread that a busy sender starves."""
    with suppress(zmq.Again):
        if socket.poll(0, zmq.POLLOUT):
            socket.send(message, zmq.NOBLOCK)
            return True
    return False
