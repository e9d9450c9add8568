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
from .state import CHECKPOINT, PREVIOUS, UNFINISHED, provenance

_CHUNKS_IN_FLIGHT = 4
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

    def __init__(self, directory: Path, live: LiveMap, restored: bool, warnings: Warnings) -> None:
        self._path, self._live, self._restored, self._warnings = directory / CHECKPOINT, live, restored, warnings
        self._interval_s: float = live.mapper.config["service.checkpoint_interval_s"] or math.inf
        self._rename_lock = threading.Lock()
        self._writer: _FileWriter | None = None
        self._discarding: BackgroundTask[None] | None = None
        self._saved_changes = live.changes
        self._last_try, self._last_success = time.monotonic(), -math.inf
        self._renewing = False
        self._written = self._failed = 0
        self._error: str | None = None

    @property
    def busy(self) -> bool:
        return self._writer is not None or (self._discarding is not None and not self._discarding.done)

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
        if self.changed:
            yield from self.save(self._path)

    def discard(self) -> None:
        """Deletes the checkpoint after a reset, so that a restart cannot restore the old map."""
        self._saved_changes, self._restored, self._renewing = self._live.changes, False, False
        self._withdraw()

    def renew(self) -> None:
        """Replaces the checkpoint after a reanchor. The old one goes first: a crash must not bring its frame back."""
        self._renewing = True
        self._withdraw()

    def until_discarded(self) -> Task[None]:
        if self._discarding:
            yield from self._discarding.wait()

    def status(self) -> Body:
        return {
            "path": os.fsencode(self._path).decode(errors="replace"),
            "restored": self._restored,
            "writing": self._writer is not None,
            "written": self._written,
            "failed": self._failed,
            "age_s": time.monotonic() - self._last_success,
            "error": self._error,
        }

    def _withdraw(self) -> None:
        if self._writer:
            self._writer.abandon()
        self._last_success = -math.inf
        if self._discarding is None or self._discarding.done:
            self._discarding = BackgroundTask(self._remove)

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
            self._saved_changes, self._last_success, self._error = writer.changes, self._last_try, None
            self._warnings.clear("checkpoint")

    def _set_error(self, text: str) -> None:
        self._error = text.encode(errors="replace").decode()

    def _remove(self) -> None:
        try:
            with self._rename_lock:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            text = f"the epoch has changed, but a restart may bring the old map back: {self._path}: {error.strerror}"
            self._set_error(text)
            raise ShiftError(text, "cannot_write") from error
        sync_folder(self._path.parent)
