"""Validates callers' arrays and makes them contiguous, aligned and native-endian. Bad input raises ShiftError."""

import reprlib
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ShiftError

Unknown = Literal["blocked", "free"]

_MAX_COLUMNS = 64  # more than any LiDAR reports for a point
_SAMPLE_STRIDE, _MIN_SAMPLES = 97, 64  # a prime, so that it does not keep to a few columns
_FARTHEST_DEPTH_M = 200
_FAR_PLANE = 65_000  # simulators fill the sky with such values, which are too far even as millimetres
_POSE_TOLERANCE, _FRAME_CHANGE_TOLERANCE = 0.01, 0.001  # as in the core


class _ImageSize(Protocol):
    """The part of a Camera that an image is checked against."""

    @property
    def width(self) -> int: ...
    @property
    def height(self) -> int: ...


def as_pose(pose: ArrayLike, name: str = "the pose") -> NDArray[np.float64]:
    """Returns a 4x4 float64 copy. The core checks that it is rigid."""
    array = _numbers(pose, name, "bad_pose")
    if array.shape != (4, 4):
        raise ShiftError(f"{name} must be a 4x4 matrix, not of shape {array.shape}", "bad_pose")
    return np.array(array, np.float64, order="C")


def as_rigid(pose: ArrayLike, name: str = "the pose", tolerance: float = _POSE_TOLERANCE) -> NDArray[np.float64]:
    """Returns a 4x4 float64 copy. It repeats the core's check, for code that runs without the core."""
    matrix = as_pose(pose, name)
    rotation = matrix[:3, :3]
    with np.errstate(all="ignore"):
        if not np.isfinite(matrix).all():
            fault = "is not finite"
        elif np.abs(matrix[3, :3]).sum() > 1e-6:
            fault = "looks transposed: its last row is not 0, 0, 0, 1"
        elif not (abs(matrix[3, 3] - 1) <= tolerance and np.abs(rotation @ rotation.T - np.eye(3)).max() <= tolerance):
            fault = "is scaled or sheared: its rotation is not orthonormal"
        elif np.linalg.det(rotation) <= 0:
            fault = "is mirrored: its rotation has a determinant of -1"
        else:
            return matrix
    raise ShiftError(f"{name} {fault}", "bad_pose")


def as_frame_change(new_from_old: ArrayLike) -> NDArray[np.float64]:
    """Returns the 4x4 matrix of a change of the world frame. It must be more exact than a pose: it moves far points."""
    return as_rigid(new_from_old, "the transform", _FRAME_CHANGE_TOLERANCE)


def as_depth(depth: ArrayLike, camera: _ImageSize) -> NDArray[Any]:
    """Returns a uint16 or float32 image of the camera's size."""
    array = _numbers(depth, "depth", "bad_dtype")
    if array.shape not in ((camera.height, camera.width), (camera.height, camera.width, 1)):
        fits = f"({camera.height}, {camera.width}), its height and width"
        raise ShiftError(f"depth of shape {array.shape} does not fit its camera: it must be {fits}", "bad_shape")
    if array.dtype.kind == "f":
        return _contiguous(array, np.float32)
    is_uint16 = array.dtype.kind == "u" and array.itemsize == 2
    if is_uint16 or (isinstance(depth, list | tuple) and array.min() >= 0 and array.max() <= 65535):
        return _contiguous(array, np.uint16)
    raise ShiftError(f"depth must have the dtype uint16, or float in metres, not {array.dtype}", "bad_dtype")


def is_in_smaller_unit(depth: NDArray[Any], max_range: float) -> bool:
    """Whether float depth is plainly not in metres: nearly all its returns are farther than any camera measures."""
    for sample in (depth.ravel()[::_SAMPLE_STRIDE], depth):
        if len(returns := sample[(sample > 0) & (sample < _FAR_PLANE)]) >= _MIN_SAMPLES:
            break
    near, in_range = (np.count_nonzero(returns <= limit) for limit in (_FARTHEST_DEPTH_M, max_range))
    return bool(near < 0.1 * len(returns) and in_range <= 0.005 * len(returns))


def as_color(color: ArrayLike, camera: _ImageSize) -> NDArray[np.uint8]:
    """Returns an RGB image of the camera's size. It is not copied, so it may have any strides."""
    array = _numbers(color, "color", "bad_dtype")
    if array.shape != (camera.height, camera.width, 3):
        fits = f"({camera.height}, {camera.width}, 3): RGB, registered to the depth"
        raise ShiftError(f"color of shape {array.shape} does not fit its camera: it must be {fits}", "bad_shape")
    is_list = isinstance(color, list | tuple) and array.dtype.kind != "f"
    if array.dtype == np.uint8 or (is_list and array.min() >= 0 and array.max() <= 255):
        return array.astype(np.uint8, copy=False)
    raise ShiftError(f"color must have the dtype uint8, not {array.dtype}", "bad_dtype")


def as_scan(points: ArrayLike) -> NDArray[np.float32]:
    """Returns float32 rows that begin with x, y and z."""
    array = _rows(points, "the scan")
    if array.ndim != 2 or array.shape[1] < 3 or (len(array) in (3, 4) and array.shape[1] > _MAX_COLUMNS):
        raise ShiftError(f"the scan must be N x 3, one point per row, not of shape {array.shape}", "bad_shape")
    return _contiguous(array if array.dtype == np.float32 and array.flags.c_contiguous else array[:, :3], np.float32)


def as_times(times: ArrayLike, scan: NDArray[np.float32]) -> NDArray[np.float32]:
    """Returns one float32 for each of a scan's points. It is from 0 to 1, unless the point has no return."""
    array, count = _numbers(times, "times", "bad_dtype"), len(scan)
    if array.shape not in ((count,), (count, 1)):
        raise ShiftError(f"times must have one number per point, {count}, not the shape {array.shape}", "bad_shape")
    shares = _contiguous(array, np.float32).ravel()
    outside = np.flatnonzero(~((shares >= 0) & (shares <= 1)))
    points = scan[outside, :3]
    if len(bad := outside[np.isfinite(points).all(axis=1) & points.any(axis=1)]):
        found = f"that of point {bad[0]} is {shares[bad[0]]:.9g}"
        raise ShiftError(f"times must be shares of the sweep, from 0 to 1, but {found}", "bad_times")
    return shares


def as_unknown(unknown: object, code: str = "bad_input") -> Unknown:
    """Returns how unobserved space is to be treated."""
    if not (isinstance(unknown, str) and unknown in ("blocked", "free")):
        raise ShiftError(f'unknown must be "blocked" or "free", not {reprlib.repr(unknown)}', code)
    return "blocked" if unknown == "blocked" else "free"


def as_escape(escape: object) -> bool:
    """Returns a plain bool. Text such as "false" must not switch a weaker check on."""
    if not isinstance(escape, bool | np.bool_):
        raise ShiftError(f"escape must be True or False, not {reprlib.repr(escape)}", "bad_path")
    return bool(escape)


def as_points(points: ArrayLike, name: str = "points") -> NDArray[np.float64]:
    """Returns N x 3 float64 points. A single point gives one row."""
    array = _rows(points, name)
    if array.ndim != 2 or array.shape[1] != 3:
        raise ShiftError(f"{name} must be N x 3, or one point, not of shape {array.shape}", "bad_shape")
    return _contiguous(array, np.float64)


def as_waypoints(waypoints: ArrayLike) -> NDArray[np.float64]:
    """Returns N x 3 float64 points. There must be at least one, and all must be finite."""
    rows = as_points(waypoints, "waypoints")
    if not (len(rows) and np.isfinite(rows).all()):
        raise ShiftError("a path needs at least one waypoint, and all must be finite", "bad_path")
    return rows


def as_corner(point: ArrayLike, name: str) -> NDArray[np.float64]:
    """Returns three finite float64 numbers."""
    array = _numbers(point, name, "bad_dtype")
    if array.shape != (3,) or not np.isfinite(array).all():
        raise ShiftError(f"{name} must be three finite numbers, not {reprlib.repr(point)}")
    return _contiguous(array, np.float64)


def _rows(points: ArrayLike, name: str) -> NDArray[Any]:
    array = _numbers(points, name, "bad_dtype")
    return array.reshape(-1, 3) if array.shape in ((0,), (3,), (0, 0)) else array


def _numbers(given: ArrayLike, name: str, code: str) -> NDArray[Any]:
    try:
        array = np.asarray(given)
        if array.dtype == object and any(isinstance(item, list | tuple | np.ndarray) for item in array.flat):
            raise ValueError("its rows differ in length")  # NumPy before 1.24 only warns
    except (ValueError, TypeError) as error:
        raise ShiftError(f"{name} must be an array of numbers with rows of one length: {error}", code) from None
    if array.dtype.kind not in "fiu":
        found = f"of dtype {array.dtype}" if array.ndim else reprlib.repr(given)
        raise ShiftError(f"{name} must be an array of real numbers, not {found}", code)
    if type(given) is not np.ndarray and isinstance(given, np.ma.MaskedArray):  # asarray drops the mask
        return np.where(np.ma.getmaskarray(given), array.dtype.type(np.nan if array.dtype.kind == "f" else 0), array)
    return array


def _contiguous(array: NDArray[Any], dtype: type[np.generic]) -> NDArray[Any]:
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow becomes infinite, which means no return
        return np.array(array, dtype, order="C")
