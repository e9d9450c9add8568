"""Rotations and poses from positions and angles, in a z-up world."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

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
