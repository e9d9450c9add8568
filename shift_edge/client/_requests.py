"""Sends one request at a time, and waits for its reply or a time-out."""

import threading
import time

import zmq

from ..errors import ShiftError
from ..wire.protocol import Body, decode
from ..wire.socket_types import Socket
from ._bodies import pack
from ._sockets import Connector, closed

_POLL_MS = 100


class Requester:
    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._socket: Socket | None = None
        self._lock = threading.Lock()
        self._closed = False

    def ask(self, body: Body, timeout_s: float, connect_s: float) -> Body:
        """Returns the reply, or raises its error. Connecting may take up to `connect_s` of `timeout_s`."""
        message = pack(body)
        with self._lock:
            if self._closed:
                raise closed()
            # Reuse a socket only after it got its reply. Then no late reply is taken for the next, even after Ctrl-C.
            socket, self._socket = self._socket or self._connector.open("requests"), None
            try:
                deadline = time.monotonic() + timeout_s
                self._send(socket, message, min(connect_s, timeout_s))
                data = self._receive(socket, deadline)
                if data is None:
                    late = f"did not answer {body['op']} within {timeout_s:g} s"
                    raise ShiftError(f"the service at {self._connector.address} {late}", "timeout")
            except BaseException:
                socket.close()
                raise
            self._socket = socket
        reply = decode(data)
        if reply.get("ok") is not True:
            raise ShiftError(str(reply.get("message", "the reply is not ok")), str(reply.get("error", "bad_reply")))
        return reply

    def close(self) -> None:
        self._closed = True  # ends another thread's wait
        with self._lock:
            if self._socket is not None:
                self._socket.close()

    def _send(self, socket: Socket, message: bytes, wait_s: float) -> None:
        deadline = time.monotonic() + wait_s
        while True:
            try:
                socket.send(message, zmq.NOBLOCK)
                return
            except zmq.Again:
                if time.monotonic() >= deadline:
                    raise self._connector.unreachable(wait_s) from None
                socket.poll(self._next_wait_ms(deadline), zmq.POLLOUT)

    def _receive(self, socket: Socket, deadline: float) -> bytes | None:
        while True:
            socket.setsockopt(zmq.RCVTIMEO, self._next_wait_ms(deadline))  # quicker than a poll
            try:
                return socket.recv_multipart()[-1]
            except zmq.Again:
                if time.monotonic() >= deadline:
                    return None
            if not socket.poll(0, zmq.POLLIN | zmq.POLLOUT):
                raise ShiftError(f"the service at {self._connector.address} went away before it answered", "timeout")

    def _next_wait_ms(self, deadline: float) -> int:
        if self._closed:
            raise closed()
        return max(1, min(_POLL_MS, int(1000 * (deadline - time.monotonic()))))
