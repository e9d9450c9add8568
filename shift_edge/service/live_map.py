"""The service's map: runs fusion and ESDF updates in time slices, and tracks the age of the ESDF."""

import math
import time
from collections import deque
from typing import NamedTuple

from .._util.limits import MIN_ARENA_BYTES
from ..errors import ShiftError
from ..mapper import Mapper
from ..poses import Pose
from ..sensors import Camera
from ..wire.protocol import Body
from .ingest.intake import Frame, Intake
from .storage.autopilot_run import AutopilotRun

_PAUSE_S = 0.15  # longer than the gap between a 10 Hz LiDAR's scans
_LATENCY_WINDOW_S = 1.0


class MapVersion(NamedTuple):
    """The epoch, and the monotonic time that the ESDF's age counts from.

    A reply uses the version from when it was begun. The ESDF only gets newer, so that age holds for the whole reply.
    """

    epoch: int
    captured: float


def next_epoch(last: int = 0) -> int:
    """Returns an epoch above `last`. It is based on the clock, so it also differs from those of earlier runs."""
    return max(last + 1, time.time_ns() // 1_000_000)


class LiveMap:
    """Schedules the ESDF updates itself, to know which frames the ESDF includes. For the loop's thread only."""

    def __init__(
        self, mapper: Mapper, version: MapVersion, intake: Intake, saved_run: AutopilotRun | None = None
    ) -> None:
        """A map with a `saved_run` is not served until `release` or `reset`: the autopilot must confirm it."""
        mapper.auto_refresh = False
        self.mapper, self._intake = mapper, intake
        self.version = version
        intake.sensors.start_map(version.captured)
        self.autopilot_run = saved_run
        self._placeholder = saved_run and Mapper(mapper.config.replace({"map.memory_mb": MIN_ARENA_BYTES >> 20}))
        self.update_each_frame = False
        self.frames_fused = 0
        self.changes = 0
        self.busy = False
        self._every: float = mapper.config["esdf.every"] or math.inf
        self._max_wait_s: float = mapper.config["watchdog.max_latency_ms"] / 2000
        self._frame: Frame | None = None
        self._latencies: deque[tuple[float, float]] = deque(maxlen=1024)  # each ESDF update's end and latency
        self._pending_frames = 0  # fused, but not yet in the ESDF. The times below describe these frames
        self._first_arrival, self._last_fused = math.inf, -math.inf

    @property
    def held(self) -> bool:
        return self._placeholder is not None

    @property
    def served(self) -> Mapper:
        """The map that clients read: an empty placeholder while a restored map waits for confirmation."""
        return self._placeholder or self.mapper

    @property
    def served_version(self) -> MapVersion:
        """The version of the served map."""
        return MapVersion(self.version.epoch, -math.inf) if self._placeholder else self.version

    @property
    def newest_capture(self) -> float:
        """The time that the age will count from, once the ESDF includes every fused frame."""
        return self._intake.sensors.captured

    @property
    def frames_in_esdf(self) -> int:
        """How many of `frames_fused` need no further ESDF update."""
        return self.frames_fused - self._pending_frames

    def age_fields(self, version: MapVersion) -> Body:
        """The `age_s`, `capture_ns` and `epoch` of an answer that is sent now."""
        capture_ns = max(0, self._intake.unix_ns(version.captured)) if version.captured > -math.inf else 0
        return {"age_s": time.monotonic() - version.captured, "capture_ns": capture_ns, "epoch": version.epoch}

    def release(self) -> None:
        self._placeholder = None

    def work(self, budget_s: float) -> bool:
        """Works for one time slice. Returns false if there was nothing to do."""
        if not self.busy and not self._begin():
            return False
        if self.mapper.work(budget_s):
            self._end()
        return True

    def finish(self) -> None:
        """Finishes the pending work and updates the ESDF, for the last checkpoint."""
        while self.busy or self._pending_frames:
            if not self.busy:
                self._begin_esdf()
            self.work(math.inf)

    def reset(self, at_start: bool, lost: bool = False) -> None:
        self.mapper.reset(at_start, lost=lost)
        self._intake.sensors.start_map(-math.inf)
        if self.held:
            self._placeholder = self.autopilot_run = None
        frame, self._frame, self.busy = self._frame, None, False
        if frame:
            self._intake.drop(frame, ShiftError("the map was reset while the frame was being fused", "old_epoch"))
        self._clear_pending_frames()
        self.version = MapVersion(next_epoch(self.version.epoch), -math.inf)

    def reanchor(self, new_from_old: Pose) -> None:
        """Moves the map to a new world frame and epoch. A frame that is being fused still belongs to the old ones."""
        if self._frame:
            self.work(math.inf)
        self.mapper.reanchor(new_from_old)
        self.changes += 1
        self.version = self.version._replace(epoch=next_epoch(self.version.epoch))

    def latency_s(self) -> float:
        """Returns the maximum time from arrival to ESDF in the last second, including pending frames."""
        now = time.monotonic()
        while self._latencies and now - self._latencies[0][0] > _LATENCY_WINDOW_S:
            self._latencies.popleft()
        return max(0, now - self._first_arrival, *(latency for _, latency in self._latencies))

    def _begin(self) -> bool:
        now = time.monotonic()
        due = self._pending_frames >= (1 if self.update_each_frame else self._every)
        if due or (self._pending_frames and now - self._first_arrival > self._max_wait_s):
            self._begin_esdf()
        elif frame := self._intake.take():
            self._begin_frame(frame)
        elif self._pending_frames and now - self._last_fused > _PAUSE_S:
            self._begin_esdf()
        return self.busy

    def _begin_esdf(self) -> None:
        self.mapper.begin_esdf()
        self.busy = True

    def _begin_frame(self, frame: Frame) -> None:
        assert frame.pose is not None
        data, pose, name = frame.data, frame.pose, frame.sensor.name or None
        own = frame.extrinsics if frame.has_own_extrinsics else None
        try:
            if isinstance(frame.model, Camera):
                self.mapper.begin_depth(data, pose, frame.model, name, color=frame.color, extrinsics=own)
            else:
                self.mapper.begin_scan(
                    data, pose, frame.model, name, times=frame.times, end_pose=frame.end_pose, extrinsics=own
                )
        except ShiftError as error:
            self._intake.drop(frame, error)
            return
        self._frame, self.busy = frame, True
        self._first_arrival = min(self._first_arrival, frame.arrival)
        self._intake.record_fusion(frame, frame.pose)

    def _end(self) -> None:
        frame, self._frame, self.busy, now = self._frame, None, False, time.monotonic()
        if frame is None:
            self.version = MapVersion(self.version.epoch, self.newest_capture)
            self._intake.sensors.record_esdf_update()
            self._latencies.append((now, now - self._first_arrival))
            self._clear_pending_frames()
            return
        self.frames_fused += 1
        self.changes += 1
        self._pending_frames += 1
        self._last_fused = now
        self._intake.sensors.record_fused(frame.sensor, frame.captured, self.mapper.frame_stats())
        if frame.sender:
            frame.sender.acknowledge(None)

    def _clear_pending_frames(self) -> None:
        self._pending_frames, self._first_arrival = 0, math.inf
