"""The queue of long requests. Clients are served round-robin, and each has a memory limit."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from ...errors import ShiftError
from ..sockets import Caller, Replies
from ..tasks import Task
from ..watchdogs import MemoryWatchdog
from .incremental import Reply

_MAX_JOBS, _MAX_JOBS_PER_CLIENT = 256, 64
_CLIENT_BYTES = 4 << 20  # per client: for queued requests and for unread replies, without the last of each
_TOTAL_BYTES = 32 << 20
_SMALL_BYTES = 1 << 20  # requests up to this size, such as a planner's, never wait for memory
_MAX_WAIT_S = 2.0


@dataclass(eq=False)
class Job:
    """One long request. Its `task` allocates about `reply_bytes`, but only once it has started."""

    caller: Caller
    task: Task[Reply]
    request_bytes: int = 0
    reply_bytes: int = 0
    started: bool = False
    queued: float = field(default_factory=time.monotonic)


class Jobs:
    def __init__(self, replies: Replies, memory: MemoryWatchdog, on_error: Callable[[Caller, Exception], None]) -> None:
        self._replies, self._memory, self._on_error = replies, memory, on_error
        self._queues: dict[bytes, deque[Job]] = {}  # by client, in round-robin order

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, job: Job) -> None:
        self.refuse_if_full(job)
        self._queues.setdefault(job.caller.peer, deque()).append(job)

    def refuse_if_full(self, job: Job) -> None:
        own = self._queues.get(job.caller.peer, deque())
        if len(own) >= _MAX_JOBS_PER_CLIENT or sum(other.request_bytes for other in own) > _CLIENT_BYTES:
            raise ShiftError("too many of this client's requests are pending: wait for their replies", "busy")
        held = [other.request_bytes for queue in self._queues.values() for other in queue]
        if (own and len(held) >= _MAX_JOBS) or len(self._queues) >= _MAX_JOBS:
            raise ShiftError("too many requests are pending: try again", "busy")
        if job.request_bytes > _SMALL_BYTES and sum(held) > _TOTAL_BYTES:
            raise ShiftError("too many large requests are pending: try again", "busy")

    def work(self, budget_s: float) -> bool:
        """Returns false if every job is waiting for something."""
        end, waiting = time.monotonic() + budget_s, 0
        while waiting < len(self._queues):
            peer = next(iter(self._queues))
            queue = self._queues.pop(peer)
            self._queues[peer] = queue
            waiting = waiting + 1 if self._step(queue) else 0
            if not queue:
                del self._queues[peer]
            if time.monotonic() > end:
                return True
        return False

    def shed(self) -> None:
        """Cancels the large jobs, to free memory."""
        for peer, queue in list(self._queues.items()):
            for job in [job for job in queue if max(job.request_bytes, job.reply_bytes) > _SMALL_BYTES]:
                queue.remove(job)
                self._on_error(job.caller, _short_of_memory())
            if not queue:
                del self._queues[peer]

    def _step(self, queue: deque[Job]) -> bool:
        """Returns true if the job only waited."""
        job = queue[0]
        try:
            job.started = job.started or self._may_start(job)
            return not job.started or bool(next(job.task))
        except StopIteration as stop:
            self._replies.send_packed(job.caller, stop.value.finish({"ok": True} | job.caller.echo))
        except Exception as error:
            self._on_error(job.caller, error)
        queue.popleft()
        return False

    def _may_start(self, job: Job) -> bool:
        own, total = self._replies.unread_bytes(job.caller.peer)
        if own > _CLIENT_BYTES and job.reply_bytes:
            refusal = ShiftError("this client has not read its earlier replies", "busy")
        elif job.reply_bytes <= _SMALL_BYTES:
            return True
        else:
            reserved = sum(queue[0].reply_bytes for queue in self._queues.values() if queue[0].started)
            if total + reserved <= _TOTAL_BYTES and reserved + job.reply_bytes <= self._memory.spare_bytes():
                return True
            refusal = _short_of_memory()
        if time.monotonic() - job.queued > _MAX_WAIT_S:
            raise refusal
        return False


def _short_of_memory() -> ShiftError:
    return ShiftError("there is no memory to spare for so large a request: ask for less, or try again", "busy")
