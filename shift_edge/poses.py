"""Builds rotations and 4x4 poses from angles or quaternions, and interpolates poses. The world is z-up."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Pose = Floats  # 4x4
Part = TypeVar("Part", float, Floats)

# The columns are a camera's axes (right, down, forward) in the body's (forward, left, up).
OPTICAL_TO_BODY = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def _axis_rotation(axis: int, angle_deg: float) -> Floats:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(np.radians(angle_deg))
    matrix[second, first] = np.sin(np.radians(angle_deg))
    matrix[first, second] = -matrix[second, first]
    return matrix


def rotation(yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """Returns the 3x3 rotation Rz(yaw) Ry(pitch) Rx(roll). Positive yaw turns left; positive pitch looks down."""
    return _axis_rotation(2, yaw_deg) @ _axis_rotation(1, pitch_deg) @ _axis_rotation(0, roll_deg)


def body_pose(position: ArrayLike, yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """Returns the 4x4 pose of a body or a LiDAR (x forward, y left, z up). With zero angles it faces +x.

    Args:
        position: x, y and z in the world frame, in metres.
        yaw_deg: The rotation about z. Positive turns left.
        pitch_deg: The rotation about y. Positive looks down.
        roll_deg: The rotation about x.
    """
    pose = np.eye(4)
    pose[:3, :3] = rotation(yaw_deg, pitch_deg, roll_deg)
    pose[:3, 3] = np.asarray(position, dtype=np.float64)
    return pose


def camera_pose(position: ArrayLike, yaw_deg: float = 0.0, pitch_deg: float = 0.0, roll_deg: float = 0.0) -> Floats:
    """Returns the 4x4 pose of a camera (x right, y down, z forward). With zero angles it looks along +x.

    Args:
        position: x, y and z in the world frame, in metres.
        yaw_deg: The rotation about z. Positive turns left.
        pitch_deg: The rotation about y. Positive looks down.
        roll_deg: The rotation about x.
    """
    pose = body_pose(position, yaw_deg, pitch_deg, roll_deg)
    pose[:3, :3] = pose[:3, :3] @ OPTICAL_TO_BODY
    return pose


def transform(pose: NDArray[Any], points: NDArray[Any]) -> Floats:
    """Returns N x 3 points, or one, moved by a 4x4 rigid matrix."""
    return np.asarray(points @ pose[:3, :3].T + pose[:3, 3])


def quaternion_rows(w: Part, x: Part, y: Part, z: Part) -> list[list[Part]]:
    """Returns the three rows of a unit quaternion's rotation matrix. Array arguments give array entries."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]


def interpolate(start: Pose, end: Pose, share: float) -> Pose:
    """Returns the pose between `start` and `end`, where `share` runs from 0 at `start` to 1 at `end`.

    The position is interpolated linearly, and the rotation at a constant rate along the shorter arc (slerp).
    """
    x, y, z = relative = rotation_vector(start, end) * share
    angle = math.hypot(*relative)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / (angle or 1)
    pose = start + (end - start) * share
    pose[:3, :3] = start[:3, :3] @ (np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)
    return pose


def rotation_vector(start: Pose, end: Pose) -> Floats:
    """Returns the rotation from pose `start` to pose `end` as axis times angle (radians), in `start`'s frame."""
    relative = start[:3, :3].T @ end[:3, :3]
    sine_axis = (
        np.array([relative[2, 1] - relative[1, 2], relative[0, 2] - relative[2, 0], relative[1, 0] - relative[0, 1]])
        / 2
    )
    sine, cosine = math.hypot(*sine_axis), (relative.trace() - 1) / 2
    axis = sine_axis
    if cosine < 0:  # near 180 degrees the sine vanishes, so take the axis from the symmetric part
        outer = (relative + relative.T) / 2 - cosine * np.eye(3)
        axis = outer[outer.diagonal().argmax()]
        axis = -axis if axis @ sine_axis < 0 else axis
    return np.asarray(axis * (math.atan2(sine, cosine) / (math.hypot(*axis) or 1)))
