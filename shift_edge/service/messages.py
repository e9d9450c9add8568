"""Reads and validates the fields of a decoded message body. An error names the field."""

from __future__ import annotations  # np.dtype takes a type argument only from NumPy 1.22

import dataclasses
import functools
import math
import reprlib
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._util.inputs import Unknown, as_times, as_unknown
from ..errors import ShiftError
from ..sensors import Camera, Lidar
from ..wire import protocol
from ..wire.protocol import Body

Model = TypeVar("Model", Camera, Lidar)

_REQUIRED: Any = object()
_TYPE_NAMES = {
    str: "a string",
    bool: "true or false",
    int: "an integer",
    float: "a number",
    bytes: "raw bytes (bin)",
    dict: "a map",
    list: "a list",
}


def field(body: Body, key: str, kind: type, default: Any = _REQUIRED) -> Any:
    """Returns the value of `key`, which must have this type. Nil counts as absent."""
    value = body.get(key)
    if value is None:
        if default is _REQUIRED:
            raise ShiftError(f"the field {key} is missing", "missing_field")
        return default
    if type(value) is not kind and not (kind is float and type(value) is int):
        raise ShiftError(f"{key} must be {_TYPE_NAMES[kind]}, not {describe(value)}", "bad_field")
    return value


def describe(value: object) -> str:
    """Describes a value briefly for an error message, in constant time."""
    if isinstance(value, bytes | list | dict):
        return f"{_TYPE_NAMES[type(value)]} of length {len(value)}"
    return reprlib.repr(value) if isinstance(value, str | int | float | None) else "an extension type"


def request_id(body: Body) -> Body:
    """Returns the `id` field that the reply must echo, or an empty dict."""
    if "id" not in body:
        return {}
    try:
        if len(protocol.encode({"": body["id"]})) <= protocol.MAX_ID_BYTES + 5:  # the map and the value's header
            return {"id": body["id"]}
    except (TypeError, ValueError):
        pass
    raise ShiftError(f"id must be a plain value of at most {protocol.MAX_ID_BYTES} bytes", "bad_field")


def operation(body: Body) -> str:
    version = body.get("v")
    if version is not None and (type(version) is not int or version != protocol.VERSION):
        raise ShiftError(f"this service speaks version {protocol.VERSION}, not {describe(version)}", "bad_version")
    return str(field(body, "op", str))


def numbers(body: Body, key: str, count: int, code: str = "bad_field") -> NDArray[np.float64]:
    values = field(body, key, list)
    if len(values) != count or not all(type(value) in (int, float) for value in values):
        raise ShiftError(f"{key} must be a flat list of {count} numbers", code)
    return np.array(values, np.float64)


def pose(body: Body, key: str = "pose") -> NDArray[np.float64]:
    return numbers(body, key, 16, "bad_pose").reshape(4, 4)


def unknown(body: Body, default: Unknown, code: str = "bad_input") -> Unknown:
    return as_unknown(field(body, "unknown", str, default), code)


def sensor_name(body: Body) -> str:
    name: str = field(body, "sensor", str, "")
    if len(name) > protocol.MAX_NAME_LENGTH:
        raise ShiftError(f"a sensor's name has at most {protocol.MAX_NAME_LENGTH} characters", "too_large")
    return name


def depth(body: Body) -> tuple[Camera, NDArray[Any]]:
    camera = _model(body, "camera", Camera)
    dtype = _dtype(field(body, "dtype", str), ("u2", "f4"))
    return camera, _array(body, "data", dtype, (camera.height, camera.width))


def color(body: Body, camera: Camera) -> NDArray[np.uint8] | None:
    if body.get("color") is None:
        return None
    return _array(body, "color", np.dtype("u1"), (camera.height, camera.width, 3))


def scan(body: Body) -> tuple[Lidar, NDArray[Any]]:
    lidar, count = _model(body, "lidar", Lidar), field(body, "count", int)
    if count < 0:
        raise ShiftError(f"count must be 0 or more, not {count}", "bad_field")
    return lidar, _array(body, "points", _dtype(field(body, "dtype", str, "f4"), ("f4",)), (count, 3))


def sweep(body: Body, scan: NDArray[Any]) -> tuple[NDArray[np.float32] | None, int]:
    """A scan's `times` or None, and its `sweep_ns` or 0."""
    protocol.check_sweep_keys(body)
    if body.get("times") is None:
        return None, 0
    times = as_times(_array(body, "times", np.dtype("<f4"), (len(scan),)), scan)
    sweep_ns = field(body, "sweep_ns", int, None)
    return times, 0 if sweep_ns is None else protocol.as_sweep_ns(sweep_ns)


def points(body: Body, limit: int) -> NDArray[Any]:
    """The N x 3 positions of a query or a path. Pass them through `precise` before use."""
    dtype = _dtype(field(body, "dtype", str, "f4"), ("f4", "f8"))
    data = body["points"] if isinstance(body.get("points"), memoryview) else field(body, "points", bytes)
    count, rest = divmod(len(data), 3 * dtype.itemsize)
    if rest:
        raise ShiftError(f"points has {len(data)} bytes, and each point takes {3 * dtype.itemsize}", "bad_size")
    if count > limit:
        raise ShiftError(f"there are {count:,} points, and the limit is {limit:,}", "too_large")
    return np.frombuffer(data, dtype).reshape(count, 3)


def precise(rows: NDArray[Any], voxel_size: float) -> NDArray[Any]:
    """Returns the points, or raises ShiftError if their type cannot resolve a voxel there."""
    if rows.itemsize == 4:
        too_far, safe_high_bytes = _f4_limit(voxel_size)
        doubtful = rows.tobytes()[3::4].translate(None, safe_high_bytes)
        if doubtful and ((np.abs(rows) >= too_far) & np.isfinite(rows)).any():
            raise ShiftError(f'f4 cannot resolve a voxel beyond {too_far:.0f} m: send dtype "f8"', "imprecise")
    return rows


@functools.cache
def _f4_limit(voxel_size: float) -> tuple[float, bytes]:
    """Returns the magnitude at which f4's resolution passes 1/8 voxel, and the high bytes of numbers safely below it.

    Checking only the high bytes saves a typical query a sixth of its time.
    """
    exponent = math.floor(math.log2(voxel_size / 8)) + 24
    return 2.0**exponent, bytes(top for top in range(256) if top & 0x7F < (exponent + 127) // 2)


def _model(body: Body, key: str, kind: type[Model]) -> Model:
    given, values = field(body, key, dict), {}
    for entry in dataclasses.fields(kind):
        default = _REQUIRED if entry.default is dataclasses.MISSING else entry.default
        try:
            values[entry.name] = field(given, entry.name, float, default)
        except ShiftError as error:
            raise ShiftError(f"{key}: {error}", "bad_sensor") from None
    return kind(**values)


def _dtype(name: str, allowed: tuple[str, ...]) -> np.dtype[Any]:
    if name not in allowed:
        raise ShiftError(f"dtype must be {' or '.join(allowed)}, not {describe(name)}", "bad_dtype")
    return np.dtype(f"<{name}")


def _array(body: Body, key: str, dtype: np.dtype[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    data, wanted = field(body, key, bytes), math.prod(shape) * dtype.itemsize
    if len(data) != wanted:
        needs = f"{' x '.join(map(str, shape))} values of {dtype.str[1:]} take {wanted}"
        raise ShiftError(f"{key} has {len(data)} bytes, but {needs}", "bad_size")
    return np.frombuffer(data, dtype).reshape(shape)
