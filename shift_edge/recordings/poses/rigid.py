"""Rigid transforms, single or stacked, and axis conventions."""

import numpy as np
from numpy.typing import NDArray

from ...poses import OPTICAL_TO_BODY, Floats, quaternion_rows

MAX_QUATERNION_DRIFT = 0.01

# The columns of each matrix are that convention's x, y and z axes in the body frame (forward, left, up).
AXES = {
    "body": np.eye(3),
    "optical": OPTICAL_TO_BODY,
    "frd": np.diag([1.0, -1, -1]),
    "opengl": np.array([[0.0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
}


def turn_between(axes: str, into: str) -> Floats:
    """The 4x4 rotation that converts points from the convention `axes` to `into`. Both are keys of AXES."""
    rotation = np.eye(4)
    rotation[:3, :3] = AXES[into].T @ AXES[axes]
    return rotation


def as_poses(rows: Floats) -> Floats:
    """Converts rows of 12 or 16 row-major numbers to N x 4 x 4 poses."""
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses.reshape(-1, 16)[:, : rows.shape[1]] = rows
    return poses


def has_unit_quaternion(rows: Floats) -> NDArray[np.bool_]:
    """Whether each row of `x y z qx qy qz qw` has a quaternion of about unit length."""
    return np.asarray(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) <= MAX_QUATERNION_DRIFT)


def from_quaternions(rows: Floats) -> Floats:
    """Converts rows of `x y z qx qy qz qw` to N x 4 x 4 poses."""
    x, y, z, w = (rows[:, 3:] / np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)).T
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3] = np.moveaxis(np.array(quaternion_rows(w, x, y, z)), -1, 0)
    poses[:, :3, 3] = rows[:, :3]
    return poses


def quaternion_of(pose: Floats) -> Floats:
    """The rotation of a 4x4 pose as `qx qy qz qw`, with an arbitrary sign."""
    rotation, trace = pose[:3, :3], np.trace(pose[:3, :3])
    products = np.empty((4, 4))  # four times the quaternion's outer product with itself
    products[:3, :3] = rotation + rotation.T + (1 - trace) * np.eye(3)
    products[3, :3] = products[:3, 3] = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
    products[3, 3] = 1 + trace
    best_row = products[np.argmax(np.diag(products))]
    return np.asarray(best_row / np.linalg.norm(best_row))


def inverted(poses: Floats) -> Floats:
    """Inverts one 4x4 pose or a stack of them. A non-rigid matrix stays non-rigid, so later checks still reject it."""
    result = poses.copy()
    result[..., :3, :3] = np.swapaxes(poses[..., :3, :3], -1, -2)
    # A rounded rotation is not quite orthogonal. Its transpose would give an error that grows with the translation.
    exact = np.abs(np.linalg.det(poses[..., :3, :3]) - 1) < 0.1
    result[exact, :3, :3] = np.linalg.inv(poses[exact, :3, :3])
    result[..., :3, 3:] = -result[..., :3, :3] @ poses[..., :3, 3:]
    return result


def is_rigid(matrix: Floats) -> bool:
    """Whether a 4x4 matrix is a finite rotation and translation, within rounding."""
    rotation = matrix[:3, :3]
    if not (np.isfinite(matrix).all() and np.abs(rotation).max() < 2 and np.allclose(matrix[3], [0, 0, 0, 1])):
        return False
    return bool(np.allclose(rotation.T @ rotation, np.eye(3), atol=0.01) and np.linalg.det(rotation) > 0)
