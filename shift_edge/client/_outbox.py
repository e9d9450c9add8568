"""Sends frames and poses without blocking. What cannot go yet waits in a bounded queue that drops its oldest."""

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
_LOOK_EVERY_S = 0.5
# ZeroMQ forgets what it has not yet read from a peer that hangs up, so a busy service needs a moment.
_HANG_UP_AFTER_S = 0.25


class Outbox:
    """ZeroMQ's own queue would keep the oldest frames for ever, and hand them to the next service as news."""

    def __init__(self, connector: Connector, keep_s: float) -> None:
        self._connector, self._keep_s = connector, keep_s
        self._socket: Socket | None = None
        self._endpoint = ""
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._bytes = 0
        self._last_sent = self._last_look = -float("inf")
        self._lock = threading.Lock()
        self._retrying = self._closed = False
        self.discarded = 0

    def put(self, message: bytes) -> None:
        with self._lock:
            if self._closed:
                raise closed()
            if self._socket is None:
                self._socket, self._endpoint = self._connector.open("frames"), self._connector.address.frames
            self._waiting.append((time.monotonic(), message))
            self._bytes += len(message)
            self._send_waiting()
            if self._waiting and not self._retrying:
                threading.Thread(target=self._retry, name="shift-edge sender", daemon=True).start()
                self._retrying = True

    def close(self) -> None:
        """Waits until all has been sent or has expired."""
        with self._lock:
            self._closed = True
        try:
            self._retry()
            time.sleep(max(0, self._last_sent + _HANG_UP_AFTER_S - time.monotonic()))
        finally:
            with self._lock:
                self._waiting.clear()
                if self._socket is not None:
                    self._socket.close(linger=int(1000 * self._keep_s))

    def _retry(self) -> None:
        while True:
            with self._lock:
                self._send_waiting()
                if not self._waiting:
                    self._retrying = False
                    return
            time.sleep(_RETRY_S)

    def _send_waiting(self) -> None:
        now = time.monotonic()
        while self._waiting and self._socket is not None:
            since, message = self._waiting[0]
            expired = now - since > self._keep_s
            if not expired and _offer(self._socket, message):
                self._last_sent = now
            elif expired or self._bytes > MAX_BYTES or len(self._waiting) > MAX_MESSAGES:
                self.discarded += 1
            else:
                break
            self._waiting.popleft()
            self._bytes -= len(message)
        if self._waiting and now >= max(self._last_sent, self._last_look) + _LOOK_EVERY_S:
            self._follow_service(now)

    def _follow_service(self, now: float) -> None:
        """Moves to a service that started somewhere else than the default address was guessed to be."""
        self._last_look = now
        with suppress(ShiftError):
            if self._socket is not None and self._connector.locate().frames != self._endpoint:
                old, self._socket = self._socket, self._connector.open("frames")
                self._endpoint = self._connector.address.frames
                old.close()


def _offer(socket: Socket, message: bytes) -> bool:
    """It copies, because pyzmq frees an uncopied message late, in a thread that a busy sender starves."""
    with suppress(zmq.Again):
        if socket.poll(0, zmq.POLLOUT):
            socket.send(message, zmq.NOBLOCK)
            return True
    return False
