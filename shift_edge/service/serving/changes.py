"""The `changes` request: which blocks have changed or gone since a client last asked."""

import time
from collections import deque
from collections.abc import Callable
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.limits import BLOCK_SIDE
from ...errors import ShiftError
from ...mapper import Mapper
from ...surfaces import Surfaces
from ..tasks import Task
from .incremental import Reply

Rows = NDArray[Any]

MAX_REPLY_BYTES = 1 << 20

_MAX_BLOCKS = 2048  # in a reply
_TAKEN_PER_STEP, _CHECKED_PER_STEP, _MESHED_PER_STEP = 384, 8192, 24
_FIRST_DELAY_S, _MAX_DELAY_S, _AT_REST_S = 1.0, 64.0, 1.0
_MIN_EVICTIONS_KEPT = 4096
_LOWER = (
    np.indices((2, 2, 2), np.int32).reshape(3, -1).T
)  # a block's mesh reaches into the blocks above it, on each axis
_FIRST_X, _LAST_X = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


class ChangeLog:
    """Numbers the changes of one map. A cursor is the epoch, and the last revisions of a block and of an eviction.

    Noise changes a block in view with every frame. So for clients that `defer`, a change counts at once only if an
    obstacle has come or gone apart from the others. Smaller ones count ever more rarely, and when the block is at rest.
    """

    def __init__(self, mapper: Mapper, clock: Callable[[], float] = time.monotonic) -> None:
        self.mapper, self._clock = mapper, clock
        slots = mapper.stats()["blocks_total"]  # each array has a row for each slot of the pool
        self._keys = np.zeros((slots, 3), np.int32)
        self._changed = np.zeros(slots, np.int64)  # the revision of its last change, or 0 for an unused slot
        self._reported = np.zeros(slots, np.int64)  # that of the last one that is no longer deferred
        self._occupied = np.zeros((slots, BLOCK_SIDE), np.uint64)  # as it was then
        self._changed_at, self._reported_at, self._delay_s = np.zeros((3, slots))
        self._evictions = deque[tuple[int, list[int]]]()
        # A cursor of an earlier run is lower than any of this one, even if a clean restart has kept the epoch.
        self._oldest = self._revision = time.time_ns() // 1000
        self._checked: tuple[int, int] | None = None

    def answer(self, cursor: list[int] | None, defer: bool, epoch: int) -> Task[Reply]:
        yield from self._follow_evictions(epoch)
        for _ in range(self.mapper.stats()["blocks_used"] // _TAKEN_PER_STEP + 1):  # frames go on meanwhile
            if not self._follow_changes():
                break
            yield None
        if defer:
            self._release_deferred()
        is_full = cursor is None or cursor[0] != epoch or not self._oldest <= cursor[2] <= self._revision
        since, evicted_since = (0, self._revision) if cursor is None or is_full else cursor[1:]
        revisions, newest = self._reported if defer else self._changed, self._revision
        rows = np.flatnonzero(revisions > max(since, 0))
        rows = rows[np.argsort(revisions[rows])]
        keys, revisions = self._keys[rows], revisions[rows]
        evicted = [key for _, key in takewhile(lambda each: each[0] > evicted_since, reversed(self._evictions))]

        parts, done, size = [self.mapper.surfaces(keys[:0])], 0, 0
        while done < min(len(keys), _MAX_BLOCKS) and size < MAX_REPLY_BYTES // 2:
            yield None
            parts.append(part := self.mapper.surfaces(keys[done : done + _MESHED_PER_STEP]))
            done, size = done + len(part), size + 16 * len(part.vertices) + part.triangles.nbytes + 80 * len(part)
        has_more = done < len(keys)
        fields = {"cursor": [epoch, int(revisions[done - 1]) if has_more else newest, newest]}
        return _packed(parts, np.reshape(evicted, (-1, 3)), fields | {"full": is_full, "more": has_more})

    def _follow_evictions(self, epoch: int) -> Task[None]:
        stats = self.mapper.stats()
        if (state := (epoch, stats["blocks_evicted"])) == self._checked:
            return
        for start in range(0, len(self._keys), _CHECKED_PER_STEP):
            if len(rows := start + np.flatnonzero(self._changed[start : start + _CHECKED_PER_STEP])):
                self._forget(rows[self.mapper.slots(self._keys[rows]) != rows])
                yield None
        while len(self._evictions) > max(stats["blocks_total"], _MIN_EVICTIONS_KEPT):
            self._oldest = self._evictions.popleft()[0]
        self._checked = state

    def _forget(self, rows: Rows) -> None:
        if len(rows):
            keys = self._keys[rows]
            self._changed[rows] = self._reported[rows] = self._occupied[rows] = 0
            gone = keys[self.mapper.slots(keys) < 0]  # the others have come back, in another slot
            self._evictions.extend(zip(self._next_revisions(len(gone)).tolist(), gone.tolist(), strict=True))
            self._note(below := self._rows_below(gone))
            self._report(below, _FIRST_DELAY_S)

    def _follow_changes(self) -> bool:
        """Takes some of the blocks that frames have touched. Returns true if there may be more."""
        keys = self.mapper.take_changed_blocks(_TAKEN_PER_STEP)
        if not len(keys):
            return False
        rows, now = self.mapper.slots(keys), self.mapper.obstacles(keys).view(np.uint64)
        self._forget(rows[(self._keys[rows] != keys).any(axis=1) & (self._changed[rows] > 0)])
        new = rows[self._changed[rows] == 0]
        self._keys[rows], self._changed[rows], self._delay_s[new] = keys, 1, 0
        self._note(self._rows_below(keys))
        differs = np.flatnonzero((now != self._occupied[rows]).any(axis=1))
        now, before = now[differs], self._occupied[rows[differs]]
        is_large = ((now & ~_grown(before)) | (before & ~_grown(now))).any(axis=1)
        self._report(self._rows_below(keys[differs[is_large]]), _FIRST_DELAY_S)
        return len(keys) == _TAKEN_PER_STEP

    def _note(self, rows: Rows) -> None:
        self._changed[rows], self._changed_at[rows] = self._next_revisions(len(rows)), self._clock()

    def _release_deferred(self) -> None:
        rows, now = np.flatnonzero(self._changed > self._reported), self._clock()
        rows = rows[(now > self._reported_at[rows] + self._delay_s[rows]) | (now > self._changed_at[rows] + _AT_REST_S)]
        self._report(rows, np.clip(4 * self._delay_s[rows], _FIRST_DELAY_S, _MAX_DELAY_S))

    def _report(self, rows: Rows, delay_s: Any) -> None:
        if len(rows):
            self._reported[rows] = self._next_revisions(len(rows))
            self._occupied[rows] = self.mapper.obstacles(self._keys[rows]).view(np.uint64)
            self._reported_at[rows], self._delay_s[rows] = self._clock(), delay_s

    def _next_revisions(self, count: int) -> NDArray[np.int64]:
        self._revision += count
        return np.arange(self._revision - count + 1, self._revision + 1)

    def _rows_below(self, keys: NDArray[np.int32]) -> Rows:
        """The rows of these blocks, and of those whose meshes reach into them. Some come more than once."""
        rows = self.mapper.slots((keys[:, None] - _LOWER).reshape(-1, 3))
        rows = rows[rows >= 0]
        return np.asarray(rows[self._changed[rows] > 0])


def as_cursor(value: list[Any] | None) -> list[int] | None:
    if value is not None and not (len(value) == 3 and all(type(each) is int and abs(each) < 2**62 for each in value)):
        raise ShiftError("since must be the cursor of an earlier reply", "bad_field")
    return value


def _grown(masks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each block's voxels with their 26 neighbours. Word z has bit x + 8 y."""
    one, row = np.uint64(1), np.uint64(BLOCK_SIDE)
    masks = masks | ((masks << one) & ~_FIRST_X) | ((masks >> one) & ~_LAST_X)
    masks |= (masks << row) | (masks >> row)
    grown = masks.copy()
    grown[:, 1:] |= masks[:, :-1]
    grown[:, :-1] |= masks[:, 1:]
    return np.asarray(grown)


def _packed(parts: list[Surfaces], evicted: NDArray[Any], fields: dict[str, Any]) -> Reply:
    first = parts[0]
    kinds = {"keys": "i4", "counts": "u2", "vertices": "f4", "triangles": "u2", "occupied": "u1"}
    kinds |= {} if first.colors is None else {"colors": "u1"}
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in kinds}
    origin = np.floor(arrays["vertices"][0]) if len(arrays["vertices"]) else np.zeros(3)
    arrays |= {"vertices": arrays["vertices"] - origin, "evicted": evicted}
    fields |= {"origin": origin.tolist(), "voxel_size": first.voxel_size, "anchor": first.anchor.ravel().tolist()}
    reply = Reply(fields, **{name: (kinds.get(name, "i4"), array.shape) for name, array in arrays.items()})
    for name, array in arrays.items():
        reply.arrays[name][:] = array
    return reply
