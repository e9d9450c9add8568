"""One sensor's way from ROS messages to the service: wait for a pose, decode, send."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..client import Client
from ..errors import ShiftError
from ..poses import Floats
from ..recordings.bags.registered import has_travelled, repeats_points
from ..recordings.deskew import is_deskewed_topic, point_delays, pose_in_sweep
from ..recordings.formats.clouds import Cloud
from ..recordings.poses.rigid import inverted, turn_between
from ..recordings.ros.messages import as_capture, stamp_of
from ..recordings.source import Capture
from ..sensors import Camera
from ..wire.protocol import Body
from .clock import CaptureTime, RosClock
from .decoding import Decoding
from .inputs import Input
from .notices import Notices
from .placement import Mount, NotYet, Placement
from .poses import Poses
from .sender import Job, Sender
from .service_link import ServiceLink
from .transforms import JUMP_BACK_S

Found = TypeVar("Found")

_WAIT_S = 4.0  # Fast DDS may take 3 s to send a lost message again
_SWEEP_WAIT_S = 1.0
_MAX_WAITING, _MAX_WAITING_BYTES = 64, 32 << 20
_REPEAT_CHECK_S = 1.0
_QUIET_CODES = ("timeout", "closed", "old_epoch", "no_service")  # they are reported elsewhere, or are no fault


@dataclass(frozen=True)
class Shared:
    """The parts of the node that all its streams use."""

    poses: Poses
    clock: RosClock
    notices: Notices
    service: ServiceLink
    sender: Sender


@dataclass(eq=False)
class _Frame:
    message: Any
    stamp: float
    arrival: float
    captured: CaptureTime
    is_last_try: bool = False
    stored: Capture | None = None
    delays: Floats | None = None  # of a scan's points, after its stamp


class Stream:
    """The frames of one topic that are in one tf frame. Call it with the lock of the poses held.

    `name_of` gives the sensor's name in the service, from the service's status.
    """

    def __init__(self, source: Input, frame: str, name_of: Callable[["Stream", Body], str], shared: Shared) -> None:
        self.input, self.frame, self._name_of, self._shared = source, frame, name_of, shared
        self._placement = Placement(frame, source.options, shared.poses, self._note)
        self._decoding = Decoding(source, frame, shared.notices, lambda: shared.service.ranges(self.name))
        self._waiting: deque[_Frame] = deque()
        self._last_stamp = self._last_fault = -math.inf
        self._last_registered: tuple[Cloud, Floats, float] | None = None  # with its body's pose, and its arrival
        self._is_map = False
        self.name = ""
        self.received = self.fused = 0
        self.dropped = Counter[str]()

    def receive(self, message: Any) -> None:
        """Queues a frame for the next `advance`."""
        clock, stamp = self._shared.clock, stamp_of(message)
        stamp = stamp + self.input.options.time_offset if stamp else clock.now()
        if stamp < self._last_stamp - JUMP_BACK_S:
            self._note("time has gone back, as when a bag loops: the map is kept, and the older poses are dropped")
            self.drop_waiting()
            self._shared.poses.rewind(stamp)
        self._last_stamp, self.received = stamp, self.received + 1
        self._waiting.append(_Frame(message, stamp, time.monotonic(), clock.capture(stamp, self.input.topic)))

    def advance(self) -> None:
        """Sends the frames that have all they need, in order, and drops those that have waited too long."""
        while self._waiting:
            frame = self._waiting[0]
            is_full = len(self._waiting) > min(_MAX_WAITING, _MAX_WAITING_BYTES // (len(frame.message.data) + 1) + 1)
            frame.is_last_try = is_full or time.monotonic() > frame.arrival + _WAIT_S
            job = None
            try:
                with np.errstate(all="ignore"):
                    job = self._prepare(frame)
            except ShiftError as error:
                if isinstance(error, NotYet) and not frame.is_last_try:
                    return
                self._count(error, frame.arrival)
            if self._waiting and self._waiting.popleft() and job:  # unless its pose has shown that the world is new
                self._shared.sender.put(job)

    def drop_waiting(self) -> None:
        self.dropped["old_epoch"] += len(self._waiting)
        self._waiting.clear()

    def _prepare(self, frame: _Frame) -> Job:
        placement, service = self._placement, self._shared.service
        stored, status = self._decoded(frame), service.status
        if status is None:
            raise NotYet("there is no service", "no_service")
        has_autopilot = bool(status.get("autopilot"))
        if not has_autopilot:
            placement.source()
        name = self.name or self._name_of(self, status)
        configured = status["sensors"].get(name, {}).get("mount")
        find_mount = partial(placement.mount_at, frame.stamp, configured=configured, sensor=name)
        if placement.is_in_world:
            stored, frame.delays = self._in_sensor_frame(frame, lambda: find_mount("body")), None
        view = self._decoding.view_for(stored)
        if not service.suits(view.sensor):
            raise NotYet("there is no service", "no_service")
        self.name, axes = name, "optical" if isinstance(view.sensor, Camera) else "body"
        mount = self._known(frame, lambda: find_mount(view.stored_axes))
        in_body = mount.offset @ turn_between(axes, mount.axes)

        options: dict[str, Any] = {"stamp_ns": frame.captured.unix_ns, "live": frame.captured.is_live}
        if has_autopilot:  # its sectors need a map in its own frame, so the service gives each frame its pose
            self._note("the service has an autopilot, whose poses are used in place of those of ROS")
            body, pose, options["extrinsics"] = np.eye(4), None, None if configured else in_body
        else:
            body = self._known(frame, lambda: placement.body_at(frame.stamp))
            pose, options["extrinsics"] = body @ in_body, placement.extrinsics(body, in_body, axes, configured)
        if axes == "body" and frame.delays is not None:
            first, last = frame.delays.min(), frame.delays.max()
            if has_autopilot:
                options["sweep_ns"] = round((last - first) * 1e9)
            else:
                pose, options["end_pose"] = (self._in_sweep(frame, body, delay) @ in_body for delay in (first, last))
            options["times"] = (frame.delays - first).astype(np.float32) / np.float32(last - first)
            options["stamp_ns"] = max(options["stamp_ns"] + round(first * 1e9), 0)
        data, color = self._decoding.convert(stored, stamp_of(frame.message), frame.arrival, bool(status["color"]))
        integrate: Any = partial(Client.integrate_depth, color=color) if axes == "optical" else Client.integrate_scan
        stored = replace(stored, records=None) if isinstance(stored, Cloud) else stored  # it frees the message
        checkup, arrival = self._decoding.checkup, frame.arrival

        def done(error: ShiftError | None) -> None:
            self._count(error, arrival)
            if error is None and checkup:
                checkup.offer(partial(_as_sample, stored, body @ in_body, pose, options), body, *mount, arrival)

        return Job(
            lambda client: integrate(client, data, pose, view.sensor, name, **options),
            done,
            self,
            len(frame.message.data),
        )

    def _decoded(self, frame: _Frame) -> Capture:
        if frame.stored is None:
            frame.stored = as_capture(frame.message, "a message")
            may_deskew = not (self.input.options.no_deskew or is_deskewed_topic(self.input.topic))
            if isinstance(frame.stored, Cloud) and may_deskew and (field := frame.stored.time_field):
                frame.delays = point_delays(frame.stored, stamp_of(frame.message))
                if frame.delays is None and frame.stored.returns().any():
                    self._note(f"the scans are not deskewed: their field {field} does not hold the times of a sweep")
        return frame.stored

    def _count(self, error: ShiftError | None, arrival: float) -> None:
        if error is None:
            self.fused += 1
            if arrival > self._last_fault:
                self._shared.notices.clear(self)
            return
        self.dropped[error.code] += 1
        if error.code not in _QUIET_CODES:
            self._last_fault = max(self._last_fault, arrival)
            self._shared.notices.suspect(self, self.input.worded(str(error)))

    def _known(self, frame: _Frame, find: Callable[[], Found | None]) -> Found:
        """What `find` gives for the frame's stamp. If the poses do not cover that, the error says how they miss it."""
        try:
            found = find()
        except NotYet as error:
            if not frame.is_last_try or error.code != "late_poses":
                raise
            found = None
        if found is None:
            raise self._placement.why_unposed(frame.stamp, frame.arrival)
        return found

    def _in_sweep(self, frame: _Frame, at_stamp: Floats, delay_s: float) -> Floats:
        def pose_after(delay_s: float) -> Floats | None:
            try:
                return self._placement.body_at(frame.stamp + delay_s)
            except NotYet:
                if not frame.is_last_try and time.monotonic() < frame.arrival + _SWEEP_WAIT_S:
                    raise
                return None

        return pose_in_sweep(pose_after, at_stamp, delay_s)

    def _in_sensor_frame(self, frame: _Frame, find_mount: Callable[[], Mount | None]) -> Cloud:
        """Moves a cloud of the world back to where its rays began."""
        cloud, place = frame.stored, f"are in the world's frame {self.frame}"
        if not isinstance(cloud, Cloud):
            raise ShiftError(f"the images {place}, and must be in the camera's own", "bad_frame")
        body = self._known(frame, lambda: self._placement.body_at(frame.stamp))
        world = self._known(frame, lambda: self._placement.frame_in_world(frame.stamp))
        if self._repeats(cloud, body, frame.arrival):
            cause = "they repeat their points as the vehicle moves, like a map: remap to a topic of single scans"
            raise ShiftError(f"the clouds {place}, and {cause}", "bad_frame")
        mount = self._known(frame, find_mount)
        sensor = body @ mount.offset @ turn_between("body", mount.axes)
        return cloud.moved((inverted(sensor) @ world)[:3] / (1, 1, 1, self.input.options.depth_scale or 1))

    def _repeats(self, cloud: Cloud, body: Floats, arrival: float) -> bool:
        """Rays to a map's points would carve through all that stands between. The first two clouds usually tell."""
        last = self._last_registered
        if last is None:
            self._last_registered = replace(cloud, records=None), body, arrival - _REPEAT_CHECK_S
        elif arrival > last[2] + _REPEAT_CHECK_S and has_travelled(last[1], body):
            self._is_map = repeats_points(last[0], cloud)
            self._last_registered = replace(cloud, records=None), body, arrival
        return self._is_map

    def _note(self, text: str) -> None:
        self._shared.notices.note(self.input.worded(text))


def _as_sample(stored: Capture, at_stamp: Floats, start: Floats | None, options: Mapping[str, Any]) -> Capture:
    """A scan as if it had all been taken at its stamp. A skewed one would seem to have a wrong pose."""
    if not isinstance(stored, Cloud) or start is None or "end_pose" not in options:
        return stored
    first, last = (inverted(at_stamp) @ np.array([start, options["end_pose"]]))[:, :3].astype(np.float32)
    return stored.moved(first + options["times"][:, None, None] * (last - first))
