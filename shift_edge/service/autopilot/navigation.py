"""Combines the autopilot's messages into one stream of the poses that it trusts, and detects resets of its estimate."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ...poses import Pose
from . import motion
from .boot_clock import MAX_UPTIME_S, BootClock
from .codec import Frame, Message, mavlink
from .continuity import Break, Continuity
from .estimator import Estimator
from .motion import Attitude, Position, Quaternion, State

ODOMETRY, POSITION = mavlink.MAVLINK_MSG_ID_ODOMETRY, mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED
QUATERNION, ANGLES = mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION, mavlink.MAVLINK_MSG_ID_ATTITUDE

# For each message, the messages that are redundant while it is streamed.
_REPLACES = {ODOMETRY: (POSITION, QUATERNION, ANGLES), POSITION: (), QUATERNION: (ANGLES,), ANGLES: ()}
_STREAMING_S = 0.15
_SAME_TIME_S = 0.005
_MAX_GAP_S = 0.5  # between two attitudes that are interpolated
_LOST_S = 2.5  # of attitudes with no position. A stream that was only turned off is asked for again sooner
_LEVEL_FRAMES = (mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_LOCAL_FRD)


class Fix(NamedTuple):
    """A pose. `stamp` is the autopilot's time since boot, and `monotonic_s` is that time on this computer."""

    stamp: float
    monotonic_s: float
    pose: Pose
    velocity: motion.Vector  # north, east and down; NaN if it is not known


class Navigation:
    """Calls `on_fix` for each pose, and `on_break` before the first pose in another world frame."""

    MESSAGES = frozenset(_REPLACES)

    def __init__(self, on_fix: Callable[[Fix], None], on_break: Callable[[Break], None], max_error_m: float) -> None:
        self._on_fix, self._on_break = on_fix, on_break
        self.clock, self.estimator, self._continuity = BootClock(), Estimator(max_error_m), Continuity()
        self.counts = dict.fromkeys(_REPLACES, 0)  # of usable messages
        self.last_error: str | None = None  # why the last message was not usable
        self.source: str | None = None
        self.fix: Fix | None = None
        self.reset_counter: int | None = None
        self._frame_id: int | None = None
        self._counter_stamp = self._attitudes_since = -math.inf
        self._redundant_until = dict.fromkeys(_REPLACES, -math.inf)
        self._arrivals = dict.fromkeys(_REPLACES, -math.inf)
        self._position: Position | None = None
        self._unpaired: deque[Position] = deque(maxlen=32)
        self._attitudes: deque[Attitude] = deque(maxlen=64)

    def take(self, frame: Frame, arrival: float) -> None:
        kind = frame.message_id
        if arrival < self._redundant_until[kind]:
            self.counts[kind] += 1
            return
        message = frame.decode()
        if kind == ODOMETRY and not self._is_own_estimate(message):
            return
        stamp = message.time_usec / 1e6 if kind == ODOMETRY else message.time_boot_ms / 1e3
        if self.clock.is_duplicate_or_late(kind, stamp):
            return
        self.add_stamp(kind, stamp, arrival)
        self.counts[kind] += 1
        if arrival - self._arrivals[kind] < _STREAMING_S:
            self._redundant_until.update(dict.fromkeys(_REPLACES[kind], arrival + _STREAMING_S))
        self._arrivals[kind] = arrival
        if kind == ODOMETRY:
            self._take_odometry(message, stamp)
        elif kind == POSITION:
            self._add_position(stamp, message, (message.vx, message.vy, message.vz))
        else:
            if kind == QUATERNION:
                quaternion = motion.unit((message.q1, message.q2, message.q3, message.q4))
            else:
                quaternion = motion.from_angles(message.roll, message.pitch, message.yaw)
            self._add_attitude(stamp, message, quaternion)
            self.source = f"LOCAL_POSITION_NED and {message.get_type()}"
        self._follow_estimator()
        self._pair(arrival)

    def take_status(self, frame: Frame, arrival: float) -> None:
        self.estimator.take(frame, arrival)
        self._follow_estimator()

    def add_stamp(self, message_id: int, stamp: float, arrival: float) -> None:
        if self.clock.detects_reboot(message_id, stamp, arrival):
            self.reset("the autopilot has rebooted")
        self.clock.note(message_id, stamp, arrival)

    def reset(self, reason: str) -> None:
        """Forgets all state, after a reboot or a change of autopilot."""
        self.clock.reset()
        self.estimator.reset()
        self._continuity.forget()
        self.reset_counter = self._frame_id = None
        self._drop_samples()
        self._on_break(Break(reason, rebooted=True))

    def _follow_estimator(self) -> None:
        if doubt := self.estimator.doubt:
            self.last_error = doubt
            self._continuity.note_loss(f"the autopilot had lost its position: {doubt}")
            self._drop_samples()

    def _is_own_estimate(self, odometry: Message) -> bool:
        if odometry.frame_id not in _LEVEL_FRAMES:
            self.last_error = f"its ODOMETRY is in frame {odometry.frame_id}, which is not NED"
        elif odometry.estimator_type == mavlink.MAV_ESTIMATOR_TYPE_VISION:
            self.last_error = "its ODOMETRY only echoes its vision input: set MAV_ODOM_LP to 0"
        elif odometry.time_usec / 1e6 > MAX_UPTIME_S:
            self.last_error = "its ODOMETRY is not stamped with the time since boot"
        else:
            return True
        return False

    def _take_odometry(self, message: Message, stamp: float) -> None:
        counter, frame_id = self.reset_counter, self._frame_id
        self.reset_counter, self._frame_id, self.source = message.reset_counter, message.frame_id, "ODOMETRY"
        if counter not in (None, message.reset_counter):
            reason = f"the autopilot's reset counter went from {counter} to {message.reset_counter}"
            self._continuity.note_counter(reason, self._counter_stamp)
            self._drop_samples()
        elif frame_id not in (None, message.frame_id):
            self._continuity.note_counter("the autopilot's ODOMETRY changed its frame", self._counter_stamp)
            self._drop_samples()
        self._counter_stamp = stamp
        self.estimator.take_odometry(message.quality, message.pose_covariance, stamp)
        quaternion, velocity = motion.unit(message.q), (message.vx, message.vy, message.vz)
        if quaternion is None:
            self.last_error = "its attitude is not a valid rotation"
            return
        in_body = message.child_frame_id not in _LEVEL_FRAMES
        self._add_attitude(stamp, message, quaternion)
        self._add_position(stamp, message, motion.rotate(quaternion, velocity) if in_body else velocity)

    def _add_position(self, stamp: float, message: Message, velocity: motion.Vector) -> None:
        position = Position(stamp, (message.x, message.y, message.z), velocity)
        if not math.isfinite(sum(position.xyz)):
            self.last_error = "its position is not a number"
        elif self._position is None or stamp > self._position.stamp:
            if self._position and (alone_s := self._seconds_of_attitude_alone(self._position)) > _LOST_S:
                self._continuity.note_loss(f"the autopilot sent no position for {alone_s:.1f} s")
                self._drop_samples(stamp)
            elif self._position and (jump := position.jump_from(self._position)):
                self._continuity.note_jump(jump)
                self._drop_samples(stamp)
            self._position = position
            self._unpaired.append(position)

    def _seconds_of_attitude_alone(self, last: Position) -> float:
        """ArduPilot sends no position while it has none. A broken line stops the attitudes as well."""
        return self._attitudes[-1].stamp - max(last.stamp, self._attitudes_since) if self._attitudes else 0

    def _add_attitude(self, stamp: float, message: Message, quaternion: Quaternion | None) -> None:
        if quaternion is None:
            self.last_error = "its attitude is not a valid rotation"
        elif not self._attitudes or stamp > self._attitudes[-1].stamp:
            attitude = Attitude(stamp, quaternion, (message.rollspeed, message.pitchspeed, message.yawspeed))
            if self._attitudes and (jump := attitude.jump_from(self._attitudes[-1])):
                self._continuity.note_jump(jump)
                self._drop_samples(stamp)
            if not self._attitudes or stamp - self._attitudes[-1].stamp > _LOST_S:
                self._attitudes_since = stamp
            self._attitudes.append(attitude)

    def _pair(self, arrival: float) -> None:
        while self._unpaired and self._attitudes:
            if self._unpaired[0].stamp > self._attitudes[-1].stamp + _SAME_TIME_S:
                return
            stamp, xyz, velocity = position = self._unpaired.popleft()
            if attitude := self._attitude_at(stamp):
                if found := self._continuity.add(State(position, attitude)):
                    self._on_break(found)
                pose = motion.enu_pose(xyz, attitude.quaternion)
                self.fix = Fix(stamp, min(stamp + self.clock.booted, arrival), pose, velocity)
                self.last_error = None
                self._on_fix(self.fix)

    def _attitude_at(self, stamp: float) -> Attitude | None:
        after = None
        for before in reversed(self._attitudes):
            if before.stamp <= stamp:
                if after and after.stamp - before.stamp <= _MAX_GAP_S:
                    return Attitude(stamp, motion.slerp(before, after, stamp), before.rates)
                if stamp - before.stamp <= _SAME_TIME_S:
                    return before
                break
            after = before
        return after if after and after.stamp - stamp <= _SAME_TIME_S else None

    def _drop_samples(self, stamp: float = math.inf) -> None:
        """Drops the samples before `stamp`. Later ones already belong to the new estimate."""
        self.fix = None
        if self._position and self._position.stamp < stamp:
            self._position = None
        for samples in (self._unpaired, self._attitudes):
            while samples and samples[0].stamp < stamp:
                samples.popleft()
