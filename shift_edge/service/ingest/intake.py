"""Frames and poses as they arrive: checked, paired, and kept until the map takes them or a newer frame wins."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...config import Kind
from ...errors import ShiftError
from ...mapper import Mapper
from ...poses import Pose
from ...sensors import Camera, Lidar
from ...wire.protocol import Body
from .. import messages
from ..log import Warnings, log
from .pose_history import PoseHistory
from .sensor_registry import Roster, Sensor
from .wall_clock import WallClock

OPERATIONS = ("depth", "scan", "pose")
DROP_REASONS = ("overload", "no_pose", "pose_gap", "other_clock", "old_epoch", "malformed")

_MAX_WAITING, _MAX_WAITING_BYTES = 16, 4 << 20  # of one sensor, for their poses
_MAX_OWED, _MAX_OWED_BYTES = 64, 4 << 20  # of all frames whose senders await a reply
_NOTABLY_AHEAD_S = 0.05


class Sender(NamedTuple):
    """A client on the requests socket, which is owed a reply."""

    peer: bytes
    acknowledge: Callable[[ShiftError | None], None]


@dataclass(eq=False)
class Frame:
    """`arrival` and `captured` are on the monotonic clock, and never later than the truth as far as it is known."""

    sensor: Sensor
    model: Camera | Lidar
    data: NDArray[Any]
    mount: Pose
    pose: Pose | None
    stamp_ns: int
    arrival: float
    captured: float
    wait_until: float
    sender: Sender | None
    color: NDArray[Any] | None = None

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + (0 if self.color is None else self.color.nbytes)


class Intake:
    """A frame with a `sender` is owed a reply, and never gives way to a newer one."""

    def __init__(self, mapper: Mapper, warnings: Warnings) -> None:
        self._check_pose, self._warnings = mapper.check_pose, warnings
        self._pose_wait_s: float = mapper.config["service.pose_wait_s"]
        self._poses = PoseHistory(mapper.config["service.max_pose_gap_s"])
        self._keeps_color: bool = mapper.config["map.color"]
        self._clock = WallClock()
        self._waiting: dict[str, list[Frame]] = {}
        self._ready: dict[str, list[Frame]] = {}  # in the order of the sensors' turns
        self._owed: list[Frame] = []
        self._owed_turn = False
        self._epoch_start = -math.inf
        self._newest_position = -math.inf
        self.roster = Roster(mapper.config, warnings)
        self.position: NDArray[Any] | None = None  # the body's, at the newest stamp
        self.dropped = dict.fromkeys(DROP_REASONS, 0)
        self.poses_received = 0

    def receive(self, op: str, body: Body, arrival: float, sender: Sender | None = None) -> None:
        """Takes a `depth`, `scan` or `pose`. If it raises, it has kept nothing and will not acknowledge."""
        self.follow_clock()
        stamp_ns = messages.field(body, "stamp_ns", int, None)
        if op == "pose":
            pose = messages.pose(body)
            if stamp_ns is not None and sender is None:
                self._refuse_old_epoch(self._clock.moment(stamp_ns))
            self.add_pose(self._clock.now_ns() if stamp_ns is None else stamp_ns, pose)
            if sender:
                sender.acknowledge(None)
            return
        frame = self._read_frame(op, body, stamp_ns, arrival, sender)
        if sender:
            is_first = not any(other.sender and other.sender.peer == sender.peer for other in self._owed)
            if self._owes_more_than(4 if is_first else 1):  # so that one client's flood leaves room for the others
                raise ShiftError("too many frames await their replies: send the next when one has come", "busy")
            self._owed.append(frame)
        elif frame.pose is None:
            self._hold(frame)
        else:
            self._offer([frame])

    def add_pose(self, stamp_ns: int, pose: Pose) -> None:
        """The body's pose at a Unix stamp."""
        self._check_pose(pose)
        self._keep_pose(stamp_ns, self._clock.moment(stamp_ns), pose)

    def add_pose_at(self, moment: float, pose: Pose) -> None:
        """The same at a moment of the monotonic clock, which no step of the wall clock puts in doubt."""
        self.follow_clock()
        self._check_pose(pose)
        self._keep_pose(self._clock.stamp_ns(moment), moment, pose)

    def pair(self) -> None:
        """Gives waiting frames their poses, and drops those that have waited too long."""
        for name, frames in list(self._waiting.items()):
            self._waiting[name] = [frame for frame in frames if self._must_wait(frame)]
            if not self._waiting[name]:
                del self._waiting[name]
            if paired := [frame for frame in frames if frame.pose is not None]:
                self._offer(paired)
        self._owed = [frame for frame in self._owed if self._must_wait(frame) or frame.pose is not None]

    def take(self) -> Frame | None:
        """The next frame to fuse. Sensors take turns, and so do the two sockets."""
        owed = next((frame for frame in self._owed if frame.pose is not None), None)
        self._owed_turn = not self._owed_turn
        if owed and (self._owed_turn or not self._ready):
            self._owed.remove(owed)
            return owed
        if not self._ready:
            return None
        name = next(iter(self._ready))
        frame, *rest = self._ready.pop(name)
        if rest:
            self._ready[name] = rest
        return frame

    @property
    def crowded(self) -> bool:
        """True while there is no room for more frames that are owed a reply, but fusing will soon make some."""
        return self._owes_more_than(1) and any(frame.pose is not None for frame in self._owed)

    def drop(self, frame: Frame, error: ShiftError) -> None:
        self.count_drop(error, f"a frame of {frame.sensor}")
        if frame.sender:
            frame.sender.acknowledge(error)

    def count_drop(self, error: ShiftError, what: str) -> None:
        reason = error.code if error.code in DROP_REASONS else "overload" if error.code == "busy" else "malformed"
        self.dropped[reason] += 1
        self._warnings.warn(reason, f"dropped {what} ({reason}): {error}")

    def start_epoch(self) -> None:
        """Nothing from before now may reach the map: it may be in another odometry frame."""
        self._drop_all(ShiftError("the map was reset before the frame's turn", "old_epoch"), also_posed=True)
        self._poses.clear()
        self._epoch_start, self._newest_position, self.position = time.monotonic(), -math.inf, None

    def shed(self) -> None:
        self._drop_all(ShiftError("memory is short, so frames cannot wait for poses", "busy"), also_posed=False)

    def follow_clock(self) -> None:
        if step_s := self._clock.step_s():
            log(f"the clock stepped by {step_s:+.3f} s: poses from before that are forgotten")
            self._drop_all(ShiftError("the clock stepped while it waited for a pose", "other_clock"), also_posed=False)
            self._poses.clear()

    def _read_frame(self, op: str, body: Body, stamp_ns: int | None, arrival: float, sender: Sender | None) -> Frame:
        kind: Kind = "camera" if op == "depth" else "lidar"
        model, data = messages.depth(body) if op == "depth" else messages.scan(body)
        color = messages.color(body, model) if self._keeps_color and isinstance(model, Camera) else None
        pose = None if body.get("pose") is None else messages.pose(body)
        if pose is not None:
            self._check_pose(pose)
        sensor = self.roster.heard_from(messages.sensor_name(body), kind)
        now, captured = time.monotonic(), arrival
        if stamp_ns is None:
            stamp_ns = self._clock.now_ns()
        else:
            moment = self._clock.moment(stamp_ns)
            captured = min(moment, arrival)
            if sender is None:
                self._refuse_old_epoch(moment)
            if moment > now + _NOTABLY_AHEAD_S:
                ahead = f"{sensor} stamps its frames {moment - now:.2f} s ahead of this computer's clock"
                self._warnings.persist("ahead", f"{ahead}, so their age counts from their arrival: match the clocks")
        mount, wait_until = sensor.mounts[kind], now + self._pose_wait_s
        return Frame(sensor, model, data, mount, pose, stamp_ns, arrival, captured, wait_until, sender, color)

    def note_fusing(self, frame: Frame, pose: Pose) -> None:
        """Learns where the body is from a frame that the map has accepted."""
        body_origin = -frame.mount[:3, :3].T @ frame.mount[:3, 3]
        self._note_position(frame.captured, pose[:3, :3] @ body_origin + pose[:3, 3])
        if isinstance(frame.model, Lidar):
            self.roster.check_sweep(frame.sensor, frame.stamp_ns / 1e9, pose, frame.data)

    def _owes_more_than(self, shares: int) -> bool:
        count, size = len(self._owed), sum(frame.nbytes for frame in self._owed)
        return count >= shares * _MAX_OWED or (count > 2 + shares and size > shares * _MAX_OWED_BYTES)

    def _keep_pose(self, stamp_ns: int, moment: float, pose: Pose) -> None:
        self._note_position(moment, pose[:3, 3])
        self._poses.add(stamp_ns, pose)
        self.poses_received += 1

    def _note_position(self, moment: float, position: NDArray[Any]) -> None:
        if moment >= self._newest_position:
            self._newest_position, self.position = moment, position

    def _refuse_old_epoch(self, moment: float) -> None:
        if moment < self._epoch_start:
            raise ShiftError("it is stamped before the last reset, so its pose may be in the old frame", "old_epoch")

    def _hold(self, frame: Frame) -> None:
        frames = self._waiting.setdefault(frame.sensor.name, [])
        if len(frames) >= min(_MAX_WAITING, max(2, _MAX_WAITING_BYTES // (frame.nbytes + 1))):
            # The oldest is the next to get its pose. If it gave way, late poses would starve the map.
            loser = frames.pop()
            has_pose = self._poses.at(loser.stamp_ns) is not None
            self.drop(loser, _overload() if has_pose else self._poses.explain_missing(loser.stamp_ns))
        frames.append(frame)

    def _must_wait(self, frame: Frame) -> bool:
        if frame.pose is not None:
            return False
        if (body_pose := self._poses.at(frame.stamp_ns)) is not None:
            frame.pose = body_pose @ frame.mount
        elif time.monotonic() < frame.wait_until:
            return True
        else:
            self.drop(frame, self._poses.explain_missing(frame.stamp_ns))
        return False

    def _offer(self, frames: list[Frame]) -> None:
        """Frames that one pose has freed together do not compete: only a later arrival beats them."""
        name = frames[0].sensor.name
        losers = self._ready.get(name, [])
        if losers and losers[-1].captured > frames[-1].captured:
            losers, frames = frames, losers
        self._ready[name] = frames
        for loser in losers:
            self.drop(loser, _overload())

    def _drop_all(self, error: ShiftError, also_posed: bool) -> None:
        doomed = [frame for frames in self._waiting.values() for frame in frames]
        doomed += [frame for frame in self._owed if also_posed or frame.pose is None]
        self._waiting, self._owed = {}, [frame for frame in self._owed if frame not in doomed]
        if also_posed:
            doomed += [frame for frames in self._ready.values() for frame in frames]
            self._ready = {}
        for frame in doomed:
            self.drop(frame, error)


def _overload() -> ShiftError:
    return ShiftError("a newer one came before its turn: send fewer or smaller frames, or use larger voxels", "busy")
