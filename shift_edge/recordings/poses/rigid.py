"""Rigid transforms, singly or stacked, and the conventions for their axes."""

import numpy as np
from numpy.typing import NDArray

from ...poses import OPTICAL_TO_BODY, Floats, quaternion_rows

MAX_QUATERNION_DRIFT = 0.01

# The columns of each are its x, y and z in a body's forward, left and up.
AXES = {
    "body": np.eye(3),
    "optical": OPTICAL_TO_BODY,
    "frd": np.diag([1.0, -1, -1]),
    "opengl": np.array([[0.0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
}


def turn_between(axes: str, into: str) -> Floats:
    """The 4x4 matrix that takes a point from one convention into another."""
    turn = np.eye(4)
    turn[:3, :3] = AXES[into].T @ AXES[axes]
    return turn


def as_poses(rows: Floats) -> Floats:
    """N x 4 x 4 from rows of 12 or 16 numbers."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses.reshape(-1, 16)[:, : rows.shape[1]] = rows
    return poses


def has_unit_quaternion(rows: Floats) -> NDArray[np.bool_]:
    """For each row of `x y z qx qy qz qw`."""
    return np.asarray(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) <= MAX_QUATERNION_DRIFT)


def from_quaternions(rows: Floats) -> Floats:
    """N x 4 x 4 from rows of `x y z qx qy qz qw`."""
    x, y, z, w = (rows[:, 3:] / np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)).T
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3] = np.moveaxis(np.array(quaternion_rows(w, x, y, z)), -1, 0)
    poses[:, :3, 3] = rows[:, :3]
    return poses


def quaternion_of(pose: Floats) -> Floats:
    """`qx qy qz qw` of one pose, up to its sign."""
    turn, trace = pose[:3, :3], np.trace(pose[:3, :3])
    products = np.empty((4, 4))  # four times the quaternion's outer product with itself
    products[:3, :3] = turn + turn.T + (1 - trace) * np.eye(3)
    products[3, :3] = products[:3, 3] = (turn - turn.T)[[2, 0, 1], [1, 2, 0]]
    products[3, 3] = 1 + trace
    surest = products[np.argmax(np.diag(products))]
    return np.asarray(surest / np.linalg.norm(surest))


def inverted(poses: Floats) -> Floats:
    """The inverse of each. What is not rigid stays so, and is refused where it is used."""
    result = poses.copy()
    result[..., :3, :3] = np.swapaxes(poses[..., :3, :3], -1, -2)
    # Rounding leaves a rotation slightly off, which its transpose would multiply by the distance from the origin.
    exact = np.abs(np.linalg.det(poses[..., :3, :3]) - 1) < 0.1
    result[exact, :3, :3] = np.linalg.inv(poses[exact, :3, :3])
    result[..., :3, 3:] = -result[..., :3, :3] @ poses[..., :3, 3:]
    return result


def is_rigid(matrix: Floats) -> bool:
    turn = matrix[:3, :3]
    if not (np.isfinite(matrix).all() and np.abs(turn).max() < 2 and np.allclose(matrix[3], [0, 0, 0, 1])):
        return False
    return bool(np.allclose(turn.T @ turn, np.eye(3), atol=0.01) and np.linalg.det(turn) > 0)
