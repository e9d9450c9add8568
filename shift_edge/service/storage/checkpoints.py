"""Checkpoints: the loop copies the map out a few blocks at a time, and a thread does all that touches the disk."""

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
from ..tasks import Background, Steps
from .state import CHECKPOINT, PREVIOUS, UNFINISHED, provenance

_CHUNKS_IN_FLIGHT = 4
_NAME = re.compile(rf"[\w-][\w .-]{{0,{MAX_NAME_LENGTH - 1}}}", re.ASCII)
_SUFFIX = ".shiftmap"


class _Writing:
    """One file on its way to the disk."""

    def __init__(self, path: Path, live: LiveMap, renaming: threading.Lock) -> None:
        self.path, self.epoch, self.changes = path, live.view.epoch, live.changes
        self.abandoned = False
        self._renaming = renaming
        self._source: Iterator[mapfile.Chunk] | None = live.mapper.save_chunks(
            provenance(live.view, live.autopilot_run)
        )
        self._chunks: queue.SimpleQueue[mapfile.Chunk | None] = queue.SimpleQueue()
        self.thread = Background(self._write)

    def feed(self) -> bool:
        """Hands the thread one more chunk, if it has room."""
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
        # Under its own name only at the last moment, since a reset may come while the disk is busy.
        unfinished = self.path.with_name(UNFINISHED)
        try:
            mapfile.write(unfinished, iter(self._chunks.get, None))
            with self._renaming:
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
            raise ShiftError("the map was reset while it was being saved", "map_reset")


class Checkpoints:
    """One file is written at a time."""

    def __init__(self, directory: Path, live: LiveMap, restored: bool, warnings: Warnings) -> None:
        self._path, self._live, self._restored, self._warnings = directory / CHECKPOINT, live, restored, warnings
        self._interval_s: float = live.mapper.config["service.checkpoint_interval_s"] or math.inf
        self._renaming = threading.Lock()
        self._writing: _Writing | None = None
        self._retiring: Background[None] | None = None
        self._saved_changes = live.changes
        self._last_try, self._last_success = time.monotonic(), -math.inf
        self._written = self._failed = 0
        self._error: str | None = None

    @property
    def busy(self) -> bool:
        return self._writing is not None or (self._retiring is not None and not self._retiring.done)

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
        if self._writing and self._writing.thread.done:
            self._conclude(self._writing)
        if self._error:
            self._warnings.persist("checkpoint", self._error)
        if time.monotonic() - self._last_try >= self._interval_s and self.changed and not self.busy:
            self._begin(self._path)
        return self._writing is not None and self._writing.feed()

    def save(self, path: Path) -> Steps[int]:
        """Waits, while `work` goes on, until all that has been fused by now is on the disk. Gives its epoch."""
        while self.busy:
            yield True
        writing = self._begin(path)
        while self._writing is writing:
            yield True
        yield from writing.thread.wait()
        return writing.epoch

    def close(self) -> Steps[None]:
        """Waits, while `work` goes on, until the checkpoint holds the map as it is."""
        self._interval_s = math.inf
        while self.busy:
            yield True
        if self.changed:
            yield from self.save(self._path)

    def retire(self) -> None:
        """The map has started afresh: no restart may bring the old one back."""
        if self._writing:
            self._writing.abandon()
        self._saved_changes, self._restored, self._last_success = self._live.changes, False, -math.inf
        if self._retiring is None or self._retiring.done:
            self._retiring = Background(self._remove)

    def until_retired(self) -> Steps[None]:
        if self._retiring:
            yield from self._retiring.wait()

    def status(self) -> Body:
        return {
            "path": os.fsencode(self._path).decode(errors="replace"),
            "restored": self._restored,
            "writing": self._writing is not None,
            "written": self._written,
            "failed": self._failed,
            "age_s": time.monotonic() - self._last_success,
            "error": self._error,
        }

    def _begin(self, path: Path) -> _Writing:
        self._writing = _Writing(path, self._live, self._renaming)
        return self._writing

    def _conclude(self, writing: _Writing) -> None:
        self._writing = None
        if writing.path != self._path or writing.abandoned:
            return
        self._last_try = time.monotonic()
        if error := writing.thread.error:
            self._failed += 1
            self._note_error(f"{error}; the last checkpoint stays as it was")
        else:
            self._written += 1
            self._saved_changes, self._last_success, self._error = writing.changes, self._last_try, None
            self._warnings.clear("checkpoint")

    def _note_error(self, text: str) -> None:
        self._error = text.encode(errors="replace").decode()

    def _remove(self) -> None:
        try:
            with self._renaming:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            text = f"the map was reset, but a restart may bring the old one back: {self._path}: {error.strerror}"
            self._note_error(text)
            raise ShiftError(text, "cannot_write") from error
        sync_folder(self._path.parent)
