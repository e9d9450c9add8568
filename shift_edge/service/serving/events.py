"""The events socket: publishes `status`, and the ESDF around the vehicle (`field`) while it has subscribers."""

import math
import time
from contextlib import suppress

import numpy as np
import zmq
from numpy.typing import NDArray

from ...config import Config
from ...errors import ShiftError
from ...wire import protocol
from ...wire.protocol import Body
from ..ingest.intake import Intake
from ..live_map import LiveMap
from ..sockets import QUEUED_EVENTS, Message, Port
from ..tasks import Task
from . import incremental
from .incremental import Reply
from .requests import with_age

_DEFAULT_FIELD_VOXELS = (64, 64, 32)
_MAX_FIELD_CELLS = 2**21  # a few may wait for each subscriber
_MAX_UNREAD_BYTES = 8 << 20


def field_size(config: Config) -> NDArray[np.float64]:
    """Returns the size of the `field` event's box in metres, or raises ShiftError if it is too large."""
    size, voxel_size = np.array(config["service.field_size"]), config["map.voxel_size"]
    if not size.any():
        return np.asarray(np.multiply(_DEFAULT_FIELD_VOXELS, voxel_size))
    if (cells := np.prod(size / voxel_size + 3)) > _MAX_FIELD_CELLS:
        text = f"service.field_size needs {cells:,.0f} cells, and the limit is {_MAX_FIELD_CELLS:,}"
        raise ShiftError(f"bad setting: {text}", "bad_settings")
    return size


class Events:
    def __init__(self, port: Port, live: LiveMap, intake: Intake) -> None:
        self._port, self._live, self._intake = port, live, intake
        self._unread: list[zmq.MessageTracker] = []
        self._half_size = field_size(live.mapper.config) / 2
        self._field_prefixes: set[bytes] = set()
        self._field: Task[Reply] | None = None
        self._last_field = -math.inf
        self.rate_hz: float = live.mapper.config["service.field_rate_hz"]
        self.fields_sent = 0

    def track_subscription(self, message: Message) -> None:
        """Handles XPUB's message for the first subscriber to a prefix, or for the last to leave."""
        kind, prefix = bytes(message.parts[0][:1]), bytes(message.parts[0][1:])
        if kind == b"\1" and protocol.FIELD_TOPIC.startswith(prefix):
            self._field_prefixes.add(prefix)
        elif kind == b"\0":
            self._field_prefixes.discard(prefix)

    def publish_status(self, status: Body) -> None:
        self._publish(protocol.STATUS_TOPIC, protocol.encode({"ok": True} | status))

    def next_due(self) -> float:
        wanted = self._field_prefixes and self.rate_hz and self._intake.position is not None
        return self._last_field + 1 / self.rate_hz if wanted else math.inf

    def work(self) -> bool:
        """Runs one step of the `field` event. Returns false if none is due."""
        try:
            if self._field is None:
                if (due := self.next_due()) > (now := time.monotonic()):
                    return False
                self._last_field = due if now - due < 1 / self.rate_hz else now
                self._field = self._begin_field()
            next(self._field)
        except StopIteration as stop:
            self._publish_field(stop.value.finish({"ok": True}))
            self.fields_sent += 1
            self._field = None
        except ShiftError:  # the epoch has changed, or the box is outside its coordinate range
            self._field = None
        return True

    def _begin_field(self) -> Task[Reply]:
        mapper, centre = self._live.served, self._intake.position
        assert centre is not None
        box = incremental.grid_box(centre - self._half_size, centre + self._half_size, mapper.config["map.voxel_size"])
        return with_age(self._live, incremental.grid(mapper, *box, mapper.config["service.field_unknown"]))

    def _publish_field(self, data: memoryview) -> None:
        """Subscribers share a message, but those that stall at different times hold different ones."""
        self._unread = [tracker for tracker in self._unread if not tracker.done]
        if len(self._unread) > max(QUEUED_EVENTS + 1, _MAX_UNREAD_BYTES // len(data)):
            for connection in self._port.connections:
                if connection.is_blocked():
                    self._port.connections.drop(connection, "it does not read its field events")
        message = zmq.Frame(data, track=True, copy=False)
        assert message.tracker is not None
        self._unread.append(message.tracker)
        self._publish(protocol.FIELD_TOPIC, message)

    def _publish(self, topic: bytes, data: bytes | zmq.Frame) -> None:
        with suppress(zmq.Again):
            self._port.socket.send_multipart([topic, data], zmq.NOBLOCK)
