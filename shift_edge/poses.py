"""Rotations and poses: from angles or a quaternion, and between two others. The world is z-up."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Pose = Floats  # 4x4
Part = TypeVar("Part", float, Floats)

# The columns are a camera's axes (right, down, forward) in the body's (forward, left, up).
OPTICAL_TO_BODY = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def _turn(axis: int, angle_deg: float) -> Floats:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(np.radians(angle_deg))
    matrix[second, first] = np.sin(np.radians(angle_deg))
    matrix[first, second] = -matrix[second, first]
    return matrix


def rotation(yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """Rz(yaw) Ry(pitch) Rx(roll): positive yaw turns left, and positive pitch looks down."""
    return _turn(2, yaw_deg) @ _turn(1, pitch_deg) @ _turn(0, roll_deg)


def body_pose(position: ArrayLike, yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """The pose of a body or a LiDAR. With no angles it faces +x."""
    pose = np.eye(4)
    pose[:3, :3] = rotation(yaw_deg, pitch_deg, roll_deg)
    pose[:3, 3] = np.asarray(position, dtype=np.float64)
    return pose


def camera_pose(position: ArrayLike, yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """The pose of a camera that looks straight ahead from such a body."""
    pose = body_pose(position, yaw_deg, pitch_deg, roll_deg)
    pose[:3, :3] = pose[:3, :3] @ OPTICAL_TO_BODY
    return pose


def quaternion_rows(w: Part, x: Part, y: Part, z: Part) -> list[list[Part]]:
    """The rotation of a unit quaternion. Given arrays of parts, each entry is an array."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]


def interpolate(start: Pose, end: Pose, share: float) -> Pose:
    """Along a straight line, and turning at a steady rate the shorter way."""
    x, y, z = turn = rotation_vector(start, end) * share
    angle = math.hypot(*turn)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / (angle or 1)
    pose = start + (end - start) * share
    pose[:3, :3] = start[:3, :3] @ (np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)
    return pose


def rotation_vector(start: Pose, end: Pose) -> Floats:
    """The turn from one pose to the other in the first one's frame: its axis times its angle."""
    turn = start[:3, :3].T @ end[:3, :3]
    sine_axis = np.array([turn[2, 1] - turn[1, 2], turn[0, 2] - turn[2, 0], turn[1, 0] - turn[0, 1]]) / 2
    sine, cosine = math.hypot(*sine_axis), (turn.trace() - 1) / 2
    axis = sine_axis
    if cosine < 0:  # towards half a turn the sine vanishes, and the symmetric part holds the axis
        outer = (turn + turn.T) / 2 - cosine * np.eye(3)
        axis = outer[outer.diagonal().argmax()]
        axis = -axis if axis @ sine_axis < 0 else axis
    return np.asarray(axis * (math.atan2(sine, cosine) / (math.hypot(*axis) or 1)))
