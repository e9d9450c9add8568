"""The autopilot's positions and attitudes (NED and FRD): jumps and their size, and conversion to ENU poses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...poses import Pose, body_pose, quaternion_rows

Vector = Sequence[float]
Quaternion = Sequence[float]  # w first, of unit length

# How far an estimate may move between two samples, beyond what its own rates predict. This allows for estimator
# corrections, gusts and missing rates, but not for a reset to another position or heading.
_STEP_M, _SPEED_M_S, _SPEED_FRACTION, _ACCELERATION_M_S2 = 0.25, 5.0, 0.5, 30.0
_STEP_RAD, _TURN_RAD_S, _RATE_FACTOR = math.radians(4), math.radians(90), 1.5
_UNKNOWN_SPEED_M_S, _UNKNOWN_TURN_RAD_S = 40.0, math.radians(600)
# Over a longer gap the allowance grows no further. The vehicle may truly have gone farther, but nothing shows that.
_MAX_POSITION_GAP_S, _MAX_ATTITUDE_GAP_S = 0.1, 0.25
_MAX_TILT_STEP_RAD = math.radians(5)


class Position(NamedTuple):
    stamp: float
    xyz: Vector
    velocity: Vector  # NaN if it is not known

    def jump_from(self, last: "Position") -> str | None:
        interval = self.stamp - last.stamp
        velocity = [(one + other) / 2 for one, other in zip(self.velocity, last.velocity, strict=True)]
        if math.isfinite(speed := math.hypot(*velocity)):
            speed_margin = _SPEED_M_S + _SPEED_FRACTION * speed
        else:
            velocity, speed_margin = [0, 0, 0], _UNKNOWN_SPEED_M_S
        gap = min(interval, _MAX_POSITION_GAP_S)
        residual = math.dist(self.xyz, [at + rate * interval for at, rate in zip(last.xyz, velocity, strict=True)])
        if residual <= _STEP_M + (speed_margin + _ACCELERATION_M_S2 * gap / 2) * gap:
            return None
        return f"the autopilot's position jumped by {residual:.2f} m in {interval:.3f} s"


class Attitude(NamedTuple):
    stamp: float
    quaternion: Quaternion
    rates: Vector  # about the body's axes; NaN if they are not known

    def jump_from(self, last: "Attitude") -> str | None:
        interval = self.stamp - last.stamp
        angle = 2 * math.acos(min(1, abs(_dot(self.quaternion, last.quaternion))))
        rates = math.hypot(*self.rates), math.hypot(*last.rates)
        rate = max(rates) if math.isfinite(sum(rates)) else _UNKNOWN_TURN_RAD_S
        if angle <= _STEP_RAD + (_RATE_FACTOR * rate + _TURN_RAD_S) * min(interval, _MAX_ATTITUDE_GAP_S):
            return None
        return f"the autopilot's attitude jumped by {math.degrees(angle):.0f} degrees in {interval:.3f} s"


class State(NamedTuple):
    """A position with the attitude at its time."""

    position: Position
    attitude: Attitude

    def step_from(self, last: "State") -> Pose | None:
        """Returns the change of the world frame, in ENU, between the last state's prediction and this state.

        It is a shift and a turn about the vertical. None if rates are missing, or if the tilt has changed too.
        """
        interval = self.position.stamp - last.position.stamp
        # The body's rates are the same in both frames, but a velocity may not be.
        turn = [
            (one + other) / 2 * interval for one, other in zip(self.attitude.rates, last.attitude.rates, strict=True)
        ]
        xyz = [at + rate * interval for at, rate in zip(last.position.xyz, last.position.velocity, strict=True)]
        if not math.isfinite(sum(turn) + sum(xyz)):
            return None
        predicted = enu_pose(xyz, _turned(last.attitude.quaternion, turn))
        found = enu_pose(self.position.xyz, self.attitude.quaternion)
        rotation = found[:3, :3] @ predicted[:3, :3].T
        if rotation[2, 2] < math.cos(_MAX_TILT_STEP_RAD):
            return None
        yaw = math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])
        step = body_pose((0, 0, 0), math.degrees(yaw))
        step[:3, 3] = found[:3, 3] - step[:3, :3] @ predicted[:3, 3]
        return step


def unit(quaternion: Sequence[float]) -> Quaternion | None:
    """Normalizes a quaternion. Returns None for zeros or NaN, which autopilots send when they have no attitude."""
    length = math.hypot(*quaternion)
    return [part / length for part in quaternion] if 0.9 < length < 1.1 else None


def from_angles(roll: float, pitch: float, yaw: float) -> Quaternion | None:
    if not math.isfinite(roll + pitch + yaw):
        return None
    (cr, sr), (cp, sp), (cy, sy) = ((math.cos(angle / 2), math.sin(angle / 2)) for angle in (roll, pitch, yaw))
    w, x, y, z = cp * cr, cp * sr, sp * cr, -sp * sr  # the roll, then the pitch
    return cy * w - sy * z, cy * x - sy * y, cy * y + sy * x, cy * z + sy * w


def slerp(before: Attitude, after: Attitude, stamp: float) -> Quaternion:
    """Interpolates the attitude at `stamp`, at a constant rate along the shorter arc."""
    fraction, cosine = (stamp - before.stamp) / (after.stamp - before.stamp), _dot(before.quaternion, after.quaternion)
    angle = max(math.acos(min(1, abs(cosine))), 1e-6)
    first = math.sin((1 - fraction) * angle) / math.sin(angle)
    second = math.copysign(math.sin(fraction * angle) / math.sin(angle), cosine)
    return [first * one + second * other for one, other in zip(before.quaternion, after.quaternion, strict=True)]


def rotate(quaternion: Quaternion, vector: Vector) -> Vector:
    return [_dot(row, vector) for row in quaternion_rows(*quaternion)]


def enu_pose(xyz: Vector, quaternion: Quaternion) -> Pose:
    """Converts NED and FRD to the body's pose in ENU, with body axes x forward, y left and z up."""
    north, east, down = quaternion_rows(*quaternion)
    return np.array(
        [
            [east[0], -east[1], -east[2], xyz[1]],
            [north[0], -north[1], -north[2], xyz[0]],
            [-down[0], down[1], down[2], -xyz[2]],
            [0, 0, 0, 1],
        ]
    )


def heading(pose: Pose) -> float:
    """Returns the yaw of the body's x axis, in radians from east towards north."""
    return math.atan2(pose[1, 0], pose[0, 0])


def _turned(quaternion: Quaternion, turn: Vector) -> Quaternion:
    """Applies a rotation vector in the body's frame."""
    angle = max(math.hypot(*turn), 1e-12)
    (a, b, c, d), w, (x, y, z) = quaternion, math.cos(angle / 2), (part * math.sin(angle / 2) / angle for part in turn)
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def _dot(one: Sequence[float], other: Sequence[float]) -> float:
    return sum(a * b for a, b in zip(one, other, strict=True))
