"""The queue of long requests. Clients are served round-robin, within limits on memory for each and for all."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from ...errors import ShiftError
from ..connections import Connection
from ..tasks import Task
from ..watchdogs import MemoryWatchdog
from .incremental import Reply
from .replies import Caller, Replies

_MAX_JOBS, _MAX_JOBS_PER_CLIENT = 256, 64
_CLIENT_BYTES = 4 << 20  # per client: for queued requests and for unread replies, without the last of each
_MAX_REQUEST_BYTES = 32 << 20
_TINY_BYTES = 64 << 10  # a request or reply up to this size never waits for memory
# The end of each total is kept for small requests of clients that hold nothing else, such as a planner's.
_SMALL_BYTES, _RESERVE_BYTES = 1 << 20, 8 << 20
_MAX_WAIT_S = 2.0
_PATIENCE_S, _SMALL_PATIENCE_S = 1.0, 0.25  # how long an unread reply may keep another request from starting
_HEAD_START_S = 0.001


@dataclass(eq=False)
class Job:
    """One long request. Its `task` allocates about `reply_bytes`, but only once it has started.

    A job with `has_effect` does more than answer, so it is finished even if its client has gone.
    """

    caller: Caller
    task: Task[Reply]
    request_bytes: int = 0
    reply_bytes: int = 0
    has_effect: bool = False
    started: bool = False
    queued: float = field(default_factory=time.monotonic)

    @property
    def is_wanted(self) -> bool:
        return self.has_effect or self.caller.connection.is_open


class Jobs:
    def __init__(self, replies: Replies, memory: MemoryWatchdog, on_error: Callable[[Caller, Exception], None]) -> None:
        self._replies, self._memory, self._on_error = replies, memory, on_error
        self._queues: dict[bytes, deque[Job]] = {}  # by client, in round-robin order
        self._count = self._request_bytes = self._reserved_bytes = 0
        self.abandoned = 0

    def __bool__(self) -> bool:
        return bool(self._queues)

    def clients(self) -> set[Connection]:
        return {job.caller.connection for queue in self._queues.values() for job in queue}

    def add(self, job: Job) -> None:
        """Queues a job. One with a tiny reply starts at once, so a short path check never waits for others' turns."""
        self.refuse_if_full(job)
        queue = self._queues.setdefault(job.caller.peer, deque())
        queue.append(job)
        self._count += 1
        self._request_bytes += job.request_bytes
        if len(queue) == 1 and job.reply_bytes <= _TINY_BYTES:
            while queue and not self._step(job) and time.monotonic() < job.queued + _HEAD_START_S:
                pass

    def refuse_if_full(self, job: Job) -> None:
        own = self._queues.get(job.caller.peer, deque())
        own_bytes = sum(other.request_bytes for other in own)
        if len(own) >= _MAX_JOBS_PER_CLIENT or own_bytes > _CLIENT_BYTES:
            raise ShiftError("too many of this client's requests are pending: wait for their replies", "busy")
        if (own and self._count >= _MAX_JOBS) or len(self._queues) >= _MAX_JOBS:
            raise ShiftError("too many requests are pending: try again", "busy")
        allowed = _allowance(_MAX_REQUEST_BYTES, job.request_bytes, own_bytes)
        if job.request_bytes > _TINY_BYTES and self._request_bytes + job.request_bytes > allowed:
            raise ShiftError("too many large requests are pending: try again", "busy")

    def work(self, budget_s: float) -> bool:
        """Returns false if every job is waiting for something."""
        end, waiting = time.monotonic() + budget_s, 0
        if self._queues:
            self._replies.refresh()
        while waiting < len(self._queues):
            peer = next(iter(self._queues))
            queue = self._queues[peer] = self._queues.pop(peer)
            waiting = waiting + 1 if self._step(queue[0]) else 0
            if time.monotonic() > end:
                return True
        return False

    def shed(self) -> None:
        """Cancels the large jobs and drops stuck clients, to free memory."""
        for job in [job for queue in self._queues.values() for job in queue]:
            if max(job.request_bytes, job.reply_bytes) > _SMALL_BYTES:
                self._remove(job)
                self._on_error(job.caller, _short_of_memory())
        self._replies.drop_stuck(self._replies.unread_bytes, _PATIENCE_S)

    def _step(self, job: Job) -> bool:
        """Returns true if the job only waited."""
        try:
            if job.is_wanted:
                return not (job.started or self._start(job)) or bool(next(job.task))
            self.abandoned += 1
        except StopIteration as stop:
            self._replies.send_packed(job.caller, stop.value.finish({"ok": True} | job.caller.echo))
        except Exception as error:
            self._on_error(job.caller, error)
        self._remove(job)
        return False

    def _remove(self, job: Job) -> None:
        queue = self._queues[job.caller.peer]
        queue.remove(job)
        if not queue:
            del self._queues[job.caller.peer]
        self._count -= 1
        self._request_bytes -= job.request_bytes
        self._reserved_bytes -= job.reply_bytes if job.started else 0

    def _start(self, job: Job) -> bool:
        """Reserves memory for the reply. Returns false if the job must wait, and raises if it has waited too long."""
        if refusal := self._obstacle(job):
            if time.monotonic() - job.queued > _MAX_WAIT_S:
                raise refusal
            return False
        job.started = True
        self._reserved_bytes += job.reply_bytes
        return True

    def _obstacle(self, job: Job) -> ShiftError | None:
        own, size = self._replies.unread_by(job.caller.connection), job.reply_bytes
        if own > _CLIENT_BYTES and size:
            return ShiftError("this client has not read its earlier replies", "busy")
        if size <= _TINY_BYTES:
            return None
        needed, is_small = self._reserved_bytes + size, size <= _SMALL_BYTES
        lacking = self._replies.unread_bytes + needed - _allowance(self._replies.limit_bytes, size, own)
        if lacking <= 0 and not is_small:
            lacking = needed - self._memory.spare_bytes()
        if lacking <= 0:
            return None
        if not own:
            self._replies.drop_stuck(lacking, _SMALL_PATIENCE_S if is_small else _PATIENCE_S)
        return _short_of_memory()


def _allowance(total_bytes: int, wanted_bytes: int, own_bytes: int) -> int:
    return total_bytes if wanted_bytes <= _SMALL_BYTES and not own_bytes else total_bytes - _RESERVE_BYTES


def _short_of_memory() -> ShiftError:
    return ShiftError("there is no memory to spare for so large a request: ask for less, or try again", "busy")
