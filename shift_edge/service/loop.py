"""The service's event loop. Only its thread accesses the map, and it never waits for a disk or a client."""

import gc
import math
import sys
import time
import warnings as python_warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import zmq

from .._util.allocator import release_free_memory, tune_allocator
from ..config import Config
from ..errors import ShiftError, ShiftWarning
from ..poses import Pose
from ..wire import protocol
from ..wire.protocol import Body
from ..wire.socket_types import Context, Socket
from . import messages
from .access import Authenticator, claim_directory, own_address
from .bursts import BurstGuard
from .ingest.intake import OPERATIONS, Intake
from .live_map import LiveMap
from .log import ERROR, Notifier, Warnings, flush_log, lines_dropped, log
from .serving.events import Events, field_size
from .serving.replies import Replies
from .serving.requests import Requests, as_shift_error
from .sockets import Inbox, Message, bind_sockets, read_body
from .storage.checkpoints import Checkpoints
from .storage.state import claim_state_directory, starting_map
from .watchdogs import LatencyWatchdog, Machine, MemoryWatchdog

if TYPE_CHECKING:
    from .autopilot import Link

EXIT_FAILED, EXIT_OVER_MEMORY = 1, 75

_SLICE_S = 0.001
_IDLE_S, _WAITING_S = 0.02, 0.002  # the maximum sleep when idle, and while waiting for a thread or a client
_OVERSLEPT_S = 0.003
_BACKPRESSURE_S = 0.015
_BACKLOG_S = 0.05
_BACKGROUND_PERIOD_S = 0.01
_LAST_CHECKPOINT_S = 60.0


class _Schedule(NamedTuple):
    """How the loop divides its time at one level of the latency watchdog."""

    mapping_slice_s: float
    max_field_hz: float
    update_each_frame: bool


_SCHEDULES = (
    _Schedule(_SLICE_S / 2, math.inf, False),
    _Schedule(0.003, 1, False),
    _Schedule(0.003, 1, True),
    _Schedule(0.01, 1, True),
)


@dataclass
class _Timer:
    period_s: float
    call: Callable[[], object]
    due: float


class Service:
    """The running service. Creating it binds its address, or raises ShiftError. Links use `watch` and `every`."""

    def __init__(self, config: Config) -> None:
        self._config, self._started = config, time.monotonic()
        self.warnings, self._notifier = Warnings(), Notifier()
        self._poller = zmq.Poller()
        self._readers: dict[Socket | int, Callable[[], object]] = {}
        self._timers: list[_Timer] = []
        self._exit_code: int | None = None
        self._schedule = _SCHEDULES[0]
        self._link: Link | None = None
        self._last_request = self._last_background = -math.inf
        self._requests_wait = False
        with ExitStack() as cleanup:
            self._open(cleanup)
            self._cleanup = cleanup.pop_all()

    def _open(self, cleanup: ExitStack) -> None:
        config, warnings = self._config, self.warnings
        cleanup.callback(flush_log)
        tune_allocator()
        if config["mavlink.port"]:  # import it only if needed, and before memory use is measured
            from . import autopilot

            autopilot.check_settings(config)
        self._memory, self._latency = MemoryWatchdog(config, warnings), LatencyWatchdog(config, warnings)
        self._memory.refuse_low_limit(config["map.memory_mb"])
        field_size(config)
        self.address = own_address(config)
        context: Context = zmq.Context()
        with ExitStack() as closing:
            closing.callback(context.destroy)
            authenticator = self._authenticator = Authenticator.from_config(config, self.address, context, warnings)
            if self.address.directory:
                claim_directory(self.address.directory, cleanup)
                own_address(config)  # the default's owner is checked again, now that it exists
            self._ports = bind_sockets(context, self.address, authenticator, warnings, closing)
            cleanup.push(closing.pop_all())
        self._requests_port, self._frames_port, events_port = self._ports
        self._inboxes = requests, frames, events = [Inbox(port.socket) for port in self._ports]
        self._frames = frames

        directory = claim_state_directory(config, self.address, cleanup)
        start = starting_map(config, directory)
        mapper = start.mapper
        self._blocks_refused: int = mapper.stats()["blocks_refused"]
        self.intake = Intake(mapper, warnings)
        self.live = LiveMap(mapper, start.version, self.intake, start.run)
        self._checkpoints = Checkpoints(directory, self.live, start, warnings)
        self._events, self._machine = Events(events_port, self.live, self.intake), Machine()
        parts = self.live, self.intake, self._checkpoints, self._memory, warnings
        self._replies = Replies(self._requests_port, self._memory.spare_bytes(), warnings)
        self._requests = Requests(self._replies, *parts, self.status, self.new_epoch, self.reanchor)
        senders = self._requests_port.connections, self._frames_port.connections
        self._bursts = BurstGuard(self._memory, *senders, self._requests.jobs)

        self.watch(requests.socket, lambda: self._read_requests(requests))
        self.watch(frames.socket, lambda: self._drain(frames, self._take_frame, 2 * _SLICE_S))
        self.watch(events.socket, lambda: self._drain(events, self._events.track_subscription))
        if authenticator:
            self.watch(authenticator.socket, authenticator.answer)
        self.every(0.1, self._check_watchdogs)
        self.every(1.0, self._report)
        self.every(5.0, release_free_memory)  # a burst of frames fragments the heap
        self.every(self._notifier.feed_interval_s, lambda: self._notifier.send("WATCHDOG=1"))
        if config["mavlink.port"]:
            self._link = autopilot.Link(self, config)
            cleanup.callback(self._link.close)
            self._requests.preflight = self._link.preflight

    def watch(self, source: Socket | int, on_readable: Callable[[], object]) -> None:
        """Calls back whenever a socket or a file descriptor can be read. The call must not block."""
        self._readers[source] = on_readable
        self._poller.register(source, zmq.POLLIN)

    def unwatch(self, source: Socket | int) -> None:
        if self._readers.pop(source, None):
            self._poller.unregister(source)

    def every(self, period_s: float, call: Callable[[], object]) -> None:
        """Calls back periodically, between time slices, even when mapping is overloaded."""
        self._timers.append(_Timer(period_s, call, time.monotonic() + period_s))

    def new_epoch(self, reason: str, at_start: bool = False, *, lost: bool = False) -> None:
        """Resets the map as `Mapper.reset` does, drops all queued frames and poses, and discards the checkpoint."""
        self.intake.start_epoch()
        self.live.reset(at_start, lost)
        self._checkpoints.discard()
        self._blocks_refused = 0
        self.warnings.note("epoch", f"the map is reset, in epoch {self.live.version.epoch}: {reason}")
        self._events.publish_status(self.status())

    def reanchor(self, new_from_old: Pose, reason: str) -> None:
        """Keeps the map in a new world frame and epoch, drops all queued frames and poses, and renews the checkpoint.

        Raises:
            ShiftError: The matrix is not rigid, or moves the map out of range. Nothing has changed.
        """
        self.live.reanchor(new_from_old)
        self._drain(self._frames, self._take_frame, _BACKLOG_S)  # unread frames are as doubtful as queued ones
        self.intake.reanchor(new_from_old)
        self._checkpoints.renew()
        self.warnings.note("epoch", f"the map is reanchored, in epoch {self.live.version.epoch}: {reason}")
        self._events.publish_status(self.status())

    def stop(self, exit_code: int = 0) -> None:
        """Makes `run` return after the current iteration. A signal handler may call it."""
        if self._exit_code is None:
            self._exit_code = exit_code

    def run(self) -> int:
        """Serves until stopped, writes a checkpoint, and returns the exit code."""
        gc.freeze()  # a full collection would otherwise walk every imported module, in the middle of a request
        sys.setswitchinterval(_SLICE_S / 2)
        with self._cleanup, np.errstate(all="ignore"), python_warnings.catch_warnings():
            python_warnings.simplefilter("always", ShiftWarning)
            python_warnings.showwarning = lambda message, *_, **__: self.warnings.warn("library", str(message))
            log(
                f"serving at {self.address}, in epoch {self.live.version.epoch}; "
                f"RSS may reach {self._memory.limit_mb} MiB"
            )
            self._notifier.send("READY=1", f"STATUS=Serving at {self.address}")
            sleep_s = 0.0
            while self._exit_code is None:
                self._read(sleep_s)
                sleep_s = self._work()
            self._notifier.send("STOPPING=1")
            saved = self._last_checkpoint()
            log(f"stopped, after {self.live.frames_fused} frames")
        return self._exit_code or (0 if saved else EXIT_FAILED)

    def status(self) -> Body:
        """The body of the `status` reply and event."""
        return {
            "v": protocol.VERSION,
            "state": "shedding" if self._memory.shedding else "degraded" if self._latency.level else "ok",
            "warnings": self.warnings.active(),
            "uptime_s": time.monotonic() - self._started,
            "time_ns": self.intake.unix_ns(time.monotonic()),
            **self.live.age_fields(self.live.served_version),
            "frames_fused": self.live.frames_fused,
            "frames_in_esdf": self.live.frames_in_esdf,
            "frames_dropped": dict(self.intake.dropped),
            "poses_received": self.intake.poses_received,
            "position": None if self.intake.position is None else self.intake.position.tolist(),
            **self.intake.sensors.status(),
            "requests_received": self._requests.received,
            "requests_refused": self._requests.refused,
            "requests_abandoned": self._requests.jobs.abandoned,
            "connections": sum(len(port.connections) for port in self._ports),
            "clients_disconnected": sum(port.connections.dropped for port in self._ports),
            "unread_mb": self._replies.unread_bytes / 2**20,
            "max_unread_mb": self._replies.limit_bytes / 2**20,
            "log_lines_dropped": lines_dropped(),
            "fields_sent": self._events.fields_sent,
            "latency_ms": self.live.latency_s() * 1000,
            "max_latency_ms": self._latency.limit_ms,
            "degrade_step": self._latency.level,
            "rss_mb": self._memory.rss_mb(),
            "max_rss_mb": self._memory.limit_mb,
            **self._machine.status(),
            "checkpoint": self._checkpoints.status(),
            "autopilot": self._link and self._link.status(),
            "voxel_size": self._config["map.voxel_size"],
            "max_distance": self._config["esdf.max_distance"],
            "preset": self._config.preset,
            "color": self._config["map.color"],
            "min_range": self._config["map.min_range"],
            "max_range": self._config["map.max_range"],
            "vehicle_radius": self._config["vehicle.radius"],
            "map": self.live.mapper.stats(),
        }

    def _read(self, sleep_s: float) -> None:
        before = time.monotonic()
        ready = dict(self._poller.poll(math.ceil(sleep_s * 1000)))
        # If the process was stalled, a message may have been waiting since the sleep began.
        now = time.monotonic()
        woke = before if now > before + sleep_s + _OVERSLEPT_S else min(now, before + sleep_s)
        for inbox in self._inboxes:
            if inbox.socket not in ready or woke - before > _SLICE_S / 2:
                inbox.was_empty(woke)
        self._requests_wait = False
        for source in ready:
            self._readers[source]()

    def _work(self) -> float:
        """Runs one time slice of each kind of work. Returns how long the loop may then sleep."""
        now = time.monotonic()
        for timer in self._timers:
            if now >= timer.due:
                timer.due = max(timer.due + timer.period_s, now + timer.period_s / 2)
                timer.call()
        self._bursts.check()
        self.intake.pair()
        jobs, worked = self._requests.jobs, [True]
        # Unread requests come first, since a planner's may be behind a crowd's. A flood only slows the other work.
        if not self._requests_wait or now - self._last_background > _BACKGROUND_PERIOD_S:
            self._last_background = now
            worked = [jobs.work(_SLICE_S), self._events.work(), self._checkpoints.work()]
        if self.live.work(self._schedule.mapping_slice_s) or any(worked):
            return 0
        due = min(self._events.next_due(), self._bursts.due, *(timer.due for timer in self._timers))
        return max(0, min(due - time.monotonic(), _WAITING_S if jobs or self._checkpoints.busy else _IDLE_S))

    def _drain(self, inbox: Inbox, handle: Callable[[Message], object], budget_s: float = _SLICE_S) -> bool:
        """Handles messages until `handle` returns true or none is left. Returns true if the time ran out first."""
        end = time.monotonic() + budget_s
        while (message := inbox.receive()) is not None and not handle(message):
            if time.monotonic() > end:
                return True
        return False

    def _read_requests(self, inbox: Inbox) -> None:
        def serve(message: Message) -> bool:
            may_write = not self._authenticator or self._authenticator.may_write(message.last_part)
            self._requests.serve(message, self._requests_port.note_sender(message), may_write)
            return self.intake.backpressure

        # Backpressure: slow a sender down instead of refusing its frames, but delay other clients only briefly.
        now = time.monotonic()
        if not (self.intake.backpressure and now - self._last_request < _BACKPRESSURE_S):
            self._last_request = now
            self._requests_wait = self._drain(inbox, serve)

    def _take_frame(self, message: Message) -> None:
        what = "a message on the frames socket"
        self._frames_port.note_sender(message)
        try:
            body = read_body(message.parts)
            if (op := messages.operation(body)) not in OPERATIONS:
                text = f"op must be one of {', '.join(OPERATIONS)} here, not {messages.describe(op)}"
                raise ShiftError(text, "unknown_op")
            what = f"a {op} message" + (f" of sensor {name!r}" if (name := messages.sensor_name(body)) else "")
            self.intake.receive(op, body, message.arrival)
        except Exception as error:
            self.intake.count_drop(as_shift_error(error, self.warnings), what)

    def _check_watchdogs(self) -> None:
        self.intake.follow_clock()
        self.intake.sensors.check_silence()
        self._check_pool()
        for port in self._ports:
            port.connections.check()
        self._replies.check()
        self._latency.check(self.live.latency_s() * 1000)
        if self._memory.check():
            over = f"RSS is {self._memory.rss_mb():.0f} MiB, over watchdog.max_rss_mb, {self._memory.limit_mb}"
            log(f"{over}: saving the map, and exiting to be restarted", ERROR)
            self.stop(EXIT_OVER_MEMORY)
        if self._memory.shedding:
            self._requests.jobs.shed()
            self.intake.shed()
            release_free_memory()
        self._schedule = _SCHEDULES[self._latency.level]
        self.live.update_each_frame = self._schedule.update_each_frame
        max_hz = 0 if self._memory.shedding else self._schedule.max_field_hz
        self._events.rate_hz = min(self._config["service.field_rate_hz"], max_hz)

    def _check_pool(self) -> None:
        stats, advice = self.live.mapper.stats(), "raise map.memory_mb, or use larger voxels"
        if stats["blocks_refused"] > self._blocks_refused:
            self.warnings.persist("pool", f"the pool is full, and evicts within the sensors' range: {advice}")
        self._blocks_refused = stats["blocks_refused"]
        if forgotten := stats["obstacles_forgotten"]:
            effect = "so distances at the map's edge may be too large"
            self.warnings.persist("forgotten", f"{forgotten} evicted obstacles are forgotten, {effect}: {advice}")

    def _report(self) -> None:
        self._machine.sample()
        self._events.publish_status(self.status())

    def _last_checkpoint(self) -> bool:
        self.live.finish()
        fed = time.monotonic()
        deadline = fed + _LAST_CHECKPOINT_S
        try:
            for _ in self._checkpoints.close():
                if time.monotonic() > deadline:
                    raise ShiftError(f"the last checkpoint was not written within {_LAST_CHECKPOINT_S:g} s")
                if time.monotonic() > fed + self._notifier.feed_interval_s:
                    fed = time.monotonic()
                    self._notifier.send("WATCHDOG=1")
                if not self._checkpoints.work():
                    time.sleep(_WAITING_S)
        except ShiftError as error:
            log(str(error), ERROR)
            return False
        return True
