"""Checks a sensor's extrinsics against the floor, which must map level.

It uses a frame as the map gets it, and not the map: seen from the ground, the floor is finer than a voxel resolves.
"""

import math
from typing import NamedTuple

import numpy as np

from ....config import Config
from ....poses import Floats, Pose, rotation
from ....sensors import Camera
from ...ingest.intake import Frame
from ...tasks import Task
from .findings import Finding

_REACH_M, _TOLERANCE_M = 5.0, 0.03
_SAMPLES, _MIN_POINTS = 4000, 40
_STEPS, _PLANES_PER_STEP = 150, 2
_MIN_UP = 0.7  # the upward part of the normal of what may be the floor
_MIN_SPREAD_M = 0.2  # a narrower strip leaves its tilt open
_WARNING_DEG, _UNSAFE_DEG = 1.5, 3.0
_MAX_LEG_M = 1.0


class View(NamedTuple):
    """Some of a frame's returns, in the world's axes and from the sensor's origin."""

    points: Floats
    sensor_pose: Pose
    body_pose: Pose

    @classmethod
    def of(cls, frame: Frame, vehicle_radius: float) -> "View":
        assert frame.pose is not None
        data, model, random = frame.data, frame.model, np.random.default_rng(0)
        if isinstance(model, Camera):
            v, u = np.divmod(random.choice(data.size, min(data.size, _SAMPLES), replace=False), model.width)
            depth = np.maximum(data[v, u], 0) * (model.depth_scale if data.dtype.kind == "u" else 1.0)
            points = np.column_stack([(u - model.cx) / model.fx * depth, (v - model.cy) / model.fy * depth, depth])
        else:
            points = data[random.choice(len(data), min(len(data), 4 * _SAMPLES), replace=False)]
        ranges = np.linalg.norm(points, axis=1)
        points = points[(ranges > vehicle_radius) & (ranges < _REACH_M)][:_SAMPLES]
        return cls(points @ frame.pose[:3, :3].T, frame.pose, frame.pose @ np.linalg.inv(frame.extrinsics))


class _Plane(NamedTuple):
    normal: Floats  # upwards
    height: float  # over the sensor


def check_floor(view: View, config: Config, sensor: str, landed: bool) -> Task[Finding]:
    key, name = f"sensors.{sensor or 'NAME'}", f"sensor {sensor!r}" if sensor else "the sensor"
    floor = yield from _largest_plane(view.points, is_overhead=False)
    if floor is None:
        overhead = yield from _largest_plane(view.points, is_overhead=True)
        if landed and overhead and overhead.height < _MAX_LEG_M:
            text = f"{name} sees a ceiling {overhead.height:.2f} m over it, and no floor"
            return Finding("floor", "unsafe", f"{text}: if it is upside down, add 180 to the roll in {key}.rpy_deg")
        advice = "stand the vehicle on a level floor with 3 m free around it, and run this again"
        return Finding("floor", "warning", f"{name} sees no floor, so its extrinsics are not checked: {advice}")
    tilt_deg = math.degrees(math.acos(min(floor.normal[2], 1)))
    if tilt_deg > _WARNING_DEG:
        advice = f"correct {key}.rpy_deg"
        if sensor in config.sensor_names:
            angles = _levelling_angles(config, sensor, view.body_pose, floor.normal)
            advice = f"set {key}.rpy_deg to [{', '.join(f'{angle:.1f}' for angle in angles)}]"
        text = f"{name} maps the floor with a slope of {tilt_deg:.1f} degrees: if it is level, {advice}"
        return Finding("floor", "unsafe" if tilt_deg > _UNSAFE_DEG else "warning", text)
    below = view.body_pose[2, 3] - view.sensor_pose[2, 3] - floor.height
    if below < -_TOLERANCE_M:
        text = f"{name} maps the floor {-below:.2f} m above the body's origin: correct {key}.position"
        return Finding("floor", "unsafe", text)
    text = f"{name} maps the floor level within {tilt_deg:.1f} degrees, {below:.2f} m below the body's origin"
    return Finding("floor", "ok", text)


def _largest_plane(points: Floats, is_overhead: bool) -> Task[_Plane | None]:
    """RANSAC, and then a least-squares fit. A slice through walls has as many points beside it as in it."""
    if len(points) < _MIN_POINTS:
        return None
    random, side = np.random.default_rng(0), 1 if is_overhead else -1
    best, best_score = points[:0], _MIN_POINTS
    # Each round draws from fewer of the points that lie farthest that way, since a floor may have few of them all.
    order = np.argsort(-side * points[:, 2])
    for share in np.geomspace(1, 0.03, _STEPS):
        drawn = order[random.integers(max(3, int(share * len(order))), size=(_PLANES_PER_STEP, 3))]
        for first, second, third in points[drawn]:
            normal = np.cross(second - first, third - first)
            if abs(normal[2]) <= _MIN_UP * (length := np.linalg.norm(normal)):
                continue
            normal *= np.sign(normal[2]) / length
            apart = np.abs((points - first) @ normal)
            inside = apart < _TOLERANCE_M
            score = int(inside.sum() - 2 * (~inside & (apart < 3 * _TOLERANCE_M)).sum())
            if score > best_score and side * (first @ normal) > _TOLERANCE_M:
                best, best_score = points[inside], score
        yield None
    if not len(best):
        return None
    variances, axes = np.linalg.eigh(np.cov(best.T))
    normal = axes[:, 0] * np.sign(axes[2, 0])
    return _Plane(normal, float(best.mean(axis=0) @ normal / normal[2])) if variances[1] > _MIN_SPREAD_M**2 else None


def _levelling_angles(config: Config, sensor: str, body: Pose, normal: Floats) -> tuple[float, float, float]:
    """The roll, pitch and yaw of the mount with which the floor's normal would point up. The yaw stays as it is."""
    roll, pitch, yaw = config[f"sensors.{sensor}.rpy_deg"]
    in_sensor = rotation(yaw, pitch, roll).T @ body[:3, :3].T @ normal
    up = rotation(yaw).T @ body[2, :3]
    # The roll must give the normal the sideways part that up has. The pitch then turns the rest into place.
    size, angle = math.hypot(*in_sensor[1:]), math.atan2(in_sensor[1], in_sensor[2])
    new_roll = angle - math.asin(min(max(up[1] / size, -1), 1))
    rolled = rotation(roll_deg=math.degrees(new_roll)) @ in_sensor
    new_pitch = math.atan2(up[0], up[2]) - math.atan2(rolled[0], rolled[2])
    return round(math.degrees(new_roll), 1) + 0.0, round(math.degrees(new_pitch), 1) + 0.0, yaw
