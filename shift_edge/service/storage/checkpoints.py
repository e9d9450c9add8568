"""Checkpoints: the loop copies the map a few blocks at a time, and a background thread does all disk access."""

import math
import os
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ... import mapfile
from ..._util.files import sync_folder
from ...errors import ShiftError
from ...wire.protocol import MAX_NAME_LENGTH, Body
from ..live_map import LiveMap
from ..log import Warnings
from ..tasks import BackgroundTask, Task
from .state import CHECKPOINT, PREVIOUS, UNFINISHED, Start, provenance, seal

_CHUNKS_IN_FLIGHT = 4
_RETRY_REMOVAL_S = 1.0
_START_WARNING_S = 600.0
_NAME = re.compile(rf"[\w-][\w .-]{{0,{MAX_NAME_LENGTH - 1}}}", re.ASCII)
_SUFFIX = ".shiftmap"


class _FileWriter:
    """Writes one map file in a background thread."""

    def __init__(self, path: Path, live: LiveMap, rename_lock: threading.Lock) -> None:
        self.path, self.epoch, self.changes = path, live.version.epoch, live.changes
        self.abandoned = False
        self._rename_lock = rename_lock
        self._source: Iterator[mapfile.Chunk] | None = live.mapper.save_chunks(provenance(live))
        self._chunks: queue.SimpleQueue[mapfile.Chunk | None] = queue.SimpleQueue()
        self.thread = BackgroundTask(self._write)

    def feed(self) -> bool:
        """Passes one more chunk to the thread. Returns false if its queue is full or no chunk is left."""
        if self._source is None or self._chunks.qsize() >= _CHUNKS_IN_FLIGHT:
            return False
        chunk = next(self._source, None)
        self._chunks.put(chunk)
        if chunk is None:
            self._source = None
        return True

    def abandon(self) -> None:
        self.abandoned, self._source = True, None
        self._chunks.put(None)

    def _write(self) -> None:
        # Rename it only at the end, because the map may be reset during the write.
        unfinished = self.path.with_name(UNFINISHED)
        try:
            mapfile.write(unfinished, iter(self._chunks.get, None))
            with self._rename_lock:
                if not self.abandoned:
                    os.replace(unfinished, self.path)
            sync_folder(self.path.parent)
        except (OSError, ShiftError) as error:
            cause = getattr(error.__cause__ or error, "strerror", None) or error
            if not self.abandoned:
                raise ShiftError(f"cannot write {self.path}: {cause}", "cannot_write") from error
        finally:
            with suppress(OSError):
                unfinished.unlink()
        if self.abandoned:
            raise ShiftError("the map was reset or reanchored while it was being saved", "map_reset")


class Checkpoints:
    """Writes periodic checkpoints and named maps, one file at a time."""

    def __init__(self, directory: Path, live: LiveMap, start: Start, warnings: Warnings) -> None:
        self._path, self._live, self._warnings = directory / CHECKPOINT, live, warnings
        self._restored, self._after_crash = start.restored, start.restored and start.warning is not None
        self._holds_this_map = start.restored
        self._removal_due = math.inf  # finite for as long as the file is of an earlier epoch
        self._interval_s: float = live.mapper.config["service.checkpoint_interval_s"] or math.inf
        self._rename_lock = threading.Lock()
        self._writer: _FileWriter | None = None
        self._discarding: BackgroundTask[None] | None = None
        self._saved_changes = live.changes
        self._last_try, self._last_success = time.monotonic(), -math.inf
        self._renewing = False
        self._written = self._failed = 0
        self._error: str | None = None
        if start.warning:
            warnings.warn("start", start.warning, lasts_s=_START_WARNING_S)

    @property
    def busy(self) -> bool:
        return self._writer is not None or self._discarding is not None

    @property
    def changed(self) -> bool:
        return self._live.changes != self._saved_changes

    def path_for(self, name: str | None) -> Path:
        """Where `save` puts a map of this name: always in the state directory."""
        if name is None:
            return self._path
        file_name = name.removesuffix(_SUFFIX) + _SUFFIX
        if not _NAME.fullmatch(name) or file_name.lower() in (CHECKPOINT, PREVIOUS):
            allowed = f"at most {MAX_NAME_LENGTH} letters, digits, spaces and ._- with no dot first"
            raise ShiftError(f'name must be {allowed}, and not "checkpoint" or "previous"', "bad_field")
        return self._path.with_name(file_name)

    def work(self) -> bool:
        """One step. Returns false if there is nothing to do but wait."""
        if self._writer and self._writer.thread.done:
            self._finish(self._writer)
        if self._discarding and self._discarding.done:
            self._finish_removal(self._discarding)
        replacing = self._writer and self._writer.path == self._path and not self._writer.abandoned
        if time.monotonic() >= self._removal_due and not replacing:
            self._begin_removal()
        if self._error:
            self._warnings.persist("checkpoint", self._error)
        due = self._renewing or (time.monotonic() - self._last_try >= self._interval_s and self.changed)
        if due and not self.busy:
            self._renewing = False
            self._begin(self._path)
        return self._writer is not None and self._writer.feed()

    def save(self, path: Path) -> Task[int]:
        """A task that waits until all frames fused so far are saved, and returns the epoch. It needs `work`."""
        while self.busy:
            yield True
        writer = self._begin(path)
        while self._writer is writer:
            yield True
        yield from writer.thread.wait()
        return writer.epoch

    def close(self) -> Task[None]:
        """A task that waits until the checkpoint holds the current map. It needs `work`."""
        self._interval_s = math.inf
        while self.busy:
            yield True
        if self._removal_due < math.inf:
            self._begin_removal()
        if self.changed:
            yield from self.save(self._path)
        elif self._discarding:
            yield from self._discarding.wait()
        if self._holds_this_map:
            epoch = self._live.version.epoch
            yield from BackgroundTask(lambda: seal(self._path.parent, epoch)).wait()

    def discard(self) -> None:
        """Deletes the checkpoint after a reset, so that a restart cannot restore the old map."""
        self._saved_changes, self._restored, self._renewing = self._live.changes, False, False
        self._after_crash = False
        self._warnings.clear("start")
        self._withdraw()

    def renew(self) -> None:
        """Replaces the checkpoint after a reanchor. The old one goes first: a crash must not bring its frame back."""
        self._renewing = True
        self._withdraw()

    def until_discarded(self) -> Task[None]:
        """A task that waits for the attempt to delete the checkpoint that is under way now, and raises its error."""
        assert self._discarding is not None
        return self._discarding.wait()

    def status(self) -> Body:
        return {
            "path": os.fsencode(self._path).decode(errors="replace"),
            "restored": self._restored,
            "after_crash": self._after_crash,
            "writing": self._writer is not None,
            "written": self._written,
            "failed": self._failed,
            "age_s": time.monotonic() - self._last_success,
            "error": self._error,
        }

    def _withdraw(self) -> None:
        if self._writer:
            self._writer.abandon()
        self._last_success, self._holds_this_map = -math.inf, False
        self._begin_removal()

    def _begin_removal(self) -> None:
        if self._discarding is None or self._discarding.done:
            self._discarding, self._removal_due = BackgroundTask(self._remove), math.inf

    def _finish_removal(self, removal: BackgroundTask[None]) -> None:
        self._discarding = None
        if removal.error:
            self._removal_due = time.monotonic() + _RETRY_REMOVAL_S
            self._set_error(str(removal.error))
        else:
            self._clear_error()

    def _begin(self, path: Path) -> _FileWriter:
        self._writer = _FileWriter(path, self._live, self._rename_lock)
        return self._writer

    def _finish(self, writer: _FileWriter) -> None:
        self._writer = None
        if writer.path != self._path or writer.abandoned:
            return
        self._last_try = time.monotonic()
        if error := writer.thread.error:
            self._failed += 1
            self._set_error(f"{error}; the last checkpoint stays as it was")
        else:
            self._written += 1
            self._saved_changes, self._last_success = writer.changes, self._last_try
            self._holds_this_map, self._removal_due = True, math.inf
            self._clear_error()

    def _clear_error(self) -> None:
        self._error = None
        self._warnings.clear("checkpoint")

    def _set_error(self, text: str) -> None:
        self._error = text.encode(errors="replace").decode()

    def _remove(self) -> None:
        try:
            with self._rename_lock:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            risk = "its checkpoint is only emptied" if _empty(self._path) else "a restart may bring the old map back"
            text = f"the epoch has changed, but {risk}: cannot delete {self._path} yet: {error.strerror}"
            raise ShiftError(text, "cannot_write") from error
        sync_folder(self._path.parent)


def _empty(path: Path) -> bool:
    """Empties a file that cannot be deleted, unless its data also has another name. Returns whether it did."""
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb") as file:
        if os.fstat(file.fileno()).st_nlink == 1:
            file.truncate(0)
            os.fsync(file.fileno())
            return True
    return False
