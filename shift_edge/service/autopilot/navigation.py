"""The autopilot's messages as one track of poses, which breaks wherever the estimate does."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ...poses import Pose
from . import motion
from .boot_clock import LONGEST_UPTIME_S, BootClock
from .codec import Frame, Message, mavlink
from .motion import Attitude, Position, Quaternion

ODOMETRY, POSITION = mavlink.MAVLINK_MSG_ID_ODOMETRY, mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED
QUATERNION, ANGLES = mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION, mavlink.MAVLINK_MSG_ID_ATTITUDE

# For each message, those that are needless while it flows.
_REPLACES = {ODOMETRY: (POSITION, QUATERNION, ANGLES), POSITION: (), QUATERNION: (ANGLES,), ANGLES: ()}
_FLOWING_S = 0.15
_SAME_MOMENT_S = 0.005
_LONGEST_GAP_S = 0.5  # between two attitudes that a position is placed between
_LEVEL_FRAMES = (mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_LOCAL_FRD)


class Fix(NamedTuple):
    """`stamp` is the autopilot's, and `moment` the same on the monotonic clock."""

    stamp: float
    moment: float
    pose: Pose


class Navigation:
    """Calls `on_break` with the reason before the first pose that does not belong with those before."""

    MESSAGES = frozenset(_REPLACES)

    def __init__(self, on_fix: Callable[[Fix], None], on_break: Callable[[str], None]) -> None:
        self._on_fix, self._on_break = on_fix, on_break
        self.clock = BootClock()
        self.counts = dict.fromkeys(_REPLACES, 0)  # of usable messages
        self.complaint: str | None = None  # about the last one that was not
        self.source: str | None = None
        self.fix: Fix | None = None
        self.reset_counter: int | None = None
        self._frame_id: int | None = None
        self._needless_until = dict.fromkeys(_REPLACES, -math.inf)
        self._arrivals = dict.fromkeys(_REPLACES, -math.inf)
        self._position: Position | None = None
        self._unpaired: deque[Position] = deque(maxlen=32)
        self._attitudes: deque[Attitude] = deque(maxlen=64)

    def take(self, frame: Frame, arrival: float) -> None:
        kind = frame.message_id
        if arrival < self._needless_until[kind]:
            self.counts[kind] += 1
            return
        message = frame.decode()
        if kind == ODOMETRY and not self._is_own_estimate(message):
            return
        stamp = message.time_usec / 1e6 if kind == ODOMETRY else message.time_boot_ms / 1e3
        if self.clock.is_old_news(kind, stamp):
            return
        self.note_stamp(kind, stamp, arrival)
        self.counts[kind] += 1
        if arrival - self._arrivals[kind] < _FLOWING_S:
            self._needless_until.update(dict.fromkeys(_REPLACES[kind], arrival + _FLOWING_S))
        self._arrivals[kind] = arrival
        if kind == ODOMETRY:
            self._take_odometry(message, stamp)
        elif kind == POSITION:
            self._add_position(stamp, message, (message.vx, message.vy, message.vz))
        else:
            if kind == QUATERNION:
                turn = motion.unit((message.q1, message.q2, message.q3, message.q4))
            else:
                turn = motion.from_angles(message.roll, message.pitch, message.yaw)
            self._add_attitude(stamp, message, turn)
            self.source = f"LOCAL_POSITION_NED and {message.get_type()}"
        self._pair(arrival)

    def note_stamp(self, message_id: int, stamp: float, arrival: float) -> None:
        if self.clock.shows_reboot(message_id, stamp, arrival):
            self.start_afresh("the autopilot has rebooted")
        self.clock.note(message_id, stamp, arrival)

    def start_afresh(self, reason: str) -> None:
        """For an autopilot of which nothing that is known still holds."""
        self.clock.forget()
        self.reset_counter = self._frame_id = None
        self._break(reason)

    def _is_own_estimate(self, odometry: Message) -> bool:
        if odometry.frame_id not in _LEVEL_FRAMES:
            self.complaint = f"its ODOMETRY is in frame {odometry.frame_id}, which is not NED"
        elif odometry.estimator_type == mavlink.MAV_ESTIMATOR_TYPE_VISION:
            self.complaint = "its ODOMETRY only echoes its vision input: set MAV_ODOM_LP to 0"
        elif odometry.time_usec / 1e6 > LONGEST_UPTIME_S:
            self.complaint = "its ODOMETRY is not stamped with the time since boot"
        else:
            return True
        return False

    def _take_odometry(self, message: Message, stamp: float) -> None:
        counter, frame_id = self.reset_counter, self._frame_id
        self.reset_counter, self._frame_id, self.source = message.reset_counter, message.frame_id, "ODOMETRY"
        if counter not in (None, message.reset_counter):
            self._break(f"the autopilot's reset counter went from {counter} to {message.reset_counter}")
        elif frame_id not in (None, message.frame_id):
            self._break("the autopilot's ODOMETRY changed its frame")
        turn, velocity = motion.unit(message.q), (message.vx, message.vy, message.vz)
        if message.quality < 0 or turn is None:
            self.complaint = "its ODOMETRY says that the estimate has failed"
            return
        in_body = message.child_frame_id not in _LEVEL_FRAMES
        self._add_attitude(stamp, message, turn)
        self._add_position(stamp, message, motion.rotate(turn, velocity) if in_body else velocity)

    def _add_position(self, stamp: float, message: Message, velocity: motion.Vector) -> None:
        position = Position(stamp, (message.x, message.y, message.z), velocity)
        if not math.isfinite(sum(position.place)):
            self.complaint = "its position is not a number"
        elif self._position is None or stamp > self._position.stamp:
            if self._position and (jump := position.jump_from(self._position)):
                self._break(jump, stamp)
            self._position = position
            self._unpaired.append(position)

    def _add_attitude(self, stamp: float, message: Message, turn: Quaternion | None) -> None:
        if turn is None:
            self.complaint = "its attitude is no rotation"
        elif not self._attitudes or stamp > self._attitudes[-1].stamp:
            attitude = Attitude(stamp, turn, math.hypot(message.rollspeed, message.pitchspeed, message.yawspeed))
            if self._attitudes and (jump := attitude.jump_from(self._attitudes[-1])):
                self._break(jump, stamp)
            self._attitudes.append(attitude)

    def _pair(self, arrival: float) -> None:
        while self._unpaired and self._attitudes:
            if self._unpaired[0].stamp > self._attitudes[-1].stamp + _SAME_MOMENT_S:
                return
            stamp, place, _ = self._unpaired.popleft()
            if turn := self._turn_at(stamp):
                self.fix = Fix(stamp, min(stamp + self.clock.booted, arrival), motion.enu_pose(place, turn))
                self.complaint = None
                self._on_fix(self.fix)

    def _turn_at(self, stamp: float) -> Quaternion | None:
        after = None
        for before in reversed(self._attitudes):
            if before.stamp <= stamp:
                if after and after.stamp - before.stamp <= _LONGEST_GAP_S:
                    return motion.between(before, after, stamp)
                if stamp - before.stamp <= _SAME_MOMENT_S:
                    return before.turn
                break
            after = before
        return after.turn if after and after.stamp - stamp <= _SAME_MOMENT_S else None

    def _break(self, reason: str, stamp: float = math.inf) -> None:
        """What is stamped from `stamp` on is of the new estimate already, and stays."""
        self.fix = None
        if self._position and self._position.stamp < stamp:
            self._position = None
        for samples in (self._unpaired, self._attitudes):
            while samples and samples[0].stamp < stamp:
                samples.popleft()
        self._on_break(reason)
