"""Builds validated request bodies from a caller's arguments, and results from replies."""

import math
import reprlib
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.inputs import (
    as_color,
    as_corner,
    as_depth,
    as_escape,
    as_frame_change,
    as_points,
    as_rigid,
    as_scan,
    as_times,
    as_unknown,
)
from ..answers import Answer, Grid, PathResult
from ..errors import ShiftError
from ..sensors import Camera, Lidar, check_model, is_finite_number
from ..surfaces import Key, Surfaces
from ..wire.protocol import (
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    MAX_QUERY_POINTS,
    MAX_WAYPOINTS,
    VERSION,
    Body,
    as_sweep_ns,
    check_sweep_keys,
    encode,
    raw,
)

_MAX_TIMEOUT_S = 86400
_ECHOED = (("query", "unknown", "blocked"), ("grid", "unknown", "blocked"), ("check_path", "escape", True))


@dataclass(frozen=True, eq=False)
class _Served:
    age_s: float
    epoch: int
    capture_ns: int = field(default=0, kw_only=True)


@dataclass(frozen=True, eq=False)
class ServedAnswer(_Served, Answer):
    """The result of `Client.query`: an `Answer` with three more attributes.

    Attributes:
        age_s: The age of the newest evidence in the ESDF, in seconds. Infinite if there is none.
        epoch: A number that changes whenever the map is reset, reanchored, or restored after a crash.
        capture_ns: The Unix time that the age counts from, by the service's clock. 0 if the age is infinite.
    """


@dataclass(frozen=True, eq=False)
class ServedPath(_Served, PathResult):
    """The result of `Client.check_path`: a `PathResult` with three more attributes.

    Attributes:
        age_s: The age of the newest evidence in the ESDF, in seconds. Infinite if there is none.
        epoch: A number that changes whenever the map is reset, reanchored, or restored after a crash.
        capture_ns: The Unix time that the age counts from, by the service's clock. 0 if the age is infinite.
    """


@dataclass(frozen=True, eq=False)
class ServedGrid(_Served, Grid):
    """The result of `Client.grid`: a `Grid` with three more attributes.

    Attributes:
        age_s: The age of the newest evidence in the ESDF, in seconds. Infinite if there is none.
        epoch: A number that changes whenever the map is reset, reanchored, or restored after a crash.
        capture_ns: The Unix time that the age counts from, by the service's clock. 0 if the age is infinite.
    """


@dataclass(frozen=True, eq=False)
class ServedSectors(_Served):
    """The result of `Client.sectors`.

    Attributes:
        distance: One distance per sector, in metres: infinite if it is clear, and NaN if that is not known.
        age_s: As in `ServedAnswer`, and so are `epoch` and `capture_ns`.
    """

    distance: NDArray[np.float32] = field(kw_only=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class ServedChanges(_Served):
    """The result of `Client.changes`. Apply `is_full`, then `evicted`, then `blocks`.

    Attributes:
        is_full: Discard your copy: this reply and the next ones hold the whole map.
        evicted: The keys of the blocks that have left the map.
        blocks: The blocks that are new or may have changed. Each replaces your copy of it.
        has_more: Ask again at once. Until it is false, your copy is older than `age_s`.
        cursor: Pass it to the next call.
        age_s: As in `ServedAnswer`, and so are `epoch` and `capture_ns`.
    """

    is_full: bool
    evicted: list[Key]
    blocks: Surfaces
    has_more: bool
    cursor: tuple[int, ...]


def pack(body: Body) -> bytes:
    message = encode({"v": VERSION, **body})
    if len(message) > MAX_MESSAGE_BYTES:  # the service would refuse it, or just disconnect
        sizes = f"{len(message):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"
        raise ShiftError(f"the {body['op']} message takes {sizes}", "too_large")
    return message


def as_seconds(timeout_s: float) -> float:
    if not (is_finite_number(timeout_s) and 0 <= timeout_s <= _MAX_TIMEOUT_S):
        raise ShiftError(f"a time-out must be from 0 to {_MAX_TIMEOUT_S} seconds, not {reprlib.repr(timeout_s)}")
    return float(timeout_s)


# Requests


def depth_body(
    depth: ArrayLike,
    pose: ArrayLike | None,
    camera: Camera,
    sensor: str | None,
    color: ArrayLike | None,
    extrinsics: ArrayLike | None = None,
) -> Body:
    options = _frame_options(camera, Camera, pose, sensor, extrinsics)
    image = as_depth(depth, camera)
    if color is not None:
        options["color"] = raw(as_color(color, camera), "u1")
    dtype = "f4" if image.dtype.kind == "f" else "u2"
    return {"op": "depth", "camera": asdict(camera), "dtype": dtype, "data": raw(image, dtype), **options}


def scan_body(
    points: ArrayLike,
    pose: ArrayLike | None,
    lidar: Lidar,
    sensor: str | None,
    times: ArrayLike | None,
    end_pose: ArrayLike | None,
    sweep_ns: int | None,
    extrinsics: ArrayLike | None = None,
) -> Body:
    options = _frame_options(lidar, Lidar, pose, sensor, extrinsics)
    rows = as_scan(points)
    check_sweep_keys({"pose": pose, "times": times, "end_pose": end_pose, "sweep_ns": sweep_ns})
    if times is not None:
        options["times"] = raw(as_times(times, rows), "f4")
        options |= (
            {"sweep_ns": as_sweep_ns(sweep_ns)} if end_pose is None else {"end_pose": _rigid(end_pose, "end_pose")}
        )
    return {"op": "scan", "lidar": asdict(lidar), "count": len(rows), "points": raw(rows[:, :3], "f4"), **options}


def pose_body(pose: ArrayLike) -> Body:
    return {"op": "pose", "pose": _rigid(pose)}


def reset_body(at_start: bool) -> Body:
    if not isinstance(at_start, bool | np.bool_):
        raise ShiftError(f"at_start must be True or False, not {reprlib.repr(at_start)}")
    return {"op": "reset", "at_start": bool(at_start)}


def reanchor_body(new_from_old: ArrayLike) -> Body:
    return {"op": "reanchor", "transform": as_frame_change(new_from_old).ravel().tolist()}


def as_stamp(stamp_ns: int) -> int:
    if not (isinstance(stamp_ns, Integral) and not isinstance(stamp_ns, bool) and 0 <= stamp_ns < 2**63):
        wanted = "a whole number of nanoseconds, as from time.time_ns()"
        raise ShiftError(f"stamp_ns must be {wanted}, not {reprlib.repr(stamp_ns)}")
    return int(stamp_ns)


def query_body(rows: NDArray[np.float64], unknown: str) -> Body:
    return {"op": "query", "unknown": unknown, **_points(rows, MAX_QUERY_POINTS)}


def path_body(waypoints: ArrayLike, radius: float, unknown: str, escape: bool) -> Body:
    """Checks only what msgpack cannot encode. The service checks the rest against its settings."""
    rows, unknown = as_points(waypoints, "waypoints"), as_unknown(unknown, "bad_path")
    if not is_finite_number(radius):
        raise ShiftError(f"the radius must be a finite number, not {reprlib.repr(radius)}", "bad_path")
    options = {"radius": float(radius), "unknown": unknown, "escape": as_escape(escape)}
    return {"op": "check_path", **options, **_points(rows, MAX_WAYPOINTS)}


def grid_body(low: ArrayLike, high: ArrayLike, unknown: str) -> Body:
    box = {"low": as_corner(low, "low").tolist(), "high": as_corner(high, "high").tolist()}
    return {"op": "grid", "unknown": unknown, **box}


def sectors_body(centre: ArrayLike, heading: float, reach: float, below: float, above: float, count: int) -> Body:
    numbers = {"heading": heading, "reach": reach, "below": below, "above": above, "count": count}
    for name, value in numbers.items():
        if not is_finite_number(value):
            raise ShiftError(f"{name} must be a finite number, not {reprlib.repr(value)}")
    return {"op": "sectors", "centre": as_corner(centre, "centre").tolist()} | {
        name: float(value) for name, value in numbers.items()
    }


def changes_body(since: Sequence[int] | None, defer: bool) -> Body:
    if not (
        since is None
        or (isinstance(since, list | tuple) and all(type(each) is int and 0 <= each < 2**63 for each in since))
    ):
        raise ShiftError(f"since must be the cursor of an earlier reply, not {reprlib.repr(since)}")
    return {"op": "changes", "since": since, "defer": bool(defer)}


def as_name(name: str, owner: str, code: str) -> str:
    if not isinstance(name, str) or name.encode(errors="ignore").decode() != name:  # UTF-8 has no lone surrogates
        raise ShiftError(f"{owner}'s name must be text, not {reprlib.repr(name)}", code)
    return str(name)


def _points(rows: NDArray[np.float64], max_points: int) -> Body:
    if len(rows) > max_points:
        raise ShiftError(f"the request has {len(rows):,} points, and the limit is {max_points:,}", "too_large")
    return {"dtype": "f8", "points": raw(rows, "f8")}


def _frame_options(
    model: Camera | Lidar, wanted: type, pose: ArrayLike | None, sensor: str | None, extrinsics: ArrayLike | None
) -> Body:
    check_model(model, wanted)
    options: Body = {} if pose is None else {"pose": _rigid(pose)}
    if extrinsics is not None:
        options["extrinsics"] = _rigid(extrinsics, "the extrinsics")
    if sensor is not None:
        options["sensor"] = as_name(sensor, "a sensor", "bad_sensor")
        if len(sensor) > MAX_NAME_LENGTH:
            raise ShiftError(f"a sensor's name may have at most {MAX_NAME_LENGTH} characters", "too_large")
    return options


def _rigid(pose: ArrayLike, name: str = "the pose") -> list[float]:
    """Checks a pose here, because a non-blocking send gets no reply that could report the error."""
    return list(as_rigid(pose, name).ravel().tolist())


# Replies


def check_echo(request: Body, reply: Body) -> None:
    """Raises unless the reply confirms the request's options. An older service ignores them, and answers plainly."""
    for op, key, value in _ECHOED:
        if request["op"] == op and request.get(key) == value != reply.get(key):
            raise ShiftError(f"the service does not know {key}={value!r} for {op}: upgrade it", "old_service")


def sent_unix_s(body: Body) -> float | None:
    """When a reply or an event was sent, by the service's clock. None if it does not say, or its age is infinite."""
    capture_ns, age_s = body.get("capture_ns"), body.get("age_s")
    if isinstance(capture_ns, int) and isinstance(age_s, float) and capture_ns and math.isfinite(age_s):
        return capture_ns / 1e9 + age_s
    return None


def add_to_age(body: Body, delay_s: float) -> None:
    if isinstance(body.get("age_s"), float):
        body["age_s"] += delay_s


def read_answer(reply: Body, count: int) -> ServedAnswer:
    with _reading():
        distance, gradient = _array(reply["distance"], "f4", count), _array(reply["gradient"], "f4", count, 3)
        return ServedAnswer(distance, gradient, _array(reply["known"], "u1", count) != 0, **_freshness(reply))


def read_path(reply: Body) -> ServedPath:
    with _reading():
        blocked = None if reply["first_blocked"] is None else np.array(reply["first_blocked"], np.float64)
        return ServedPath(reply["clear"] is True, float(reply["min_distance"]), blocked, **_freshness(reply))


def read_grid(reply: Body) -> ServedGrid:
    with _reading():
        origin, distance = np.array(reply["origin"], np.float64), _array(reply["distance"], "f4", *reply["shape"])
        known = _array(reply["known"], "u1", *reply["shape"]) != 0 if reply.get("unknown") == "blocked" else None
        return ServedGrid(origin, float(reply["voxel_size"]), distance, known=known, **_freshness(reply))


def read_sectors(reply: Body) -> ServedSectors:
    with _reading():
        return ServedSectors(distance=_array(reply["distance"], "f4", -1), **_freshness(reply))


def read_changes(reply: Body) -> ServedChanges:
    with _reading():
        keys, evicted = (_array(reply[name], "i4", -1, 3) for name in ("keys", "evicted"))
        counts = _array(reply["counts"], "u2", len(keys), 2)
        vertex_count, triangle_count = counts.sum(axis=0).tolist()
        blocks = Surfaces(
            keys,
            counts,
            _array(reply["vertices"], "f4", vertex_count, 3) + np.array(reply["origin"], np.float64),
            _array(reply["triangles"], "u2", triangle_count, 3),
            _array(reply["colors"], "u1", vertex_count, 4) if "colors" in reply else None,
            _array(reply["occupied"], "u1", len(keys), 64),
            float(reply["voxel_size"]),
            np.array(reply["anchor"], np.float64).reshape(4, 4),
        )
        paging = {"is_full": reply["full"], "has_more": reply["more"], "cursor": tuple(reply["cursor"])}
        return ServedChanges(evicted=list(map(tuple, evicted.tolist())), blocks=blocks, **paging, **_freshness(reply))


def read_mesh(reply: Body) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
    with _reading():
        vertices = _array(reply["vertices"], "f4", -1, 3) + np.array(reply["origin"], np.float64)
        return vertices, _array(reply["triangles"], "u4", -1, 3)


def _array(data: bytes, dtype: str, *shape: int) -> NDArray[Any]:
    return np.frombuffer(data, f"<{dtype}").astype(dtype).reshape(shape)  # a copy, so writable like Mapper's


def _freshness(reply: Body) -> Body:
    age_s = float(reply["age_s"])
    by_this_clock = time.time_ns() - round(age_s * 1e9) if math.isfinite(age_s) else 0  # release 0.1 sends none
    return {"age_s": age_s, "epoch": reply["epoch"], "capture_ns": reply.get("capture_ns", by_this_clock)}


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise ShiftError(f"the service's reply does not follow the protocol: {error!r}", "bad_reply") from None
