"""The core's map and its pending work: fuse a frame, mark the flown space, then update the ESDF if due."""

import math
import reprlib
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.inputs import as_color, as_depth, as_pose, as_rigid, as_scan, as_times, is_in_smaller_unit
from ..config import Config
from ..errors import ShiftError, ShiftWarning
from ..mapfile import COUNTS
from ..sensors import Camera, Lidar, check_model
from ._memory import reserve
from ._native import NativeSensor, Pointer, check, ffi, lib, map_settings, pointer, text
from ._track import Track, Verdict

_UNLIMITED_NS = 2**64 - 1
_MAX_CACHED_SENSORS = 64
_STAGES = ("organize", "classify", "bundle", "merge", "fuse", "esdf")
_LABELS = ("flat", "edge", "curved")
_FRAME_COUNTS = ("returns", "segments", "super_rays", "rays", "merged_rays", "voxels_updated", "voxels_skipped")
_MAP_STATS = ("memory_bytes", "scratch_bytes", "block_bytes", "blocks_used", "blocks_total", "markers", "esdf_blocks")

_WRONG_UNIT = (
    "a frame of float depth lies nearly all beyond 200 m, as if in millimetres, so it frees nothing: floats are always "
    "metres, whatever depth_scale says"
)


def _unchanging(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous copy, unless the array is a view of bytes, as in a message: nobody can write to those."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return array if isinstance(base, bytes) and array.flags.c_contiguous else array.copy()


class _Frame(NamedTuple):
    verdict: Verdict
    borrowed: tuple[object, ...]  # buffers that the core reads until the frame is done


class Engine:
    """Drives the C core. It is not thread-safe: Mapper holds the lock."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._arena = ffi.from_buffer(reserve(config["map.memory_mb"]))
        handle = ffi.new("shift_map **")
        check(lib.shift_init(self._arena, len(self._arena), map_settings(config), handle), config)
        self.handle: Pointer = handle[0]
        lib.use_monotonic_clock(self.handle)
        self._esdf_every: int = config["esdf.every"]
        self.auto_refresh, self.parked = True, False
        self._sensors: dict[tuple[Camera | Lidar, str | None], NativeSensor] = {}
        self._frame_stats = ffi.new("shift_frame_stats *")
        self._frame: _Frame | None = None
        self.busy = False
        self.frames_since_refresh = 0
        self.track = Track(self.handle, config)
        self.changes = self.epoch = 0  # the epoch counts resets and changes of the world frame

    def begin_depth(
        self,
        depth: ArrayLike,
        pose: ArrayLike,
        camera: Camera,
        name: str | None,
        color: ArrayLike | None,
        extrinsics: ArrayLike | None,
        copy: bool,
    ) -> None:
        sensor, matrix = self._sensor(camera, Camera, name, extrinsics), as_pose(pose)
        image = as_depth(depth, camera)
        if image.dtype.kind == "f" and is_in_smaller_unit(image, max_range := sensor.settings.max_range):
            warnings.warn(_WRONG_UNIT, ShiftWarning, stacklevel=3)
            image = np.where((image > 0) & (image <= max_range), image, np.float32(-1))  # -1 is never sky
        data = ffi.from_buffer(_unchanging(image) if copy else image)
        depth_type = lib.SHIFT_DEPTH_F32 if image.dtype.kind == "f" else lib.SHIFT_DEPTH_U16
        rgb, pixels = None if color is None else as_color(color, camera), ffi.NULL
        if rgb is not None and self.config["map.color"]:
            pixels = pointer("uint8_t", _unchanging(rgb) if copy else np.ascontiguousarray(rgb))
        self._begin_frame(lib.shift_begin_colored_depth, sensor, matrix, data, depth_type, pixels)

    def begin_scan(
        self,
        points: ArrayLike,
        pose: ArrayLike,
        lidar: Lidar,
        name: str | None,
        times: ArrayLike | None,
        end_pose: ArrayLike | None,
        extrinsics: ArrayLike | None,
        copy: bool,
    ) -> None:
        sensor, matrix = self._sensor(lidar, Lidar, name, extrinsics), as_pose(pose)
        rows = as_scan(points)
        scan = pointer("float", _unchanging(rows) if copy else rows), *rows.shape
        if times is None and end_pose is None:
            self._begin_frame(lib.shift_begin_scan, sensor, matrix, *scan)
        elif times is None or end_pose is None:
            raise ShiftError("to deskew a scan, give both times and end_pose", "bad_times")
        else:  # the frame's pose is the end pose, since that is where the body is now
            shares, end = as_times(times, rows), as_rigid(end_pose, "end_pose")
            motion = pointer("float", _unchanging(shares) if copy else shares), pointer("double", matrix)
            self._begin_frame(lib.shift_begin_moving_scan, sensor, end, *scan, *motion)

    def begin_esdf(self) -> None:
        self.finish()
        lib.shift_begin_esdf(self.handle)
        self.busy, self.frames_since_refresh = True, 0

    def finish(self) -> None:
        self.work(math.inf)

    def work(self, budget_s: float) -> bool:
        """Returns true once no work is pending."""
        end = time.monotonic() + budget_s
        while self.busy:
            self.changes += 1
            if not lib.shift_work(self.handle, int(min(max(budget_s, 0) * 1e9, _UNLIMITED_NS))):
                return False
            frame, self._frame, self.busy = self._frame, None, False
            if frame:
                self._after_frame(frame)
            if (budget_s := end - time.monotonic()) <= 0:
                break
        return not self.busy

    def reset(self, at_start: bool, lost: bool) -> None:
        self.track.reset(at_start, lost)
        self._frame, self.busy, self.frames_since_refresh = None, False, 0
        self.changes += 1
        self.epoch += 1

    def anchor(self) -> NDArray[np.float64]:
        matrix = np.empty((4, 4))
        lib.shift_get_anchor(self.handle, pointer("double", matrix))
        return matrix

    def reanchor(self, new_from_old: NDArray[np.float64]) -> None:
        if self._frame:  # its position has yet to join the track
            self.finish()
        before = self.anchor()
        check(lib.shift_reanchor(self.handle, pointer("double", new_from_old)), self.config)
        self.epoch += 1
        self.track.move(self.anchor() @ np.linalg.inv(before))  # as the core applied it, exactly rigid

    def stats(self) -> dict[str, Any]:
        stats = ffi.new("shift_stats *")
        lib.shift_get_stats(self.handle, stats)
        return {
            "simd": text(lib.shift_simd_name()),
            **{name: getattr(stats.counts, name) for name in COUNTS},
            **{name: getattr(stats, name) for name in _MAP_STATS},
            "bytes_per_voxel": stats.block_bytes / lib.SHIFT_BLOCK_VOXELS,
            "esdf_stale": bool(stats.esdf_stale),
        }

    def frame_stats(self) -> dict[str, Any]:
        stats = self._frame_stats
        lib.shift_get_frame_stats(self.handle, stats)
        ms = {stage: ns / 1e6 for stage, ns in zip(_STAGES, stats.stage_ns, strict=True)}
        ms["total"] = sum(ms.values())
        labelled = (stats.flat + stats.edge + stats.curved) or 1
        labels = {label: getattr(stats, label) / labelled for label in _LABELS}
        counts = {name: getattr(stats, name) for name in _FRAME_COUNTS}
        return {"ms": ms, "labels": labels, **counts, "gave_evidence": bool(lib.shift_frame_gave_evidence(self.handle))}

    def _sensor(
        self, model: Camera | Lidar, wanted: type, name: str | None, extrinsics: ArrayLike | None
    ) -> NativeSensor:
        check_model(model, wanted)
        if not isinstance(name, str | None):
            raise ShiftError(f"a sensor's name must be text, not {reprlib.repr(name)}", "bad_sensor")
        sensor = self._sensors.get((model, name))
        if sensor is None:
            if len(self._sensors) >= _MAX_CACHED_SENSORS:
                self._sensors.clear()
            sensor = self._sensors[model, name] = NativeSensor(self.config, name, model)
        sensor.place(None if extrinsics is None else as_rigid(extrinsics, "the extrinsics"))
        return sensor

    def _begin_frame(self, begin: Any, sensor: NativeSensor, pose: Any, *data: object) -> None:
        self.finish()
        matrix = pointer("double", pose)
        check(begin(self.handle, sensor.model, *data, matrix, sensor.settings), self.config)
        verdict = self.track.judge(pose @ sensor.sensor_from_body)
        self._frame, self.busy = _Frame(verdict, (sensor, matrix, data)), True
        if verdict.in_doubt:
            lib.shift_doubt_pose(self.handle)
        if self.parked:
            lib.shift_note_parked(self.handle)
        self.changes += 1

    def _after_frame(self, frame: _Frame) -> None:
        if lib.shift_frame_gave_evidence(self.handle):  # the pose of a blind frame is not trusted
            self.track.add(frame.verdict)
        self.frames_since_refresh += 1
        if self.auto_refresh and 0 < self._esdf_every <= self.frames_since_refresh:
            self.begin_esdf()
