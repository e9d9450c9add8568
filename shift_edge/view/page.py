"""The page: its controls, and the loop that keeps it up to date while someone has it open."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import viser

from ..errors import ShiftError
from ..poses import Floats
from .framing import UP_CHOICES, VERTICAL_FOV, Framing
from .panel import Banner, Finding, StatusRows, Text, legend
from .probes import Probes
from .slice_layer import SliceLayer
from .sources import Source, State
from .surface_layer import SurfaceLayer
from .tiles import Tiles
from .vehicle_layer import VehicleLayer

_PERIOD_S, _MIN_PERIOD_S = 0.5, 0.1  # the second is while the user drags something
_FETCH_S, _DRAW_S = 0.15, 0.1
_TEXT_PERIOD_S = 0.9
_PASSING_CODES = ("map_reset", "busy")


class Page:
    """viser's threads only leave requests, and wake the loop. All else happens in `run`."""

    def __init__(self, server: viser.ViserServer, source: Source) -> None:
        self._server, self._source, scene, gui = server, source, server.scene, server.gui
        self._woken, self._stopped = threading.Event(), False
        self._tiles, self._status_rows = Tiles(), StatusRows()
        self._framing = Framing(self._tiles, source.is_live)
        self.surface, self.slice = SurfaceLayer(scene, self._tiles), SliceLayer(scene, source)
        self._vehicle, self._probes = VehicleLayer(scene), Probes(scene, source, self._woken.set)
        self._click: tuple[Floats, Floats] | None = None
        self._framed: dict[int, Floats] = {}  # by page: the point that its camera was last aimed at
        self._last_text, self._has_sizes = -math.inf, False
        scene.configure_default_lights(cast_shadow=False)

        self._banner, self._answers, self._legend, self._status = Banner(gui), Text(gui), Text(gui), Text(gui)
        with gui.add_folder("View", expand_by_default=True):
            self._height: Any = gui.add_slider("Slice at (m)", -1.0, 3.0, 0.05, 1.0)
            self._follows: Any = gui.add_checkbox(
                "Follow vehicle", True, hint="The slice and the view keep to the vehicle"
            )
            self._shows_slice = gui.add_checkbox("Show slice", True)
            self._cuts = gui.add_checkbox("Cut ceiling", True)
            self._radius: Any = gui.add_slider("Path radius (m)", 0.0, 1.0, 0.05, 0.25)
            self._up = gui.add_dropdown("Up", UP_CHOICES)
            gui.add_button("Centre the view").on_click(
                self._waking(lambda event: self._framed.pop(event.client_id, None))
            )
        for control in self._follows, self._shows_slice, self._cuts, self._radius, self._up:
            control.on_update(lambda _: self._woken.set())
        self._height.on_update(self._waking(self._take_height))
        scene.on_click()(self._waking(self._take_click))
        server.on_client_connect(lambda _: self._woken.set())
        self._rest()

    def run(self) -> None:
        """Runs until `stop`. With no page open, it asks the source for nothing."""
        while not self._stopped:
            began = time.monotonic()
            self._woken.clear()
            if self._server.get_clients():
                self.update()
            else:
                self._rest()
            time.sleep(max(began + _MIN_PERIOD_S - time.monotonic(), 0))
            is_loading = self._tiles.stale and not self._source.is_live and self._server.get_clients()
            self._woken.wait(0 if is_loading else began + _PERIOD_S - time.monotonic())

    def stop(self) -> None:
        self._stopped = True

    def update(self) -> None:
        try:
            self._show(self._source.state())
        except ShiftError as error:
            if error.code not in _PASSING_CODES:
                self._show_gone(error)

    def _rest(self) -> None:
        """The next page to open first gets what the last one saw."""
        self._banner.show("NOT LIVE: waiting for the service" * self._source.is_live, self._source.is_live)

    def _show(self, state: State) -> None:
        source, framing, deadline, is_behind = self._source, self._framing, time.monotonic() + _FETCH_S, False
        for changes in source.changes():
            self._tiles.update(*changes)
            if is_behind := time.monotonic() > deadline:
                break
        level = framing.update(state, self._up.value)
        self._fit_controls(state)
        position = None if state.vehicle is None else state.vehicle[:3, 3]
        self.surface.arrange(level, framing.cut if self._cuts.value else math.inf)
        self._vehicle.draw(state, level)
        self._vehicle.draw_sectors(state, level, source.sectors(state))
        self.surface.draw(position if source.is_live else None, _DRAW_S)
        if framing.has_map and self._shows_slice.value:
            self.slice.draw(state, level, *framing.slice_corners(state), self._height.value - framing.datum)
        else:
            self.slice.hide()
        if framing.has_map and (source.is_live or not is_behind):
            self._probes.place(state, level, *framing.focus())
            self._aim_cameras()
        self._resolve_click()
        path, point = self._probes.path(state, level, self._radius.value), self._probes.distance(state, level)
        self._answers.set_rows([("Path", path), ("Point", point)])
        self._show_state(state, is_behind)

    def _show_state(self, state: State, is_behind: bool) -> None:
        alarm, age_s = "", state.status.get("age_s", 0)
        if state.is_stale:
            alarm = (
                f"STALE DATA: the map is {age_s:,.0f} s old"
                if math.isfinite(age_s)
                else "NO DATA: the service has no frame"
            )
        self._banner.show(alarm, self._source.is_live)
        rows = self._status_rows.of(state) if state.status else [("File", Finding(f"{self._source.name}; not live"))]
        if alarm or time.monotonic() > self._last_text + _TEXT_PERIOD_S or not state.status:
            self._last_text = -math.inf if alarm else time.monotonic()
            notes = [Finding(f"{state.voxel_size:g} m voxels")]
            if self.surface.cut < math.inf:
                notes = [Finding(f"{notes[0].text}; hidden above {self.surface.cut + self._framing.datum:.1f} m")]
            notes += [Finding("still loading", "warning")] * (is_behind or self.surface.backlog_s > 2)
            self._status.set_rows([*rows, *(("Mesh", note) for note in notes)])

    def _show_gone(self, error: ShiftError) -> None:
        self._banner.show("SERVICE GONE: this map is not live", True)
        self._status.set_rows([("State", Finding(f"SERVICE GONE: {error}", "bad"))])
        unknown, self._last_text = self._probes.forget("Not known: the service is gone"), -math.inf
        self._answers.set_rows([("Path", unknown), ("Point", unknown)])

    def _fit_controls(self, state: State) -> None:
        framing, height = self._framing, self._height
        self._legend.set(legend(state.max_distance))
        if self._radius.max != state.max_distance or not self._has_sizes:
            self._radius.value, self._has_sizes = min(state.vehicle_radius, state.max_distance), True
            self._radius.max = state.max_distance
        wanted = framing.usual_height + framing.datum
        if self._follows.value and abs(wanted - height.value) > state.voxel_size / 2:
            height.value = round(wanted, 2)
        low, high = (limit + framing.datum for limit in (framing.low[2], framing.high[2]))
        limits = math.floor(min(low, height.value)), math.ceil(max(high, height.value) + 1e-6)
        if limits != (height.min, height.max):
            height.min, height.max = limits

    def _aim_cameras(self) -> None:
        """Each page opens on the whole map. While it follows, its camera moves along with a vehicle that flies off."""
        pages, framing = self._server.get_clients(), self._framing
        self._framed = {number: at for number, at in self._framed.items() if number in pages and not framing.is_new}
        framing.is_new = False
        target, size = framing.focus()
        for number, page in pages.items():
            camera, last = page.camera, self._framed.get(number)
            if last is None:
                camera.fov = VERTICAL_FOV
                camera.position, camera.look_at = framing.viewpoint(camera.aspect)
            elif self._follows.value and self._source.is_live and np.linalg.norm(target - last) > size / 3:
                camera.position = camera.position + target - last  # the point that it looks at moves with it
            else:
                continue
            self._framed[number] = target

    def _resolve_click(self) -> None:
        click, self._click = self._click, None
        if click:
            (on_slice, is_known), on_surface = self.slice.first_hit(*click), self.surface.first_hit(*click)
            along = min(on_slice, on_surface) if is_known or math.isinf(on_surface) else on_surface
            self._probes.clicked = click[0] + along * click[1] if along < math.inf else None

    def _take_click(self, event: viser.SceneClickEvent) -> None:
        origin, direction = np.array(event.ray_origin), np.array(event.ray_direction)
        if np.isfinite([origin, direction]).all() and direction.any():
            self._click = origin, direction / np.linalg.norm(direction)

    def _take_height(self, event: "viser.GuiEvent[viser.GuiSliderHandle[float]]") -> None:
        if event.client is not None:  # and not this loop's own change
            self._follows.value = False

    def _waking(self, take: Callable[..., object]) -> Callable[[object], None]:
        def on_event(event: object) -> None:
            take(event)
            if getattr(event, "client", None) is not None:
                self._woken.set()

        return on_event
