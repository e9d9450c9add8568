"""Client: sends frames and queries to a running service, with the same calls as Mapper. It needs no C core."""

from __future__ import annotations

import math
import reprlib
import time
import weakref
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.files import PathLike
from .._util.inputs import as_points, as_unknown
from ..errors import ShiftError
from ..sensors import Camera, Lidar
from ..wire.protocol import Body
from . import _bodies
from ._bodies import ServedAnswer, ServedChanges, ServedGrid, ServedPath, ServedSectors
from ._events import Event, Subscription
from ._outbox import Outbox
from ._requests import Requester
from ._sockets import Connector

__all__ = [
    "Client",
    "Event",
    "ServedAnswer",
    "ServedChanges",
    "ServedGrid",
    "ServedPath",
    "ServedSectors",
    "Subscription",
]

_TOPICS = ("status", "field")
_FRAMES_KEEP_S = 2.0
_POLL_INTERVAL_S = 0.02


class Client:
    """A connection to `shift-edge serve`. It is thread-safe, and the service may start later or restart.

    Use it in a `with` statement, or call `close`. Lengths are in metres.

    Args:
        address: `ipc://DIRECTORY` or `tcp://HOST:PORT`. By default it finds this machine's service.
        timeout_s: How long a request waits for its reply. Then it raises ShiftError with the code "timeout".
        secret_key_file: This client's .key_secret file, for a service that uses CURVE.
        service_key_file: The service's public .key file. CURVE needs both files.

    Raises:
        ShiftError: The address, the time-out or a key file is invalid.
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
        """The service's address, as given or as found."""
        return str(self._connector.address)

    @property
    def discarded(self) -> int:
        """The number of frames and poses that this client dropped, because no service received them in time."""
        return self._outbox.discarded

    def close(self) -> None:
        """Sends the queued frames, which can take a few seconds, then closes the connection and all subscriptions."""
        self._close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Non-blocking input

    def send_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike | None,
        camera: Camera,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        color: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> None:
        """Sends a depth image without blocking. A busy service drops it if a newer frame of the sensor arrives.

        Args:
            depth: H x W depth along the optical axis: uint16 in units of `camera.depth_scale`, or float in metres. 0,
                65535 (uint16), NaN, infinite and negative values mean no return.
            pose: The 4x4 sensor-to-world matrix, in metres. With None, the service uses the body's pose at the frame's
                timestamp and the sensor's extrinsics.
            camera: The camera's intrinsics.
            sensor: The NAME of the `sensors.NAME.*` settings and extrinsics to use.
            stamp_ns: The Unix time of capture, in nanoseconds. The default is now, or the time of arrival if the
                service is on another machine.
            color: H x W x 3 uint8 RGB, registered to the depth. It is used only if `map.color` is true.
            extrinsics: The 4x4 sensor-to-body matrix of this frame, in place of the settings', as for a gimbal.

        Raises:
            ShiftError: The frame is invalid or too large, or the client is closed. The service's own errors are not
                raised; `status()` counts them in `frames_dropped`.
        """
        self._send(_bodies.depth_body(depth, pose, camera, sensor, color, extrinsics), stamp_ns)

    def send_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike | None,
        lidar: Lidar,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        times: ArrayLike | None = None,
        end_pose: ArrayLike | None = None,
        sweep_ns: int | None = None,
        extrinsics: ArrayLike | None = None,
    ) -> None:
        """Sends a LiDAR scan without blocking. A busy service drops it if a newer frame of the sensor arrives.

        Args:
            points: N x 3 points in the sensor's frame, in metres, in any order. Further columns are ignored.
            pose: The 4x4 sensor-to-world matrix, in metres. With None, the service uses the body's pose at the frame's
                timestamp and the sensor's extrinsics.
            lidar: The size and field of view of the LiDAR's range image.
            sensor: The NAME of the `sensors.NAME.*` settings and extrinsics to use.
            stamp_ns: The Unix time of capture, in nanoseconds. The default is now, or the time of arrival if the
                service is on another machine.
            times: To deskew the scan: each point's time, from 0 at the start of the sweep to 1 at its end.
            end_pose: With `times` and `pose`: the sensor's pose at the end of the sweep.
            sweep_ns: With `times` and no `pose`: the sweep's duration, in nanoseconds. The service uses the body's
                poses at `stamp_ns` and this much later. Without `stamp_ns`, the sweep has just ended.
            extrinsics: The 4x4 sensor-to-body matrix of this frame, in place of the settings', as for a gimbal.

        Raises:
            ShiftError: The frame is invalid or too large, or the client is closed. The service's own errors are not
                raised; `status()` counts them in `frames_dropped`.
        """
        self._send(_bodies.scan_body(points, pose, lidar, sensor, times, end_pose, sweep_ns, extrinsics), stamp_ns)

    def send_pose(self, pose: ArrayLike, stamp_ns: int | None = None) -> None:
        """Sends the body's pose without blocking. The service interpolates these for frames without a pose.

        Args:
            pose: The 4x4 body-to-world matrix, in metres. The body has x forward, y left and z up.
            stamp_ns: The Unix time of the pose, in nanoseconds. The default is now, or the time of arrival if the
                service is on another machine.

        Raises:
            ShiftError: The pose or the timestamp is invalid, or the client is closed.
        """
        self._send(_bodies.pose_body(pose), stamp_ns)

    # Acknowledged input

    def integrate_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike | None,
        camera: Camera,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        color: ArrayLike | None = None,
        extrinsics: ArrayLike | None = None,
        live: bool = False,
    ) -> Body:
        """Sends a depth image and waits until it is fused. A newer frame never replaces it.

        The arguments are those of `send_depth`. Queries reflect the image after the next ESDF update. With `live`, it
        is refused if it is stamped before the last reset, as with `send_depth`: its pose may be in the old frame.

        Returns:
            The service's reply, with the map's `epoch`.

        Raises:
            ShiftError: The frame is invalid, the service refused it, or the request timed out.
        """
        body = _bodies.depth_body(depth, pose, camera, sensor, color, extrinsics)
        return self._request(self._stamped(body | {"live": bool(live)}, stamp_ns))

    def integrate_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike | None,
        lidar: Lidar,
        sensor: str | None = None,
        stamp_ns: int | None = None,
        *,
        times: ArrayLike | None = None,
        end_pose: ArrayLike | None = None,
        sweep_ns: int | None = None,
        extrinsics: ArrayLike | None = None,
        live: bool = False,
    ) -> Body:
        """Sends a LiDAR scan and waits until it is fused. A newer frame never replaces it.

        The arguments are those of `send_scan`, and `live` is as in `integrate_depth`. Queries reflect the scan after
        the next ESDF update.

        Returns:
            The service's reply, with the map's `epoch`.

        Raises:
            ShiftError: The frame is invalid, the service refused it, or the request timed out.
        """
        body = _bodies.scan_body(points, pose, lidar, sensor, times, end_pose, sweep_ns, extrinsics)
        return self._request(self._stamped(body | {"live": bool(live)}, stamp_ns))

    def integrate_pose(self, pose: ArrayLike, stamp_ns: int | None = None) -> None:
        """Sends the body's 4x4 pose at Unix time `stamp_ns` (by default now), and waits until it is stored.

        Raises:
            ShiftError: The pose or the timestamp is invalid, or the request timed out.
        """
        self._request(self._stamped(_bodies.pose_body(pose), stamp_ns))

    def update_esdf(self) -> None:
        """Waits until the ESDF includes every acknowledged frame. The service schedules the update itself.

        Raises:
            ShiftError: The ESDF did not catch up within the client's time-out.
        """
        start, fused = time.monotonic(), math.inf
        while True:
            waited_s, status = time.monotonic() - start, self.status()
            fused = min(fused, status["frames_fused"])
            # While frames stream in, the ESDF may always be stale. Release 0.1 shows its progress only in the age.
            caught_up = status["frames_in_esdf"] >= fused if "frames_in_esdf" in status else status["age_s"] < waited_s
            if caught_up or not status["map"]["esdf_stale"]:
                return
            if waited_s > self._timeout_s:
                raise ShiftError(f"the ESDF at {self.address} did not catch up in {self._timeout_s:g} s", "timeout")
            time.sleep(_POLL_INTERVAL_S)

    # Queries

    def query(self, points: ArrayLike, unknown: Literal["blocked", "free"] = "free") -> ServedAnswer:
        """Returns the ESDF's distance and gradient at each point, by trilinear interpolation.

        Args:
            points: N x 3 world positions in metres, or a single one.
            unknown: How to treat unobserved space. With "blocked", a distance is to the nearest surface or unobserved
                space, and is finite everywhere: 0 or less in unobserved space. The vehicle's track counts as observed.

        Returns:
            The distance to the nearest observed surface, its gradient, and whether the point is known.

        Raises:
            ShiftError: An argument is invalid, or the request timed out.
        """
        rows = as_points(points)
        return _bodies.read_answer(self._request(_bodies.query_body(rows, as_unknown(unknown))), len(rows))

    def check_path(
        self,
        waypoints: ArrayLike,
        radius: float,
        unknown: Literal["blocked", "free"] = "blocked",
        *,
        escape: bool = False,
    ) -> ServedPath:
        """Checks whether a sphere can move along a path without a collision.

        Args:
            waypoints: N x 3 world positions in metres, joined by straight segments. One is enough.
            radius: The sphere's radius in metres, from 0 to `esdf.max_distance`.
            unknown: How to treat unobserved space. With "blocked", all space that the sphere touches must have been
                observed, or be assumed free because the vehicle flew through it.
            escape: Lets a path start too near to something. It is then clear if its clearance grows until it reaches
                the radius, and stays there.

        Returns:
            A result that is true if the path is clear, with the minimum clearance and the first blocked point.

        Raises:
            ShiftError: An argument is invalid, or the path is too long, or the request timed out.
        """
        return _bodies.read_path(self._request(_bodies.path_body(waypoints, radius, unknown, escape)))

    def grid(self, low: ArrayLike, high: ArrayLike, unknown: Literal["blocked", "free"] = "free") -> ServedGrid:
        """Returns a dense copy of the ESDF that covers an axis-aligned box.

        Args:
            low: The box's minimum corner: x, y and z in the world frame, in metres.
            high: The box's maximum corner.
            unknown: How to treat unobserved space, as in `query`.

        Raises:
            ShiftError: An argument is invalid, or the box needs too many cells, or the request timed out.
        """
        return _bodies.read_grid(self._request(_bodies.grid_body(low, high, as_unknown(unknown))))

    def sectors(
        self, centre: ArrayLike, heading: float, reach: float, below: float, above: float, count: int = 36
    ) -> ServedSectors:
        """Returns the horizontal distance to the nearest obstacle in each sector around a point.

        The arguments and the distances are those of `Mapper.sectors`.

        Raises:
            ShiftError: An argument is invalid, or the request timed out.
        """
        return _bodies.read_sectors(self._request(_bodies.sectors_body(centre, heading, reach, below, above, count)))

    def mesh(self, timeout_s: float = 60.0) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Returns the map's surface as a triangle mesh. It waits up to `timeout_s` seconds.

        Returns:
            The vertices (V x 3, world frame, metres) and the triangles (T x 3 vertex indices). Triangles share their
            vertices, and run anticlockwise as seen from free space.

        Raises:
            ShiftError: The service has too little memory for the mesh, or the request timed out.
        """
        return _bodies.read_mesh(self._request({"op": "mesh"}, timeout_s))

    def changes(self, since: Sequence[int] | None = None, *, defer: bool = False) -> ServedChanges:
        """Returns the blocks that have changed, with their meshes, colours and obstacles, and those that have gone.

        Args:
            since: The `cursor` of the last reply. With None, it starts with the whole map.
            defer: For a display: changes of up to a voxel come late, so that a still scene sends almost nothing.

        Raises:
            ShiftError: The cursor is invalid, or the request timed out.
        """
        return _bodies.read_changes(self._request(_bodies.changes_body(since, defer)))

    def status(self) -> Body:
        """Returns a dict of the service's state, warnings and counters, or raises ShiftError on a time-out.

        It includes `state`, `warnings`, `age_s`, `epoch`, `frames_fused`, `frames_dropped` (a count per reason) and
        `map` (as from `Mapper.stats`). docs/wire-protocol.md lists every key.
        """
        return self._request({"op": "status"})

    def subscribe(self, *topics: Literal["status", "field"]) -> Subscription:
        """Subscribes to the service's events, and returns a `Subscription` to receive them from.

        Args:
            *topics: "status", and "field" for the ESDF around the vehicle. The default is both.

        Raises:
            ShiftError: A topic is unknown, or the client is closed.
        """
        if not all(isinstance(topic, str) and topic in _TOPICS for topic in topics):
            raise ShiftError(f'the topics are "status" and "field", not {reprlib.repr(topics)}')
        subscription = Subscription(self._connector, topics or _TOPICS, self._timeout_s, owner=self)
        self._subscriptions.add(subscription)
        return subscription

    # The map as a whole

    def save(self, name: str | None = None, timeout_s: float = 60.0) -> Body:
        """Makes the service save its map in its state directory, and waits until the file is written.

        Args:
            name: The file's name, without a folder. With None, the service writes its checkpoint.
            timeout_s: How long to wait, in seconds.

        Returns:
            The service's reply, with the file's `path` and the map's `epoch`.

        Raises:
            ShiftError: The name is invalid, the file cannot be written, or the request timed out.
        """
        named = {} if name is None else {"name": _bodies.as_name(name, "a map", "bad_field")}
        return self._request({"op": "save", **named}, timeout_s)

    def reset(self, timeout_s: float = 60.0, *, at_start: bool = False) -> Body:
        """Empties the service's map, as `Mapper.reset` does, and deletes its checkpoint.

        Args:
            timeout_s: How long to wait, in seconds.
            at_start: The vehicle stands at a new start, with `vehicle.start_radius` clear around it. Otherwise only
                the space that was known to be clear around the body is assumed free.

        Returns:
            The service's reply, with the new `epoch`.

        Raises:
            ShiftError: The checkpoint cannot be deleted, or the request timed out.
        """
        return self._request(_bodies.reset_body(at_start), timeout_s)

    def reanchor(self, new_from_old: ArrayLike, timeout_s: float = 60.0) -> Body:
        """Moves the service's map to a new world frame, as `Mapper.reanchor` does, and starts a new epoch.

        Send no pose of the new frame until it returns. Frames and poses that are stamped before it are dropped.

        Args:
            new_from_old: The rigid 4x4 matrix that takes a point of the old world frame to the new one.
            timeout_s: How long to wait, in seconds.

        Returns:
            The service's reply, with the new `epoch`.

        Raises:
            ShiftError: The matrix is invalid. Or the old checkpoint cannot be deleted, or the request timed out: then
                the map has moved if the epoch has changed, and the call must not be repeated.
        """
        return self._request(_bodies.reanchor_body(new_from_old), timeout_s)

    def preflight(self, timeout_s: float = 60.0) -> Body:
        """Makes the service check its autopilot's parameters, its poses and its sensors. It takes a few seconds.

        Returns:
            The service's reply, with `safe` and the `findings`.

        Raises:
            ShiftError: The service has no `mavlink.port`, or did not answer within `timeout_s` seconds.
        """
        return self._request({"op": "preflight"}, timeout_s)

    def _request(self, body: Body, timeout_s: float | None = None) -> Body:
        wait_s = self._timeout_s if timeout_s is None else _bodies.as_seconds(timeout_s)
        reply = self._requester.ask(body, wait_s, connect_s=self._timeout_s)
        _bodies.check_echo(body, reply)
        return reply

    def _send(self, body: Body, stamp_ns: int | None) -> None:
        self._outbox.put(_bodies.pack(self._stamped(body, stamp_ns)))

    def _stamped(self, body: Body, stamp_ns: int | None) -> Body:
        if stamp_ns is not None:
            return {**body, "stamp_ns": _bodies.as_stamp(stamp_ns)}
        # Stamp it here, so that its age includes any time in a queue. Not for a remote service: its clock may differ.
        began_ns = time.time_ns() - body.get("sweep_ns", 0)
        return {**body, "stamp_ns": began_ns} if self._connector.address.is_local else body


def _close_all(
    subscriptions: weakref.WeakSet[Subscription], requester: Requester, outbox: Outbox, connector: Connector
) -> None:
    for subscription in list(subscriptions):
        subscription.close()
    requester.close()
    outbox.close()
    connector.close()
