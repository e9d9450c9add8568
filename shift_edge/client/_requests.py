"""Sends one request at a time, and waits for its reply or a time-out."""

import threading
import time

import zmq

from .._util.text import printable
from ..errors import ShiftError
from ..wire.protocol import Body, decode
from ..wire.socket_types import Socket
from ._bodies import add_to_age, pack, sent_unix_s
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
                asked = self._send(socket, message, min(connect_s, timeout_s))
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
            text, code = reply.get("message", "the reply is not ok"), reply.get("error", "bad_reply")
            raise ShiftError(printable(str(text)), printable(str(code)))
        add_to_age(reply, self._delay_s(reply, time.monotonic() - asked))
        return reply

    def close(self) -> None:
        self._closed = True  # ends another thread's wait
        with self._lock:
            if self._socket is not None:
                self._socket.close()

    def _delay_s(self, reply: Body, round_trip_s: float) -> float:
        """The time since a reply was sent. Without a shared clock, only the round trip bounds it."""
        sent = sent_unix_s(reply) if self._connector.address.is_local else None
        return delay_s if sent is not None and 0 <= (delay_s := time.time() - sent) <= round_trip_s else round_trip_s

    def _send(self, socket: Socket, message: bytes, wait_s: float) -> float:
        """Returns the monotonic time just before the message left."""
        deadline = time.monotonic() + wait_s
        while True:
            try:
                now = time.monotonic()
                socket.send(message, zmq.NOBLOCK)
                return now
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
                raise ShiftError(
                    f"the service at {self._connector.address} went away before it answered, or dropped this client",
                    "timeout",
                )

    def _next_wait_ms(self, deadline: float) -> int:
        if self._closed:
            raise closed()
        return max(1, min(_POLL_MS, int(1000 * (deadline - time.monotonic()))))
