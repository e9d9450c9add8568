"""The user's two questions: the distance at a clicked point, and whether the straight path to a goal is clear."""

from collections.abc import Callable

import numpy as np
import viser

from ..errors import ShiftError
from ..poses import Floats
from .panel import Finding
from .sources import Source, State
from .upright import Level
from .vehicle_layer import Lines

_CLEAR_COLOR, _BLOCKED_COLOR, _DOUBT_COLOR = (60, 230, 120), (255, 60, 50), (150, 150, 150)
_AHEAD_SHARE = 0.15  # of the view
_FAR = (-1e6, 1e6)


class Probes:
    """Its positions are the page's. `wake` is called when the user moves the goal."""

    def __init__(self, scene: viser.SceneApi, source: Source, wake: Callable[[], None]) -> None:
        self._scene, self._source, self._wake, self._lines = scene, source, wake, Lines(scene)
        self._handles: dict[str, viser.TransformControlsHandle] = {}
        self._label: viser.LabelHandle | None = None
        self._level: Level | None = None
        self.clicked: Floats | None = None

    def place(self, state: State, level: Level, middle: Floats, size: float) -> None:
        """Puts the goal ahead of the vehicle, at first and whenever the page's frame changes."""
        if level is self._level:
            return
        self._level, self.clicked = level, None
        pose = np.eye(4) if state.vehicle is None else level.place(state.vehicle)
        start = middle if state.vehicle is None else pose[:3, 3]
        ahead = np.array([*pose[:2, 0], 0]) * max(size * _AHEAD_SHARE, 5 * state.voxel_size)
        for name, position in {"goal": start + ahead, **({} if self._source.is_live else {"start": start})}.items():
            handle = self._handles[name] = self._scene.add_transform_controls(
                f"/{name}",
                scale=70 if name == "goal" else 50,
                line_width=4,
                fixed=True,
                disable_rotations=True,
                depth_test=False,
                translation_limits=(_FAR, _FAR, _FAR),
                position=position,
            )
            self._scene.add_label(f"/{name}/label", name, anchor="top-right")
            handle.on_update(lambda _: self._wake())

    def distance(self, state: State, level: Level) -> Finding:
        if self.clicked is None:
            self._show_point(None, "")
            return Finding("Click the map or the slice")
        point = level.to_world(self.clicked)
        distance = float(self._source.reader.query(point).distance[0])
        at_limit = distance >= 0.999 * state.max_distance
        text = "unseen" if np.isnan(distance) else f"{distance:.2f} m{' or more' if at_limit else ''}"
        text += " (stale)" if state.is_stale else ""
        self._show_point(state, text)
        return Finding(f"{text} at {_position(point)}", "warning" if state.is_stale or np.isnan(distance) else "")

    def path(self, state: State, level: Level, radius: float) -> Finding:
        ends = {name: level.to_world(handle.position) for name, handle in self._handles.items()}
        start = ends.get("start", None if state.vehicle is None else state.vehicle[:3, 3])
        if start is None or "goal" not in ends:
            return self.forget("Not known: the vehicle has no position")
        goal, reader = ends["goal"], self._source.reader
        try:
            found = reader.check_path([start, goal], radius)
        except ShiftError as error:
            if error.code not in ("bad_path", "too_large", "beyond_reach"):
                raise
            return self.forget(f"Not known: {error}")
        blocked, route = found.first_blocked, f"{np.linalg.norm(goal - start):.1f} m to {_position(goal)}"
        first, stop, last = level.from_world(np.array([start, goal if blocked is None else blocked, goal]))
        self._lines.show("/path/clear", [first, stop], _DOUBT_COLOR if state.is_stale else _CLEAR_COLOR, 5, 0.01)
        stopped = [] if blocked is None else [(stop, last), *_star(stop, max(radius, state.voxel_size))]
        self._lines.show("/path/blocked", stopped, _BLOCKED_COLOR, 5, 0.01)
        if blocked is None:
            if state.is_stale:
                return Finding(f"Not known: the data is stale; {route}", "warning")
            return Finding(f"Clear: {route}, {found.min_distance:.2f} m from the nearest surface", "good")
        by_surface = reader.check_path([start, goal], radius, "free").first_blocked
        is_surface = by_surface is not None and np.linalg.norm(by_surface - blocked) <= state.voxel_size
        place = f"after {np.linalg.norm(blocked - start):.1f} m, at {_position(blocked)}"
        return Finding(f"Blocked by {'an obstacle' if is_surface else 'unseen space'} {place}; {route}", "bad")

    def forget(self, why: str) -> Finding:
        """Takes back the last answers, which may no longer hold."""
        self._lines.hide("/path/")
        self._show_point(None, "")
        return Finding(why, "warning")

    def _show_point(self, state: State | None, text: str) -> None:
        point = None if state is None else self.clicked
        self._lines.show(
            "/point", [] if state is None or point is None else _star(point, state.voxel_size), (255,) * 3, 3
        )
        if point is None:
            if self._label:
                self._label.remove()
            self._label = None
        elif not (self._label and self._label.text == text and np.array_equal(self._label.position, point)):
            self._label = self._scene.add_label("/point_label", text, position=point, anchor="bottom-left")


def _star(centre: Floats, size: float) -> list[tuple[Floats, Floats]]:
    return [(centre - axis * size, centre + axis * size) for axis in np.eye(3)]


def _position(point: Floats) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*np.round(point, 2) + 0.0)
