"""A subscription to the service's events, which keeps only the newest of each topic."""

import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

import zmq

from ..errors import ShiftError
from ..wire.protocol import Body, decode
from ..wire.socket_types import Socket
from ._bodies import ServedGrid, as_seconds, read_grid
from ._sockets import Connector, closed

_POLL_MS = 50


class Event(NamedTuple):
    """One event from the service.

    Attributes:
        topic: "status" or "field".
        body: The status dict, or for "field" a grid of the ESDF around the vehicle.
    """

    topic: str
    body: Body | ServedGrid


class Subscription:
    """A stream of events, from `Client.subscribe`. Iterate over it, or call `receive`.

    A background thread keeps only the newest event of each topic, so a slow caller never gets a backlog.
    """

    def __init__(self, connector: Connector, topics: tuple[str, ...], timeout_s: float, owner: object) -> None:
        self._owner = owner  # keeps the client alive: it closes when it is garbage-collected
        self._connector, self._topics, self._timeout_s = connector, topics, timeout_s
        self._newest: dict[str, tuple[float, bytes]] = {}
        self._changed = threading.Condition()
        self._closed = False
        socket = connector.open("events")
        for topic in topics:
            socket.subscribe(topic)
        self._reader = threading.Thread(target=self._read, args=(socket,), name="shift-edge events", daemon=True)
        self._reader.start()

    def receive(self, timeout_s: float | None = None) -> Event:
        """Returns the newest unread event of a topic. Its `age_s` includes the time that it waited here.

        Args:
            timeout_s: How long to wait for an event, in seconds. The default is the client's time-out.

        Raises:
            ShiftError: No event came in time, or the subscription is closed.
        """
        wait_s = self._timeout_s if timeout_s is None else as_seconds(timeout_s)
        with self._changed:
            if not self._changed.wait_for(lambda: self._newest or self._closed, wait_s):
                source = f"{' or '.join(self._topics)} event came from {self._connector.address}"
                raise ShiftError(f"no {source} within {wait_s:g} s", "timeout")
            if self._closed:
                raise closed()
            topic = next(iter(self._newest))
            arrived, data = self._newest.pop(topic)
        body = decode(data)
        if isinstance(body.get("age_s"), float):
            body["age_s"] += time.monotonic() - arrived
        body.pop("ok", None)
        return Event(topic, read_grid(body) if topic == "field" else body)

    def close(self) -> None:
        """Unsubscribes. The service stops computing `field` events when it has no subscribers."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._reader.join()

    def __iter__(self) -> Iterator[Event]:
        while True:
            yield self.receive()

    def __enter__(self) -> "Subscription":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, socket: Socket) -> None:
        with socket:
            while not self._closed:
                if socket.poll(_POLL_MS, zmq.POLLIN):
                    parts = socket.recv_multipart()
                    topic = parts[0].decode(errors="replace")
                    if topic in self._topics:  # ZeroMQ matches by prefix
                        with self._changed:
                            self._newest[topic] = time.monotonic(), parts[-1]
                            self._changed.notify_all()
