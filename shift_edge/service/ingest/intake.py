"""Validates incoming frames and poses, pairs them, and queues frames until they are fused or superseded."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...config import Kind
from ...errors import ShiftError
from ...mapper import Mapper
from ...poses import Pose, transform
from ...sensors import Camera, Lidar
from ...wire.protocol import Body
from .. import messages
from ..log import Warnings, log
from .pose_history import PoseHistory
from .sensor_registry import Sensor, SensorRegistry
from .wall_clock import WallClock

OPERATIONS = ("depth", "scan", "pose")
DROP_REASONS = ("overload", "no_pose", "pose_gap", "other_clock", "old_epoch", "out_of_order", "malformed")

_MAX_WAITING, _MAX_WAITING_BYTES = 16, 4 << 20  # frames that wait for a pose, per sensor
_MAX_UNACKNOWLEDGED, _MAX_UNACKNOWLEDGED_BYTES = 64, 4 << 20  # over all clients
_LARGE_FRAME_BYTES, _MAX_QUEUED_BYTES = 4 << 20, 32 << 20  # over all queues
_AHEAD_WARNING_S = 0.05


class Sender(NamedTuple):
    """A client on the requests socket that waits for an acknowledgement."""

    peer: bytes
    acknowledge: Callable[[ShiftError | None], None]


@dataclass(eq=False)
class Frame:
    """A queued frame. `arrival` and `captured` are monotonic times, which err early so that no age is too low."""

    sensor: Sensor
    model: Camera | Lidar
    data: NDArray[Any]
    extrinsics: Pose
    pose: Pose | None
    stamp_ns: int
    arrival: float
    captured: float
    wait_until: float
    sender: Sender | None
    color: NDArray[Any] | None = None
    times: NDArray[Any] | None = None  # of a scan to deskew, from 0 at `pose` to 1 at `end_pose`
    end_pose: Pose | None = None
    sweep_ns: int = 0
    has_own_extrinsics: bool = False

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.data, self.color, self.times) if array is not None)

    @property
    def pose_stamps(self) -> tuple[int, ...]:
        """The times at which it needs the body's pose, if it has no pose of its own."""
        return (self.stamp_ns, self.stamp_ns + self.sweep_ns) if self.sweep_ns else (self.stamp_ns,)


class Intake:
    """The frame queues. A frame with a `sender` must be acknowledged, so a newer one never supersedes it."""

    def __init__(self, mapper: Mapper, warnings: Warnings) -> None:
        self._check_pose, self._warnings = mapper.check_pose, warnings
        self._pose_wait_s: float = mapper.config["service.pose_wait_s"]
        self._poses = PoseHistory(mapper.config["service.max_pose_gap_s"])
        self._keeps_color: bool = mapper.config["map.color"]
        self._clock = WallClock()
        self._waiting: dict[str, list[Frame]] = {}
        self._ready: dict[str, list[Frame]] = {}  # by sensor, in round-robin order
        self._unacknowledged: list[Frame] = []
        self._requests_turn = False
        self._epoch_start = self._reanchored = -math.inf
        self._position_time = -math.inf
        self.sensors = SensorRegistry(mapper.config, warnings)
        self.position: NDArray[Any] | None = None  # the body's newest position
        self.dropped = dict.fromkeys(DROP_REASONS, 0)
        self.poses_received = 0
        self.pose_doubt: str | None = None  # why the autopilot does not trust its pose, while it does not
        self.on_fusion: Callable[[Frame], None] = lambda _: None

    def receive(self, op: str, body: Body, arrival: float, sender: Sender | None = None) -> None:
        """Accepts a `depth`, `scan` or `pose`. If it raises, nothing was queued or will be acknowledged."""
        self.follow_clock()
        stamp_ns = messages.field(body, "stamp_ns", int, None)
        if op == "pose":
            pose = messages.pose(body)
            if stamp_ns is not None:
                self._refuse_old_epoch(self._clock.to_monotonic(stamp_ns), is_live=not sender)
            self.add_pose(self._clock.now_ns() if stamp_ns is None else stamp_ns, pose)
            if sender:
                sender.acknowledge(None)
            return
        frame = self._read_frame(op, body, stamp_ns, arrival, sender)
        if frame.nbytes > _LARGE_FRAME_BYTES and self._queued_bytes() > _MAX_QUEUED_BYTES:
            raise ShiftError("too many large frames are waiting: send fewer or smaller ones", "busy")
        if self.pose_doubt:
            raise ShiftError(f"the autopilot does not trust its pose: {self.pose_doubt}", "no_pose")
        if sender:
            is_first = not any(other.sender and other.sender.peer == sender.peer for other in self._unacknowledged)
            if self._unacknowledged_full(4 if is_first else 1):  # one client's flood must not block the others
                raise ShiftError("too many frames await their replies: send the next when one has come", "busy")
            self._unacknowledged.append(frame)
        elif frame.pose is None:
            self._wait_for_pose(frame)
        else:
            self._make_ready([frame])

    def add_pose(self, stamp_ns: int, pose: Pose) -> None:
        """Stores the body's pose at a Unix time."""
        self._check_pose(pose)
        self._store_pose(stamp_ns, self._clock.to_monotonic(stamp_ns), pose)

    def add_pose_monotonic(self, monotonic_s: float, pose: Pose) -> None:
        """Stores the body's pose at a monotonic time, which stays valid if the wall clock steps."""
        self.follow_clock()
        self._check_pose(pose)
        self._store_pose(self._clock.to_unix_ns(monotonic_s), monotonic_s, pose)

    def unix_ns(self, monotonic_s: float) -> int:
        """Converts a monotonic time by the wall clock as it is now."""
        self.follow_clock()
        return self._clock.to_unix_ns(monotonic_s)

    def pair(self) -> None:
        """Gives waiting frames their poses, and drops those that have waited too long."""
        for name, frames in list(self._waiting.items()):
            self._waiting[name] = [frame for frame in frames if self._must_wait(frame)]
            if not self._waiting[name]:
                del self._waiting[name]
            if paired := [frame for frame in frames if frame.pose is not None]:
                self._make_ready(paired)
        self._unacknowledged = [
            frame for frame in self._unacknowledged if self._must_wait(frame) or frame.pose is not None
        ]

    def take(self) -> Frame | None:
        """Returns the next frame to fuse, in round-robin order over the sensors and over the two sockets."""
        requested = next((frame for frame in self._unacknowledged if frame.pose is not None), None)
        self._requests_turn = not self._requests_turn
        if requested and (self._requests_turn or not self._ready):
            self._unacknowledged.remove(requested)
            return requested
        if not self._ready:
            return None
        name = next(iter(self._ready))
        frame, *rest = self._ready.pop(name)
        if rest:
            self._ready[name] = rest
        return frame

    @property
    def backpressure(self) -> bool:
        """True while the unacknowledged queue is full, but fusion will soon free a slot."""
        return self._unacknowledged_full(1) and any(frame.pose is not None for frame in self._unacknowledged)

    def drop(self, frame: Frame, error: ShiftError) -> None:
        self.count_drop(error, f"a frame of {frame.sensor}")
        if frame.sender:
            frame.sender.acknowledge(error)

    def count_drop(self, error: ShiftError, what: str) -> None:
        reason = error.code if error.code in DROP_REASONS else "overload" if error.code == "busy" else "malformed"
        self.dropped[reason] += 1
        self._warnings.warn(reason, f"dropped {what} ({reason}): {error}")

    def start_epoch(self) -> None:
        """Drops all frames and poses so far, because they may be in another odometry frame."""
        error = ShiftError("the map was reset or reanchored before the frame was fused", "old_epoch")
        self._drop_all(error, include_paired=True)
        self._poses.clear()
        self._epoch_start, self._position_time, self.position = time.monotonic(), -math.inf, None
        self._reanchored = -math.inf

    def reanchor(self, new_from_old: Pose) -> None:
        """Starts an epoch that keeps the body's position. Nothing says which world frame a queued pose is in."""
        position = self.position
        self.start_epoch()
        self._reanchored = self._epoch_start
        self.position = None if position is None else transform(new_from_old, position)

    def shed(self) -> None:
        self._drop_all(ShiftError("memory is short, so frames cannot wait for poses", "busy"), include_paired=False)

    def follow_clock(self) -> None:
        if step_s := self._clock.step_s():
            log(f"the clock stepped by {step_s:+.3f} s: poses from before that are forgotten")
            self._drop_all(
                ShiftError("the clock stepped while it waited for a pose", "other_clock"), include_paired=False
            )
            self._poses.clear()

    def _read_frame(self, op: str, body: Body, stamp_ns: int | None, arrival: float, sender: Sender | None) -> Frame:
        kind: Kind = "camera" if op == "depth" else "lidar"
        model, data = messages.depth(body) if op == "depth" else messages.scan(body)
        color = messages.color(body, model) if self._keeps_color and isinstance(model, Camera) else None
        times, sweep_ns = messages.sweep(body, data) if op == "scan" else (None, 0)
        pose, end_pose = self._read_pose(body, "pose"), None if times is None else self._read_pose(body, "end_pose")
        own, is_live = self._read_pose(body, "extrinsics"), messages.field(body, "live", bool, False) or not sender
        sensor = self.sensors.register_frame(messages.sensor_name(body), kind)
        now, captured = time.monotonic(), arrival
        if stamp_ns is None:  # a sweep has ended by the time it arrives
            stamp_ns, captured = self._clock.now_ns() - sweep_ns, arrival - sweep_ns / 1e9
            monotonic_s = captured
        else:
            monotonic_s = self._clock.to_monotonic(stamp_ns)
            captured = min(monotonic_s, arrival)
            self._refuse_old_epoch(monotonic_s, is_live)
            if not sender:
                sensor.refuse_older(kind, stamp_ns, monotonic_s)
            if monotonic_s > now + _AHEAD_WARNING_S:
                ahead = f"{sensor} stamps its frames {monotonic_s - now:.2f} s ahead of this computer's clock"
                self._warnings.persist("ahead", f"{ahead}, so their age counts from their arrival: match the clocks")
        self.sensors.record_stamp(sensor, kind, stamp_ns, min(monotonic_s, now))
        timing = stamp_ns, arrival, captured, now + self._pose_wait_s
        extrinsics, sweep = sensor.extrinsics[kind] if own is None else own, (times, end_pose, sweep_ns)
        return Frame(sensor, model, data, extrinsics, pose, *timing, sender, color, *sweep, own is not None)

    def _read_pose(self, body: Body, key: str) -> Pose | None:
        if body.get(key) is None:
            return None
        self._check_pose(pose := messages.pose(body, key))
        return pose

    def record_fusion(self, frame: Frame, pose: Pose) -> None:
        """Updates the body's position and the sensor's health from a frame that the map has accepted."""
        self.on_fusion(frame)
        body_origin = -frame.extrinsics[:3, :3].T @ frame.extrinsics[:3, 3]
        newest = pose if frame.end_pose is None else frame.end_pose
        frame.sensor.last_view = frame.model, newest, frame.extrinsics
        self._update_position(frame.captured, transform(newest, body_origin))
        if isinstance(frame.model, Lidar) and frame.times is None:
            self.sensors.check_sweep(frame.sensor, frame.stamp_ns / 1e9, pose, frame.data)

    def _queued_bytes(self) -> int:
        queues = self._unacknowledged, *self._waiting.values(), *self._ready.values()
        return sum(frame.nbytes for queue in queues for frame in queue)

    def _unacknowledged_full(self, multiple: int) -> bool:
        count, size = len(self._unacknowledged), sum(frame.nbytes for frame in self._unacknowledged)
        return count >= multiple * _MAX_UNACKNOWLEDGED or (
            count > 2 + multiple and size > multiple * _MAX_UNACKNOWLEDGED_BYTES
        )

    def _store_pose(self, stamp_ns: int, monotonic_s: float, pose: Pose) -> None:
        self._update_position(monotonic_s, pose[:3, 3])
        self._poses.add(stamp_ns, pose)
        self.poses_received += 1

    def _update_position(self, monotonic_s: float, position: NDArray[Any]) -> None:
        if monotonic_s >= self._position_time:
            self._position_time, self.position = monotonic_s, position

    def _refuse_old_epoch(self, monotonic_s: float, is_live: bool) -> None:
        """A sender that waits for its replies may fill a reset map with older frames, but not a reanchored one."""
        if monotonic_s < (self._epoch_start if is_live else self._reanchored):
            text = "it is stamped before the last reset or reanchor, so its pose may be in the old frame"
            raise ShiftError(text, "old_epoch")

    def _wait_for_pose(self, frame: Frame) -> None:
        frames = self._waiting.setdefault(frame.sensor.name, [])
        if len(frames) >= min(_MAX_WAITING, max(2, _MAX_WAITING_BYTES // (frame.nbytes + 1))):
            # Drop the newest. The oldest gets its pose next, so dropping it would starve the map when poses are late.
            old_frame = frames.pop()
            self.drop(old_frame, self._missing_pose(old_frame) or _overload())
        frames.append(frame)

    def _must_wait(self, frame: Frame) -> bool:
        if frame.pose is not None:
            return False
        poses = [pose @ frame.extrinsics for pose in map(self._poses.at, frame.pose_stamps) if pose is not None]
        if len(poses) == len(frame.pose_stamps):
            frame.pose, frame.end_pose = poses[0], poses[1] if frame.sweep_ns else None
        elif time.monotonic() < frame.wait_until:
            return True
        elif error := self._missing_pose(frame):
            self.drop(frame, error)
        return False

    def _missing_pose(self, frame: Frame) -> ShiftError | None:
        missing = (stamp_ns for stamp_ns in frame.pose_stamps if self._poses.at(stamp_ns) is None)
        return next(map(self._poses.explain_missing, missing), None)

    def _make_ready(self, frames: list[Frame]) -> None:
        """Queues frames of one sensor. They supersede its older ready frames, but not each other."""
        name = frames[0].sensor.name
        superseded = self._ready.get(name, [])
        if superseded and superseded[-1].captured > frames[-1].captured:
            superseded, frames = frames, superseded
        self._ready[name] = frames
        for old_frame in superseded:
            self.drop(old_frame, _overload())

    def _drop_all(self, error: ShiftError, include_paired: bool) -> None:
        dropped = [frame for frames in self._waiting.values() for frame in frames]
        dropped += [frame for frame in self._unacknowledged if include_paired or frame.pose is None]
        self._waiting, self._unacknowledged = {}, [frame for frame in self._unacknowledged if frame not in dropped]
        if include_paired:
            dropped += [frame for frames in self._ready.values() for frame in frames]
            self._ready = {}
        for frame in dropped:
            self.drop(frame, error)


def _overload() -> ShiftError:
    return ShiftError("a newer frame superseded it: send fewer or smaller frames, or use larger voxels", "busy")
