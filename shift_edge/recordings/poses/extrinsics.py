"""Reads a sensor's extrinsics: its fixed pose in the frame that a recording's poses describe."""

import numpy as np

from ..._util.files import PathLike
from ...errors import ShiftError
from ...poses import Floats
from ..calibration import file_and_camera, pick_camera
from ..formats.tables import numbers_in_flag
from ..formats.yaml_files import Item, is_yaml, read_yaml
from .pose_files import read_one_pose
from .rigid import as_poses, from_quaternions, has_unit_quaternion, inverted, is_rigid

_KEYS = ("t_b_c", "t_b_d", "t_cam_imu", "t_imu_cam", "t_bs")  # Voxblox's two, Kalibr's, OpenVINS's and EuRoC's
_NOT_RIGID = "is not a rotation and a translation"


@np.errstate(all="ignore")  # non-finite values get their own error
def read_offset(given: PathLike) -> Floats:
    """Parses the extrinsics that --sensor-offset gives, and returns a 4x4 matrix.

    It accepts "X,Y,Z", "X,Y,Z,QX,QY,QZ,QW", the 12 or 16 numbers of a row-major matrix, a file with one pose, or a
    YAML file.
    """
    row = np.array([numbers_in_flag(given) or []])
    if row.size == 3:
        row = np.append(row, [[0, 0, 0, 1]], axis=1)
    if row.size == 7:
        if not has_unit_quaternion(row).all():
            raise ShiftError(f"--sensor-offset {given}: QX,QY,QZ,QW is not a quaternion of length 1")
        extrinsics: Floats = from_quaternions(row)[0]
    elif row.size in (12, 16):
        extrinsics = as_poses(row)[0]
    elif found := file_and_camera(given):
        path, camera = found
        extrinsics = _from_yaml(pick_camera(read_yaml(path), _KEYS, camera)) if is_yaml(path) else read_one_pose(path)
    else:
        raise ShiftError(f"--sensor-offset takes X,Y,Z,QX,QY,QZ,QW or a file, and {str(given)!r} is neither")
    if not is_rigid(extrinsics):
        raise ShiftError(f"--sensor-offset {given} {_NOT_RIGID}")
    return extrinsics


def _from_yaml(table: Item) -> Floats:
    if table.get("t_b_c", "t_b_d"):  # camera-to-body, and pose-frame-to-body
        return inverted(_matrix(table, "t_b_d")) @ _matrix(table, "t_b_c")
    if table.get("t_cam_imu"):
        return inverted(_matrix(table, "t_cam_imu"))
    return _matrix(table, "t_imu_cam" if table.get("t_imu_cam") else "t_bs")


def _matrix(table: Item, key: str) -> Floats:
    item, flag = table.get(key), table.get(f"invert_{key}")
    if item is None:
        return np.eye(4)
    matrix: Floats = as_poses(item.numbers(12, 16)[None])[0]
    if not is_rigid(matrix):
        raise item.error(f"the matrix {_NOT_RIGID}")
    if flag and flag.text().lower() not in ("true", "yes", "false", "no"):
        raise flag.error("expected true or false")
    return inverted(matrix) if flag and flag.text().lower() in ("true", "yes") else matrix
