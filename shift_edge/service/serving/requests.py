"""The requests socket: answers a short `op` at once, and queues a long one as a job."""

import math
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass

from ...errors import ShiftError
from ...poses import Pose
from ...wire import protocol
from ...wire.protocol import Body
from .. import messages
from ..connections import Connection
from ..ingest.intake import OPERATIONS, Intake, Sender
from ..live_map import LiveMap
from ..log import Warnings
from ..sockets import Message, read_body, split_envelope
from ..storage.checkpoints import Checkpoints
from ..tasks import Task
from ..watchdogs import MemoryWatchdog
from . import incremental
from .changes import MAX_REPLY_BYTES, ChangeLog, as_cursor
from .incremental import Reply
from .jobs import Job, Jobs
from .replies import Caller, Replies

_READ_OPERATIONS = ("query", "check_path", "grid", "sectors", "mesh", "changes", "status", "preflight")
_MAX_IMMEDIATE_POINTS = {"free": 256, "blocked": 128}
_SECTOR_FIELDS = ("heading", "reach", "below", "above")
_ANSWER_BYTES = 17  # a point's distance, gradient and flag
_CELL_BYTES = {"free": 4, "blocked": 5}
_MESH_BYTES = 16 << 20  # an estimate for scheduling; the job checks its real size as it grows


@dataclass(eq=False)
class Requests:
    replies: Replies
    live: LiveMap
    intake: Intake
    checkpoints: Checkpoints
    memory: MemoryWatchdog
    warnings: Warnings
    status: Callable[[], Body]
    new_epoch: Callable[[str, bool], None]
    reanchor: Callable[[Pose, str], None]
    preflight: Callable[[], Task[Reply]] | None = None

    def __post_init__(self) -> None:
        self.jobs = Jobs(self.replies, self.memory, self._refuse)
        self.received = self.refused = 0
        self._change_log: ChangeLog | None = None
        self._voxel_size: float = self.live.mapper.config["map.voxel_size"]
        self._handlers: dict[str, Callable[[Caller, Body], Body | Job]] = {
            "query": self._query,
            "check_path": self._check_path,
            "grid": self._grid,
            "sectors": self._sectors,
            "mesh": self._mesh,
            "changes": self._changes,
            "status": lambda *_: self.status(),
            "save": self._save,
            "reset": self._reset,
            "reanchor": self._reanchor,
            "preflight": self._preflight,
        }

    def serve(self, message: Message, connection: Connection, may_write: bool) -> None:
        envelope, rest = split_envelope(message.parts)
        caller = Caller(envelope, {}, connection)
        self.received += 1
        try:
            body = read_body(rest)
            caller = Caller(envelope, messages.request_id(body), connection)
            op = messages.operation(body)
            if op not in OPERATIONS and op not in self._handlers:
                known = ", ".join([*OPERATIONS, *self._handlers])
                raise ShiftError(f"op must be one of {known}, not {messages.describe(op)}", "unknown_op")
            if not (may_write or op in _READ_OPERATIONS):
                raise ShiftError(f"this client's key is read-only, so it may not send {op}", "read_only")
            if op in OPERATIONS:
                self._receive_input(caller, op, body, message.arrival)
            elif isinstance(outcome := self._handlers[op](caller, body), Job):
                self.jobs.add(outcome)
            else:
                self.replies.send(caller, {"ok": True} | outcome)
        except Exception as error:
            self._refuse(caller, error)

    def _refuse(self, caller: Caller, error: Exception) -> None:
        self.refused += 1
        self.replies.send(caller, protocol.error_reply(as_shift_error(error, self.warnings)))

    def _receive_input(self, caller: Caller, op: str, body: Body, arrival: float) -> None:
        def acknowledge(error: ShiftError | None) -> None:
            if error:
                self._refuse(caller, error)
            else:
                self.replies.send(caller, {"ok": True, "epoch": self.live.version.epoch})

        try:
            self.intake.receive(op, body, arrival, Sender(caller.peer, acknowledge))
        except ShiftError as error:
            if op != "pose":
                self.intake.count_drop(error, "a frame on the requests socket")
            raise

    def _query(self, caller: Caller, body: Body) -> Body | Job:
        points = messages.points(body, protocol.MAX_QUERY_POINTS)
        unknown = messages.unknown(body, "free")
        if len(points) > _MAX_IMMEDIATE_POINTS[unknown]:
            task = incremental.query(self.live.served, points, unknown)
            return Job(caller, with_age(self.live, task), points.nbytes, len(points) * _ANSWER_BYTES)
        answer = self.live.served.query(messages.precise(points, self._voxel_size), unknown)
        arrays = {"distance": answer.distance, "gradient": answer.gradient, "known": answer.known}
        fields = {"unknown": unknown} | self.live.age_fields(self.live.served_version)
        return {key: array.tobytes() for key, array in arrays.items()} | fields

    def _check_path(self, caller: Caller, body: Body) -> Job:
        waypoints = messages.precise(messages.points(body, protocol.MAX_WAYPOINTS), self._voxel_size)
        radius, unknown = messages.field(body, "radius", float), messages.unknown(body, "blocked", "bad_path")
        escape = messages.field(body, "escape", bool, False)
        task = incremental.check_path(self.live.served, waypoints, radius, unknown, escape)
        return Job(caller, with_age(self.live, task), len(waypoints) * 32)

    def _grid(self, caller: Caller, body: Body) -> Job:
        low, high = messages.numbers(body, "low", 3), messages.numbers(body, "high", 3)
        first, shape = incremental.grid_box(low, high, self._voxel_size)
        unknown = messages.unknown(body, "free")
        task = incremental.grid(self.live.served, first, shape, unknown)
        return Job(caller, with_age(self.live, task), 0, _CELL_BYTES[unknown] * math.prod(shape))

    def _sectors(self, caller: Caller, body: Body) -> Job:
        centre, count = messages.numbers(body, "centre", 3), messages.field(body, "count", float, 36)
        heading, reach, below, above = (messages.field(body, key, float) for key in _SECTOR_FIELDS)
        task = incremental.sectors(self.live.served, centre, heading, reach, below, above, count)
        return Job(caller, with_age(self.live, task))

    def _mesh(self, caller: Caller, _: Body) -> Job:
        task = incremental.mesh(self.live.served, self.memory.spare_bytes)
        guess = min(_MESH_BYTES, self.live.mapper.stats()["blocks_used"] * 4096)
        return Job(caller, with_age(self.live, task), 0, guess)

    def _changes(self, caller: Caller, body: Body) -> Job:
        cursor, defer = as_cursor(messages.field(body, "since", list, None)), messages.field(body, "defer", bool, False)
        if self._change_log is None or self._change_log.mapper is not self.live.served:
            self._change_log = ChangeLog(self.live.served)
        task = self._change_log.answer(cursor, defer, self.live.version.epoch)
        return Job(caller, with_age(self.live, task), 0, MAX_REPLY_BYTES)

    def _save(self, caller: Caller, body: Body) -> Job:
        path = self.checkpoints.path_for(messages.field(body, "name", str, None))

        def task() -> Task[Reply]:
            epoch = yield from self.checkpoints.save(path)
            return Reply({"path": os.fsencode(path).decode(errors="replace"), "epoch": epoch})

        return Job(caller, task(), has_effect=True)

    def _reset(self, caller: Caller, body: Body) -> Job:
        at_start = messages.field(body, "at_start", bool, False)
        return self._change_epoch(caller, lambda: self.new_epoch("a client asked for a reset", at_start))

    def _reanchor(self, caller: Caller, body: Body) -> Job:
        new_from_old = messages.pose(body, "transform")
        return self._change_epoch(caller, lambda: self.reanchor(new_from_old, "a client asked for it"))

    def _preflight(self, caller: Caller, _: Body) -> Job:
        if self.preflight is None:
            raise ShiftError("the service has no link to an autopilot: set mavlink.port", "no_autopilot")
        return Job(caller, self.preflight())

    def _change_epoch(self, caller: Caller, change: Callable[[], None]) -> Job:
        def task() -> Task[Reply]:
            yield from discarding
            return Reply({"epoch": epoch})

        self.jobs.refuse_if_full(job := Job(caller, task()))  # a change that is refused must not have happened
        change()
        epoch, discarding = self.live.version.epoch, self.checkpoints.until_discarded()
        return job


def with_age(live: LiveMap, task: Task[Reply]) -> Task[Reply]:
    """Adds `age_s` and `epoch` to a task's reply. It fails in a new epoch, so no reply mixes two world frames."""
    version = live.served_version  # now, and not at the first step: the request's points are in the present frame

    def guarded() -> Task[Reply]:
        while live.version.epoch == version.epoch:
            try:
                waited = next(task)
            except StopIteration as stop:
                reply: Reply = stop.value
                reply.fields |= live.age_fields(version)
                return reply
            yield waited
        raise ShiftError("the map was reset or reanchored while it was being read: ask again", "map_reset")

    return guarded()


def as_shift_error(error: Exception, warnings: Warnings) -> ShiftError:
    """Converts any exception to an error reply, so that a bug in one message cannot stop the service."""
    if isinstance(error, ShiftError):
        return error
    location = traceback.extract_tb(error.__traceback__)[-1]
    text = f"a fault in the service, at {os.path.basename(location.filename)}:{location.lineno}: {type(error).__name__}"
    warnings.warn("internal", f"{text}: {error}")
    return ShiftError(text, "internal")
