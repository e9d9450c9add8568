"""Stops a burst of large messages from exhausting memory.

ZeroMQ takes in a whole message from every client at once, before the service can refuse any. It cannot be paused, and
does not say who is sending. So this watches RSS, and disconnects ever more clients until the growth stops.
"""

import time

from .._util.allocator import release_free_memory
from .connections import Connections
from .serving.jobs import Jobs
from .watchdogs import MemoryWatchdog

_TRIGGER_FRACTION = 0.85
_GROWTH_MB = 8  # between one round of disconnections and the next
_INTAKE_MB_PER_S = 4000  # more than ZeroMQ's thread can read
_MIN_PERIOD_S, _MAX_PERIOD_S = 0.002, 0.1
_SENDING_BYTES = 32 << 10
_PROVEN_MESSAGES = (1, 16)  # the usual messages that spare a client in the first round, and in the second
_REASON = "large messages came in faster than memory allows: send fewer at once, or raise watchdog.max_rss_mb"


class BurstGuard:
    def __init__(self, memory: MemoryWatchdog, requests: Connections, frames: Connections, jobs: Jobs) -> None:
        self._memory, self._requests, self._frames, self._jobs = memory, requests, frames, jobs
        self._lowest_mb = self._last_round_mb = memory.rss_mb()
        self._rounds = 0
        self.due = 0.0

    def check(self) -> None:
        """Call it when `due`, which is sooner the less memory is left."""
        if (now := time.monotonic()) < self.due:
            return
        rss = self._memory.rss_mb()
        self._lowest_mb = min(self._lowest_mb, rss)
        if rss < self._last_round_mb - _GROWTH_MB:
            self._rounds = 0
        trigger = max(_TRIGGER_FRACTION * self._memory.limit_mb, self._lowest_mb + _GROWTH_MB)
        if rss > trigger:
            self._disconnect(everyone=self._rounds >= len(_PROVEN_MESSAGES) and rss > self._memory.limit_mb)
            self._rounds += 1
            self._lowest_mb = self._last_round_mb = rss
            release_free_memory()
        self.due = now + min(max((trigger - rss) / _INTAKE_MB_PER_S, _MIN_PERIOD_S), _MAX_PERIOD_S)

    def _disconnect(self, everyone: bool) -> None:
        proof, awaiting = _PROVEN_MESSAGES[min(self._rounds, len(_PROVEN_MESSAGES) - 1)], self._jobs.clients()
        for connection in self._requests:
            unproven = connection.usual_messages < proof and connection not in awaiting
            if everyone or unproven or connection.incoming_bytes() > _SENDING_BYTES:
                self._requests.drop(connection, _REASON)
        for connection in self._frames:  # a healthy sensor is often in the middle of a frame
            if everyone or connection.usual_messages < proof:
                self._frames.drop(connection, _REASON)
