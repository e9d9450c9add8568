"""Client: Mapper's calls, answered by a service. It needs no C core."""

from __future__ import annotations

import reprlib
import time
import weakref
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.files import PathLike
from .._util.inputs import as_points
from ..errors import ShiftError
from ..sensors import Camera, Lidar
from ..wire.protocol import Body
from . import _bodies
from ._bodies import ServedAnswer, ServedGrid, ServedPath
from ._events import Event, Subscription
from ._outbox import Outbox
from ._requests import Requester
from ._sockets import Connector

__all__ = ["Client", "Event", "ServedAnswer", "ServedGrid", "ServedPath", "Subscription"]

_TOPICS = ("status", "field")
_FRAMES_KEEP_S = 2.0
_LOOK_AGAIN_S = 0.02


class Client:
    """A connection to `shift-edge serve`, which may start later, or restart. Any thread may call it.

    Without an address it finds this machine's service. With CURVE it needs its own secret key file, and the service's
    public one. A request with no answer within `timeout_s` raises a ShiftError whose code is "timeout".
    """

    def __init__(
        self,
        address: str | None = None,
        timeout_s: float = 3.0,
        *,
        secret_key_file: PathLike | None = None,
        service_key_file: PathLike | None = None,
    ) -> None:
        self._timeout_s = _bodies.as_seconds(timeout_s)
        self._connector = Connector(address, secret_key_file, service_key_file)
        self._requester = Requester(self._connector)
        self._outbox = Outbox(self._connector, _FRAMES_KEEP_S)
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()
        # This also runs at exit, so that a script which forgets to close still delivers its last frames.
        self._close = weakref.finalize(
            self, _close_all, self._subscriptions, self._requester, self._outbox, self._connector
        )

    @property
    def address(self) -> str:
        """The address that was given or found."""
        return str(self._connector.address)

    @property
    def discarded(self) -> int:
        """How many frames and poses never left this client, because no service took them in time."""
        return self._outbox.discarded

    def close(self) -> None:
        """Delivers the frames that still wait, which takes a moment, and ends all subscriptions."""
        self._close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Frames that never block. A pose of None takes the body's pose at the frame's stamp, and the sensor's mount.

    def send_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike | None,
        camera: Camera,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        color: ArrayLike | None = None,
    ) -> None:
        """Sends an H x W image, uint16 or float in metres. A busy service drops it for a newer one.

        `color` is H x W x 3 uint8 RGB, registered to the depth. Only a service with `map.color` uses it.
        """
        self._send(_bodies.depth_body(depth, pose, camera, sensor, color), stamp_ns)

    def send_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike | None,
        lidar: Lidar,
        sensor: str | None = None,
        stamp_ns: int | None = None,
    ) -> None:
        """The same for N x 3 points in the sensor's frame. Further columns are ignored."""
        self._send(_bodies.scan_body(points, pose, lidar, sensor), stamp_ns)

    def send_pose(self, pose: ArrayLike, stamp_ns: int | None = None) -> None:
        """Sends the body's pose, for frames that have none."""
        self._send(_bodies.pose_body(pose), stamp_ns)

    # The same, acknowledged: nothing is dropped, and the service's errors are raised.

    def integrate_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike | None,
        camera: Camera,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        color: ArrayLike | None = None,
    ) -> Body:
        """As `send_depth`, but returns the service's reply once the image is fused."""
        return self._ask(self._stamped(_bodies.depth_body(depth, pose, camera, sensor, color), stamp_ns))

    def integrate_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike | None,
        lidar: Lidar,
        sensor: str | None = None,
        stamp_ns: int | None = None,
    ) -> Body:
        """As `send_scan`, but returns the service's reply once the scan is fused."""
        return self._ask(self._stamped(_bodies.scan_body(points, pose, lidar, sensor), stamp_ns))

    def integrate_pose(self, pose: ArrayLike, stamp_ns: int | None = None) -> None:
        """As `send_pose`, but returns once the service holds the pose."""
        self._ask(self._stamped(_bodies.pose_body(pose), stamp_ns))

    def update_esdf(self) -> None:
        """Waits until the field holds every frame that has been acknowledged. The service refreshes it by itself."""
        start = time.monotonic()
        while True:
            waited_s, status = time.monotonic() - start, self.status()
            # While frames stream in there is always more to do, but a later frame in the field proves as much.
            if not status["map"]["esdf_stale"] or status["age_s"] < waited_s:
                return
            if waited_s > self._timeout_s:
                raise ShiftError(f"the field at {self.address} did not catch up in {self._timeout_s:g} s", "timeout")
            time.sleep(_LOOK_AGAIN_S)

    # Answers

    def query(self, points: ArrayLike) -> ServedAnswer:
        """The trilinear distance and gradient at N x 3 points, or at one."""
        rows = as_points(points)
        return _bodies.read_answer(self._ask(_bodies.query_body(rows)), len(rows))

    def check_path(
        self, waypoints: ArrayLike, radius: float, unknown: Literal["blocked", "free"] = "blocked"
    ) -> ServedPath:
        """Sweeps a ball along straight stretches. With `unknown="blocked"`, all that it touches must have been seen."""
        return _bodies.read_path(self._ask(_bodies.path_body(waypoints, radius, unknown)))

    def grid(self, low: ArrayLike, high: ArrayLike) -> ServedGrid:
        """A dense copy of the field that can answer for every point of this box."""
        return _bodies.read_grid(self._ask(_bodies.grid_body(low, high)))

    def mesh(self, timeout_s: float = 60.0) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Shared vertices, and triangles that run anticlockwise as seen from free space."""
        return _bodies.read_mesh(self._ask({"op": "mesh"}, timeout_s))

    def status(self) -> Body:
        """The service's state and counts."""
        return self._ask({"op": "status"})

    def subscribe(self, *topics: Literal["status", "field"]) -> Subscription:
        """Listens to these topics, or to both."""
        if not all(isinstance(topic, str) and topic in _TOPICS for topic in topics):
            raise ShiftError(f'the topics are "status" and "field", not {reprlib.repr(topics)}')
        subscription = Subscription(self._connector, topics or _TOPICS, self._timeout_s, owner=self)
        self._subscriptions.add(subscription)
        return subscription

    # The map as a whole

    def save(self, name: str | None = None, timeout_s: float = 60.0) -> Body:
        """Has the service write its checkpoint, or a map of this name, in its state directory."""
        named = {} if name is None else {"name": _bodies.as_name(name, "a map", "bad_field")}
        return self._ask({"op": "save", **named}, timeout_s)

    def reset(self, timeout_s: float = 60.0) -> Body:
        """Empties the map, which starts a new epoch."""
        return self._ask({"op": "reset"}, timeout_s)

    def _ask(self, body: Body, timeout_s: float | None = None) -> Body:
        wait_s = self._timeout_s if timeout_s is None else _bodies.as_seconds(timeout_s)
        return self._requester.ask(body, wait_s, connect_s=self._timeout_s)

    def _send(self, body: Body, stamp_ns: int | None) -> None:
        self._outbox.put(_bodies.pack(self._stamped(body, stamp_ns)))

    def _stamped(self, body: Body, stamp_ns: int | None) -> Body:
        if stamp_ns is not None:
            return {**body, "stamp_ns": _bodies.as_stamp(stamp_ns)}
        # Stamped here, a frame that has to wait shows its true age. Another machine's clock may differ, though.
        return {**body, "stamp_ns": time.time_ns()} if self._connector.address.is_local else body


def _close_all(
    subscriptions: weakref.WeakSet[Subscription], requester: Requester, outbox: Outbox, connector: Connector
) -> None:
    for subscription in list(subscriptions):
        subscription.close()
    requester.close()
    outbox.close()
    connector.close()
