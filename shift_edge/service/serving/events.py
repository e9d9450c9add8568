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
from ..sockets import Inbox
from ..tasks import Task
from . import incremental
from .incremental import Reply
from .requests import with_age

_DEFAULT_FIELD_VOXELS = (64, 64, 32)
_MAX_FIELD_CELLS = 2**21  # a few may wait for each subscriber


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
    def __init__(self, inbox: Inbox, live: LiveMap, intake: Intake) -> None:
        self._inbox, self._live, self._intake = inbox, live, intake
        self._half_size = field_size(live.mapper.config) / 2
        self._field_prefixes: set[bytes] = set()
        self._field: Task[Reply] | None = None
        self._last_field = -math.inf
        self.rate_hz: float = live.mapper.config["service.field_rate_hz"]
        self.fields_sent = 0

    def track_subscription(self, parts: list[memoryview]) -> None:
        """Handles XPUB's message for the first subscriber to a prefix, or for the last to leave."""
        kind, prefix = bytes(parts[0][:1]), bytes(parts[0][1:])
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
            self._publish(protocol.FIELD_TOPIC, stop.value.finish({"ok": True}))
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

    def _publish(self, topic: bytes, data: bytes | memoryview) -> None:
        with suppress(zmq.Again):
            self._inbox.socket.send_multipart([topic, data], zmq.NOBLOCK)
