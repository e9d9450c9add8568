"""A subscription to the service's events, which keeps only the newest of each topic."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import zmq

from ..errors import ShiftError
from ..wire.protocol import Body, decode
from ..wire.socket_types import Socket
from ._bodies import ServedGrid, add_to_age, as_seconds, read_grid, sent_unix_s
from ._clock import ServiceClock
from ._sockets import Connector, closed

_POLL_MS = 50
_STALL_S = 0.25
_SETTLE_S = 1.2  # each topic normally has an event every second, or more often
_AHEAD_S = 0.02


class _Received(NamedTuple):
    data: bytes
    arrived: float
    unix_s: float | None  # when it was sent, by the service's clock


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

    A background thread keeps only the newest event of each topic, so a slow caller never gets a backlog. It also
    compares the service's clock with this machine's, so that ages are true even if the two differ.
    """

    def __init__(self, connector: Connector, topics: tuple[str, ...], timeout_s: float, owner: object) -> None:
        self._owner = owner  # keeps the client alive: it closes when it is garbage-collected
        self._connector, self._topics, self._timeout_s = connector, topics, timeout_s
        self._newest: dict[str, _Received] = {}
        self._changed = threading.Condition()
        self._closed = False
        self._disturbed = self._last_turn = time.monotonic()  # the start, a stall or a step of the clock
        self._stall = -math.inf, -math.inf  # when the last one began and ended
        self._last_offset_s = math.nan
        socket, self._clock = self._subscribe(), ServiceClock(connector)
        self._reader = threading.Thread(target=self._read, args=(socket,), name="shift-edge events", daemon=True)
        self._reader.start()

    def receive(self, timeout_s: float | None = None) -> Event:
        """Returns the newest unread event of a topic. Its `age_s` includes all the time since it was sent.

        Just after a stall of this process or of the link, it waits up to about a second for the backlog to pass.

        Args:
            timeout_s: How long to wait for an event, in seconds. The default is the client's time-out.

        Raises:
            ShiftError: No event came in time, or the subscription is closed.
        """
        wait_s = self._timeout_s if timeout_s is None else as_seconds(timeout_s)
        with self._changed:
            if (topic := self._await_topic(time.monotonic() + wait_s)) is None:
                source = f"{' or '.join(self._topics)} event came from {self._connector.address}"
                raise ShiftError(f"no {source} within {wait_s:g} s", "timeout")
            event = self._newest.pop(topic)
            sent = self._sent(event)
        body = decode(event.data)
        add_to_age(body, time.monotonic() - sent)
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

    def _await_topic(self, deadline: float) -> str | None:
        while not self._closed:
            now = self._note_stall()
            settled = self._disturbed + _SETTLE_S
            for topic, event in self._newest.items():
                if now >= min(settled, deadline) or self._is_current(event):
                    return topic
            if now >= deadline:
                return None
            self._changed.wait((min(settled, deadline) if self._newest else deadline) - now)
        raise closed()

    def _read(self, events: Socket) -> None:
        try:
            while not self._closed:
                self._clock.probe(self._disturbed)
                connecting = self._clock.measured == -math.inf and not self._clock.is_connected
                poller = zmq.Poller()
                poller.register(events, zmq.POLLIN)
                poller.register(self._clock.socket, zmq.POLLOUT if connecting else zmq.POLLIN)
                ready = dict(poller.poll(_POLL_MS))
                with self._changed:
                    self._last_turn = self._note_stall()
                    if events in ready:
                        self._keep(events.recv_multipart(), self._last_turn)
                    if self._clock.socket in ready and not connecting and self._clock.read_answer():
                        # Nothing says on which side of the step the events on their way were stamped.
                        self._newest.clear()
                        events, old = self._subscribe(), events
                        old.close()
                    if ready:
                        self._changed.notify_all()
        except ShiftError:  # the client was closed meanwhile
            self._closed = True
        finally:
            events.close()
            self._clock.socket.close()

    def _subscribe(self) -> Socket:
        socket = self._connector.open("events")
        for topic in self._topics:
            socket.subscribe(topic)
        return socket

    def _note_stall(self) -> float:
        """Notes whether the reading thread has been held up, so that events have queued. Returns the time."""
        if (now := time.monotonic()) - self._last_turn > _STALL_S:
            began, ended = self._stall
            self._stall = began if self._last_turn < ended + _STALL_S else self._last_turn, now
            self._disturbed = now
        return now

    def _keep(self, parts: list[bytes], arrived: float) -> None:
        if (topic := parts[0].decode(errors="replace")) not in self._topics:  # ZeroMQ matches by prefix
            return
        unix_s = None
        with suppress(ShiftError):  # `receive` raises it
            unix_s = sent_unix_s(decode(parts[-1]))
        if unix_s is None:  # without a time of its own, it may have been queued for all of a stall
            began, ended = self._stall
            arrived = began if arrived < ended + _STALL_S else arrived
        else:
            if abs(arrived - unix_s - self._last_offset_s) > _STALL_S:  # a clock has stepped, or the link has stalled
                self._disturbed = arrived
            self._last_offset_s = arrived - unix_s
        self._newest[topic] = _Received(parts[-1], arrived, unix_s)

    def _sent(self, event: _Received) -> float:
        """A lower bound on the monotonic time at which the service sent the event."""
        if event.unix_s is None:
            return event.arrived
        if self._clock.measured > -math.inf:
            sent = self._clock.earliest(event.unix_s)
        else:
            sent = event.unix_s - time.time() + time.monotonic() if self._connector.address.is_local else -math.inf
        return min(sent, event.arrived) if sent < event.arrived + _AHEAD_S else -math.inf  # or the clock has stepped

    def _is_current(self, event: _Received) -> bool:
        """Whether an event is from after the last disturbance, and its clock has been checked since."""
        is_timed = event.unix_s is None or self._clock.measured >= self._disturbed
        return is_timed and self._sent(event) > self._disturbed - _STALL_S
