"""Sends frames to the service in order, from a thread, so that a slow service never holds up the subscriptions."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..client import Client
from ..errors import ShiftError

_MAX_QUEUED, _MAX_QUEUED_BYTES = 128, 64 << 20
# A burst is worked off. A longer wait is an overload, and then frames wait only as long as another sensor's may take.
_BURST_WAIT_S, _OVERLOAD_WAIT_S = 1.0, 0.15
_OVERLOAD_S = 5.0


class Job(NamedTuple):
    """`done` gets the error or None. A job with a `sensor` is a frame, which a newer one of that sensor may replace."""

    send: Callable[[Client], object]
    done: Callable[[ShiftError | None], object]
    sensor: object = None
    size: int = 0


class Sender:
    """Each frame waits for its reply, so its errors are known. Under overload only each sensor's newest is sent."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._jobs: deque[tuple[float, Job]] = deque()
        self._changed = threading.Condition()
        self._overloaded_until, self._closed = -math.inf, False
        threading.Thread(target=self._run, name="shift-edge frames", daemon=True).start()

    def put(self, job: Job) -> None:
        with self._changed:
            now = time.monotonic()
            is_full = len(self._jobs) >= _MAX_QUEUED or sum(each.size for _, each in self._jobs) > _MAX_QUEUED_BYTES
            oldest = next((queued for queued, each in self._jobs if each.sensor is job.sensor), math.inf)
            if is_full or now > oldest + (_OVERLOAD_WAIT_S if now < self._overloaded_until else _BURST_WAIT_S):
                self._overloaded_until = now + _OVERLOAD_S
                self._drop(lambda each: each.sensor is job.sensor, ShiftError("the service is overloaded", "busy"))
            self._jobs.append((now, job))
            self._changed.notify()

    def drop_frames(self) -> None:
        with self._changed:
            self._drop(lambda _: True, ShiftError("the map was cleared", "old_epoch"))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _drop(self, is_unwanted: Callable[[Job], bool], error: ShiftError) -> None:
        jobs, self._jobs = self._jobs, deque()
        for queued, job in jobs:
            if job.sensor is not None and is_unwanted(job):
                job.done(error)
            else:
                self._jobs.append((queued, job))

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closed)
                if self._closed:
                    return
                _, job = self._jobs.popleft()
            try:
                job.send(self._client)
            except ShiftError as error:
                job.done(error)
            else:
                job.done(None)
