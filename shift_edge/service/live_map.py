"""The map in service: fusion and refreshes in slices, and how old the field is."""

import math
import time
from collections import deque
from typing import NamedTuple

from .._util.limits import MIN_ARENA_BYTES
from ..errors import ShiftError
from ..mapper import Mapper
from ..sensors import Camera
from ..wire.protocol import Body
from .ingest.intake import Frame, Intake
from .storage.autopilot_run import AutopilotRun

_PAUSE_S = 0.15  # longer than the gap between a 10 Hz LiDAR's scans
_LATENCY_WINDOW_S = 1.0


class View(NamedTuple):
    """The field when an answer was begun. It only grows newer, so this age holds for all of the answer."""

    epoch: int
    captured: float

    def fields(self) -> Body:
        return {"age_s": time.monotonic() - self.captured, "epoch": self.epoch}


def next_epoch(last: int = 0) -> int:
    """Seeded by the clock, so that it also differs from those of earlier runs."""
    return max(last + 1, time.time_ns() // 1_000_000)


class LiveMap:
    """Only the loop's thread may call it. It times the refreshes itself, to know which frames the field holds."""

    def __init__(self, mapper: Mapper, view: View, intake: Intake, saved_run: AutopilotRun | None = None) -> None:
        """A map that was saved in an autopilot's run is held back until `release` or `reset`."""
        mapper.auto_refresh = False
        self.mapper, self._intake = mapper, intake
        self.view = view
        self.autopilot_run = saved_run
        self._stand_in = saved_run and Mapper(mapper.config.replace({"map.memory_mb": MIN_ARENA_BYTES >> 20}))
        self.refresh_each_frame = False
        self.frames_fused = 0
        self.changes = 0
        self.busy = False
        self._every: float = mapper.config["esdf.every"] or math.inf
        self._longest_wait_s: float = mapper.config["watchdog.max_latency_ms"] / 2000
        self._frame: Frame | None = None
        self._latencies: deque[tuple[float, float]] = deque(maxlen=1024)  # when each refresh ended, and how late
        self._unrefreshed = 0  # frames that the field does not hold yet, and their times
        self._first_arrival, self._newest_capture, self._last_fused = math.inf, -math.inf, -math.inf

    @property
    def held(self) -> bool:
        return self._stand_in is not None

    @property
    def answering(self) -> Mapper:
        """The map that clients read: an empty one while the true one is held back."""
        return self._stand_in or self.mapper

    @property
    def answering_view(self) -> View:
        """Every answer begins here."""
        return View(self.view.epoch, -math.inf) if self._stand_in else self.view

    @property
    def newest_capture(self) -> float:
        """Of the frames that have been fused, whether the field holds them yet or not."""
        return max(self.view.captured, self._newest_capture)

    def release(self) -> None:
        self._stand_in = None

    def work(self, budget_s: float) -> bool:
        """One slice. Returns false if there was nothing to do."""
        if not self.busy and not self._begin():
            return False
        if self.mapper.work(budget_s):
            self._end()
        return True

    def finish(self) -> None:
        """Ends the work in hand and brings the field up to date, for a last checkpoint."""
        while self.busy or self._unrefreshed:
            if not self.busy:
                self._begin_refresh()
            self.work(math.inf)

    def reset(self) -> None:
        self.mapper.reset()
        if self.held:
            self._stand_in = self.autopilot_run = None
        frame, self._frame, self.busy = self._frame, None, False
        if frame:
            self._intake.drop(frame, ShiftError("the map was reset while the frame was being fused", "old_epoch"))
        self._forget_unrefreshed()
        self.view = View(next_epoch(self.view.epoch), -math.inf)

    def latency_s(self) -> float:
        """The longest way from arrival to the field in the last second, frames still on their way included."""
        now = time.monotonic()
        while self._latencies and now - self._latencies[0][0] > _LATENCY_WINDOW_S:
            self._latencies.popleft()
        return max(0, now - self._first_arrival, *(latency for _, latency in self._latencies))

    def _begin(self) -> bool:
        now = time.monotonic()
        due = self._unrefreshed >= (1 if self.refresh_each_frame else self._every)
        if due or (self._unrefreshed and now - self._first_arrival > self._longest_wait_s):
            self._begin_refresh()
        elif frame := self._intake.take():
            self._begin_frame(frame)
        elif self._unrefreshed and now - self._last_fused > _PAUSE_S:
            self._begin_refresh()
        return self.busy

    def _begin_refresh(self) -> None:
        self.mapper.begin_esdf()
        self.busy = True

    def _begin_frame(self, frame: Frame) -> None:
        assert frame.pose is not None
        try:
            if isinstance(frame.model, Camera):
                self.mapper.begin_depth(
                    frame.data, frame.pose, frame.model, frame.sensor.name or None, color=frame.color
                )
            else:
                self.mapper.begin_scan(frame.data, frame.pose, frame.model, frame.sensor.name or None)
        except ShiftError as error:
            self._intake.drop(frame, error)
            return
        self._frame, self.busy = frame, True
        self._first_arrival = min(self._first_arrival, frame.arrival)
        self._intake.note_fusing(frame, frame.pose)

    def _end(self) -> None:
        frame, self._frame, self.busy, now = self._frame, None, False, time.monotonic()
        if frame is None:
            self.view = View(self.view.epoch, self.newest_capture)
            self._latencies.append((now, now - self._first_arrival))
            self._forget_unrefreshed()
            return
        self.frames_fused += 1
        self.changes += 1
        self._unrefreshed += 1
        self._newest_capture, self._last_fused = max(self._newest_capture, frame.captured), now
        self._intake.roster.count_fused(frame.sensor, self.mapper.frame_stats()["returns"])
        if frame.sender:
            frame.sender.acknowledge(None)

    def _forget_unrefreshed(self) -> None:
        self._unrefreshed, self._first_arrival, self._newest_capture = 0, math.inf, -math.inf
