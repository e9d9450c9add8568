"""Draws the vehicle, its track, each sensor's frustum and the autopilot's sectors."""

from collections import deque
from typing import Any

import numpy as np
import viser
from numpy.typing import NDArray

from ..poses import Floats, transform
from ..wire.protocol import Body
from .sources import State
from .upright import Level

VEHICLE_COLOR, TRACK_COLOR, SENSOR_COLOR, SECTOR_COLOR = (
    (255, 255, 255),
    (0, 225, 255),
    (255, 255, 255),
    (160, 110, 255),
)

_SILENT_COLOR, _CLEAR_COLOR = (130, 130, 130), (60, 220, 120)
_TRACK_PIECES, _PIECE_POINTS = 64, 64  # the oldest piece gives way
_MAX_STEP_S = 2.0
_FRUSTUM_RADII = 3.5


class Lines:
    """Named sets of line segments, each sent only when it has changed by more than a tolerance."""

    def __init__(self, scene: viser.SceneApi) -> None:
        self._scene = scene
        self._drawn: dict[str, tuple[viser.LineSegmentsHandle, Floats, Any]] = {}

    def show(self, name: str, segments: Any, color: Any, width: float = 2.5, tolerance: float = 0.0) -> None:
        segments, drawn = np.reshape(segments, (-1, 2, 3)), self._drawn.get(name)
        if not len(segments):
            if drawn:
                self._drawn.pop(name)[0].remove()
        elif not (
            drawn
            and drawn[2] == color
            and drawn[1].shape == segments.shape
            and np.abs(drawn[1] - segments).max() <= tolerance
        ):
            node = self._scene.add_line_segments(name, segments, color, thickness=width, thickness_units="screen")
            self._drawn[name] = node, segments, color

    def hide(self, prefix: str, keep: Any = ()) -> None:
        for name in [name for name in self._drawn if name.startswith(prefix) and name not in keep]:
            self._drawn.pop(name)[0].remove()


class VehicleLayer:
    def __init__(self, scene: viser.SceneApi) -> None:
        self._lines = Lines(scene)
        self._track = deque[tuple[int, list[Floats]]](maxlen=_TRACK_PIECES)  # numbered pieces of world positions
        self._level: Level | None = None
        self._epoch, self._last_s = None, 0.0

    def draw(self, state: State, level: Level) -> None:
        size, tolerance = max(state.vehicle_radius, state.voxel_size), state.voxel_size / 5
        frustums = {
            f"/sensors/{number}": (_frustum(sensor, level, _FRUSTUM_RADII * size), sensor["state"] == "live")
            for number, sensor in enumerate(state.status.get("sensors", {}).values())
            if sensor["pose"] and state.vehicle is not None
        }
        self._lines.hide("/sensors/", keep=frustums)
        for name, (segments, is_live) in frustums.items():
            self._lines.show(name, segments, SENSOR_COLOR if is_live else _SILENT_COLOR, 2, tolerance)
        body: Any = [] if state.vehicle is None else transform(level.place(state.vehicle), _quadcopter() * size)
        self._lines.show("/vehicle", body, VEHICLE_COLOR, 3.5, tolerance)
        self._extend_track(state, level)

    def draw_sectors(self, state: State, level: Level, sectors: tuple[NDArray[np.float32], float] | None) -> None:
        """An obstacle is an arc at its distance, and a clear sector one at the range. An unknown one has none."""
        if sectors is None or state.vehicle is None:
            self._lines.hide("/sectors/")
            return
        distances, heading = sectors
        angles = heading - (np.arange(len(distances))[:, None] + (-0.45, 0.45)) * 2 * np.pi / len(distances)
        ends = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)
        for name, chosen, color in (
            ("near", np.isfinite(distances), SECTOR_COLOR),
            ("clear", np.isinf(distances), _CLEAR_COLOR),
        ):
            arcs = ends[chosen] * np.minimum(distances[chosen], state.max_range)[:, None, None] + state.vehicle[:3, 3]
            self._lines.show(
                f"/sectors/{name}", level.from_world(arcs + level.up * state.voxel_size), color, 5, state.voxel_size
            )

    def _extend_track(self, state: State, level: Level) -> None:
        track, redraw = self._track, level is not self._level
        if state.status.get("epoch") != self._epoch:
            track.clear()
            self._lines.hide("/track/")
        self._epoch, self._level = state.status.get("epoch"), level
        if state.status and state.vehicle is not None:
            position, now = state.vehicle[:3, 3], state.status["uptime_s"]
            is_unbroken, self._last_s = track and 0 <= now - self._last_s < _MAX_STEP_S, now  # no line across a gap
            if not is_unbroken or len(track[-1][1]) >= _PIECE_POINTS:
                track.append((track[-1][0] + 1 if track else 0, track[-1][1][-1:] if is_unbroken else [position]))
            if np.linalg.norm(position - track[-1][1][-1]) > 2 * state.voxel_size:
                track[-1][1].append(position)
        for number, points in track if redraw else list(track)[-1:]:
            line = level.from_world(np.array(points))
            self._lines.show(
                f"/track/{number % _TRACK_PIECES}", np.stack([line[:-1], line[1:]], axis=1), TRACK_COLOR, 3
            )


def _ring(radius: float, height: float = 0.0, count: int = 16) -> Floats:
    angles = (np.arange(count)[:, None] + (0, 1)) * 2 * np.pi / count
    return np.stack([radius * np.cos(angles), radius * np.sin(angles), height + 0 * angles], axis=-1)


def _quadcopter() -> Floats:
    """It fits a ball of radius 1, and has an arrow to its front."""
    hubs = np.array([(x, y, 0) for x in (-0.45, 0.45) for y in (-0.45, 0.45)])
    arms = [(hub, -hub) for hub in hubs[:2]] + [((1, 0, 0), (0.7, side, 0)) for side in (-0.12, 0.12)]
    return np.concatenate([*(_ring(0.35) + hub for hub in hubs), np.array([*arms, ((0, 0, 0), (1, 0, 0))])])


def _frustum(sensor: Body, level: Level, reach: float) -> Floats:
    """A camera's pyramid, with a mark on the top of its image. Or a LiDAR's highest and lowest ring."""
    model, pose = sensor["model"], level.place(np.reshape(sensor["pose"], (4, 4)))
    if "fx" in model:
        left, right = ((edge - 0.5 - model["cx"]) / model["fx"] for edge in (0, model["width"]))
        top, bottom = ((edge - 0.5 - model["cy"]) / model["fy"] for edge in (0, model["height"]))
        corners = np.array([(left, top, 1), (right, top, 1), (right, bottom, 1), (left, bottom, 1)])
        peak = ((left + right) / 2, top * 1.35, 1)
        edges = [*zip(corners, np.roll(corners, 1, axis=0), strict=True), *(((0, 0, 0), corner) for corner in corners)]
        return transform(pose, np.array([*edges, (corners[0], peak), (corners[1], peak)]) * reach)
    rings = [
        _ring(np.cos(angle), np.sin(angle), 32) for angle in np.radians([model["fov_up_deg"], model["fov_down_deg"]])
    ]
    spokes = [((0, 0, 0), start) for ring in rings for start in ring[::8, 0]]
    return transform(pose, np.concatenate([*rings, np.array(spokes)]) * reach)
