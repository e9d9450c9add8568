"""The wire protocol's limits, error codes and message encoding. See docs/wire-protocol.md."""

import reprlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import msgpack  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from numpy.typing import NDArray

from .. import sensors
from ..errors import ShiftError

Body = dict[str, Any]

VERSION = 1
STATUS_TOPIC, FIELD_TOPIC = b"status", b"field"
FRESH_S = 1.0  # the viewer and the ROS node show older data as stale

MAX_MESSAGE_BYTES = 2**24
MAX_QUERY_POINTS = 500_000
MAX_WAYPOINTS = 100_000
MAX_BAND_VOXELS = 64
MAX_RADIUS_VOXELS = 80
MAX_GRID_CELLS = 2**22
MAX_SENSORS = 16
MAX_SWEEP_NS = 10**9
MAX_NAME_LENGTH = sensors.MAX_NAME_LENGTH
MAX_ID_BYTES = 256
MAX_LIST_LENGTH = 256  # entries of one list or map in a body
MAX_BODY_VALUES = 4096  # entries of all lists and maps in a body together

ERROR_CODES = frozenset(
    {
        *("bad_message", "bad_version", "unknown_op", "missing_field", "bad_field", "bad_size", "too_large"),
        *("bad_dtype", "bad_pose", "bad_sensor", "bad_settings", "bad_path", "bad_input", "beyond_reach"),
        *("imprecise", "frame_too_large", "too_many_sensors", "no_pose", "pose_gap", "other_clock", "old_epoch"),
        *("bad_times", "read_only", "no_autopilot", "busy", "map_reset", "cannot_write", "internal"),
    }
)


def encode(body: Mapping[str, Any]) -> bytes:
    """Encodes a message body as msgpack. Convert arrays with `raw` first."""
    return bytes(msgpack.packb(body))


def decode(data: bytes | memoryview) -> Body:
    """Decodes one msgpack map, or raises ShiftError. Time and memory are bounded by the size of `data`."""
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += len(container) + 1
        if values > MAX_BODY_VALUES:
            raise ShiftError(f"the body holds over {MAX_BODY_VALUES} values: send arrays as raw bytes", "too_large")
        return container

    try:
        body = msgpack.unpackb(
            data,
            list_hook=count,
            object_pairs_hook=lambda pairs: {key: value for key, value in count(list(pairs)) if isinstance(key, str)},
            ext_hook=lambda code, _: count(range(code % 2)),  # no field is an extension, so any placeholder works
            strict_map_key=False,
            max_array_len=MAX_LIST_LENGTH,
            max_map_len=MAX_LIST_LENGTH,
        )
    except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException) as error:
        raise ShiftError(f"the body is not one msgpack map: {_explain(error)}", "bad_message") from None
    if not isinstance(body, dict):
        raise ShiftError(f"the body must be a msgpack map, not {type(body).__name__}", "bad_message")
    return body


def raw(array: NDArray[Any], dtype: str) -> memoryview:
    """Returns an array's bytes, little-endian and row-major. `dtype` is the wire name, such as "f4"."""
    return np.ascontiguousarray(array, f"<{dtype}").reshape(-1).view(np.uint8).data


def check_sweep_keys(scan: Mapping[str, Any]) -> None:
    """Raises ShiftError unless a `scan` body has no keys for deskewing, or one of the two sets that make sense."""
    given = [key for key in ("pose", "times", "end_pose", "sweep_ns") if scan.get(key) is not None]
    if given not in ([], ["pose"], ["pose", "times", "end_pose"], ["times", "sweep_ns"]):
        wanted = "times with pose and end_pose, or times with sweep_ns and no pose"
        raise ShiftError(f"to deskew a scan, give {wanted}, not {' with '.join(given)}", "bad_times")


def as_sweep_ns(sweep_ns: Any) -> int:
    """Returns the duration of a scan's sweep, or raises ShiftError."""
    if not (isinstance(sweep_ns, Integral) and not isinstance(sweep_ns, bool) and 0 < int(sweep_ns) <= MAX_SWEEP_NS):
        wanted = f"a whole number of nanoseconds from 1 to {MAX_SWEEP_NS:,}"
        raise ShiftError(f"sweep_ns must be {wanted}, not {reprlib.repr(sweep_ns)}", "bad_times")
    return int(sweep_ns)


def error_reply(error: ShiftError) -> Body:
    """Returns the reply body that reports `error` to a client."""
    return {"ok": False, "error": error.code, "message": str(error).encode(errors="replace").decode()}


def _explain(error: Exception) -> str:
    if isinstance(error, msgpack.StackError | RecursionError):
        return "it is nested too deeply"
    if isinstance(error, UnicodeDecodeError):
        return "a string is not UTF-8 (arrays go as bin, not as str)"
    if "exceeds max_" in str(error):
        return f"it is cut short, or a list or map has over {MAX_LIST_LENGTH} entries (arrays go as raw bytes)"
    return str(error)[:200] or "it holds a byte that msgpack does not use"
