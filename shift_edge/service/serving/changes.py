"""The `changes` request: which blocks have changed or gone since a client last asked."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.limits import BLOCK_SIDE
from ...errors import ShiftError
from ...mapper import Mapper
from ...surfaces import Surfaces
from ..tasks import Task
from .incremental import Reply

MAX_REPLY_BYTES = 1 << 20

_MAX_BLOCKS = 2048  # in a reply
_TAKEN_PER_STEP, _CHECKED_PER_STEP, _MESHED_PER_STEP = 96, 4096, 12
_FIRST_DELAY_S, _MAX_DELAY_S, _AT_REST_S = 1.0, 64.0, 1.0
_MIN_EVICTIONS_KEPT = 4096
_LOWER = np.indices((2, 2, 2)).reshape(3, -1).T  # a block's mesh reaches into the blocks above it, on each axis
_FIRST_X, _LAST_X = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_BLOCK = np.dtype(
    [
        ("key", "i4", 3),
        ("revision", "i8", 2),  # of any change, and of one that is not deferred. 0 for an unused row
        ("occupied", "u8", BLOCK_SIDE),  # at the second of those
        ("touched", "f8"),
        ("reported", "f8"),
        ("delay_s", "f8"),
    ]
)


class ChangeLog:
    """Numbers the changes of one map. A cursor is the epoch, and the last revisions of a block and of an eviction.

    Noise changes a block in view with every frame. So for clients that `defer`, a change counts at once only if an
    obstacle has come or gone apart from the others. Smaller ones count ever more rarely, and when the block is at rest.
    """

    def __init__(self, mapper: Mapper, clock: Callable[[], float] = time.monotonic) -> None:
        self.mapper, self._clock = mapper, clock
        self._rows: dict[int, int] = {}
        self._blocks = np.zeros(0, _BLOCK)
        self._unused: list[int] = []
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
        self._release_deferred()
        is_full = cursor is None or cursor[0] != epoch or not self._oldest <= cursor[2] <= self._revision
        since, evicted_since = (0, self._revision) if cursor is None or is_full else cursor[1:]
        revisions, newest = self._blocks["revision"][:, int(defer)], self._revision
        rows = np.flatnonzero(revisions > max(since, 0))
        rows = rows[np.argsort(revisions[rows])]
        keys, revisions = self._blocks["key"][rows], revisions[rows]
        evicted = [key for revision, key in self._evictions if revision > evicted_since]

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
        for start in range(0, len(self._blocks), _CHECKED_PER_STEP):
            rows = start + np.flatnonzero(self._blocks["revision"][start : start + _CHECKED_PER_STEP, 0])
            gone = rows[~self.mapper.obstacles(self._blocks["key"][rows])[0]]
            keys = self._blocks["key"][gone]
            for row, number, key in zip(gone.tolist(), _numbers(keys), keys.tolist(), strict=True):
                del self._rows[number]
                self._unused.append(row)
                self._revision += 1
                self._evictions.append((self._revision, key))
            self._blocks["revision"][gone] = 0
            self._note(self._rows_below(keys), is_large=True)
            yield None
        while len(self._evictions) > max(stats["blocks_total"], _MIN_EVICTIONS_KEPT):
            self._oldest = self._evictions.popleft()[0]
        self._checked = state

    def _follow_changes(self) -> bool:
        """Takes some of the blocks that frames have touched. Returns true if there may be more."""
        keys = self.mapper.take_changed_blocks(_TAKEN_PER_STEP)
        if not len(keys):
            return False
        rows = np.array(
            [self._rows[number] if number in self._rows else self._add(number) for number in _numbers(keys)]
        )
        blocks, now = self._blocks, self.mapper.obstacles(keys)[1].view("<u8")
        before, is_new = blocks["occupied"][rows], blocks["revision"][rows, 0] == 0
        is_large = is_new | ((now & ~_grown(before)) | (before & ~_grown(now))).any(axis=1)
        blocks["key"][rows] = keys
        self._note(self._rows_below(keys), is_large=False)
        self._note(self._rows_below(keys[is_large]), is_large=True)
        return len(keys) == _TAKEN_PER_STEP

    def _note(self, rows: NDArray[np.intp], is_large: bool) -> None:
        self._blocks["revision"][rows, 0], self._blocks["touched"][rows] = (
            self._next_revisions(len(rows)),
            self._clock(),
        )
        if is_large:
            self._report(rows, _FIRST_DELAY_S)

    def _release_deferred(self) -> None:
        blocks, now = self._blocks, self._clock()
        is_due = (now > blocks["reported"] + blocks["delay_s"]) | (now > blocks["touched"] + _AT_REST_S)
        rows = np.flatnonzero(is_due & (blocks["revision"][:, 0] > blocks["revision"][:, 1]))
        self._report(rows, np.minimum(4 * blocks["delay_s"][rows], _MAX_DELAY_S))

    def _report(self, rows: NDArray[np.intp], delay_s: Any) -> None:
        blocks = self._blocks
        if len(rows):
            blocks["revision"][rows, 1] = self._next_revisions(len(rows))
            blocks["occupied"][rows] = self.mapper.obstacles(blocks["key"][rows])[1].view("<u8")
            blocks["reported"][rows], blocks["delay_s"][rows] = self._clock(), delay_s

    def _next_revisions(self, count: int) -> NDArray[np.int64]:
        self._revision += count
        return np.arange(self._revision - count, self._revision) + 1

    def _rows_below(self, keys: NDArray[np.int32]) -> NDArray[np.intp]:
        """The rows of these blocks, and of those whose meshes reach into them."""
        numbers = set(_numbers((keys[:, None] - _LOWER).reshape(-1, 3)))
        return np.array([self._rows[number] for number in numbers if number in self._rows], np.intp)

    def _add(self, number: int) -> int:
        if not self._unused:
            count = len(self._blocks)
            self._blocks = np.concatenate([self._blocks, np.zeros(count // 2 + 256, _BLOCK)])
            self._unused = list(range(len(self._blocks) - 1, count - 1, -1))
        row = self._rows[number] = self._unused.pop()
        return row


def as_cursor(value: list[Any] | None) -> list[int] | None:
    if value is not None and not (len(value) == 3 and all(type(each) is int and abs(each) < 2**62 for each in value)):
        raise ShiftError("since must be the cursor of an earlier reply", "bad_field")
    return value


def _numbers(keys: NDArray[Any]) -> list[int]:
    """One for each key. They repeat only over two million blocks, and no pool holds two so far apart."""
    numbers: list[int] = ((keys.astype(np.int64) & (1 << 21) - 1) @ (1, 1 << 21, 1 << 42)).tolist()
    return numbers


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
