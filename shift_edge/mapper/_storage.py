"""Converts between a map and the chunks of a file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .. import mapfile
from ..config import Config
from ..errors import ShiftError
from ._blocks import Exporter
from ._engine import Engine
from ._native import check, ffi, lib, pointer, text

_BLOCKS_PER_CHUNK = 32
_RECORD_SETTINGS = ("map.voxel_size", "map.truncation_voxels", "esdf.max_distance")
_FLOAT32_ROUNDING = 2**-23


def save_chunks(
    engine: Engine, lock: AbstractContextManager[Any], extra: Mapping[str, Any] | None
) -> Iterator[mapfile.Chunk]:
    """Yields a file's chunks. The lock is held during each step, and released between steps."""
    with lock:
        stats = engine.stats()
        counts = {name: stats[name] for name in mapfile.COUNTS}
        progress = counts, engine.frames_since_refresh, engine.track.position
        anchor = engine.anchor().ravel().tolist()
        header = mapfile.header_chunk(engine.config, *progress, extra, anchor=anchor, track=engine.track.state())
        exporter = Exporter(engine.handle, _BLOCKS_PER_CHUNK)
        changed, changes, epoch = engine.busy, engine.changes, engine.epoch
    yield header
    while not exporter.done:
        with lock:
            refuse_other_epoch(engine, epoch)
            changed = changed or engine.changes != changes
            pieces = exporter.step(changed)
        yield from map(mapfile.records_chunk, pieces)
    yield mapfile.last_chunk(exporter.count, not changed, exporter.void)


def refuse_other_epoch(engine: Engine, epoch: int) -> None:
    """Raises after a reset or a reanchor, since parts read before and after it may be in different world frames."""
    if engine.epoch != epoch:
        raise ShiftError("the map was reset or reanchored while it was being read", "map_reset")


def config_to_load(header: mapfile.Header, config: Config | None) -> Config:
    if config is None:
        return header.config
    if not isinstance(config, Config):
        raise ShiftError(f"config must be a Config, not {type(config).__name__}", "bad_settings")
    conflicts = [
        f"{key} is {header.config[key]:.8g} in the file, not {config[key]:.8g}"
        for key in _RECORD_SETTINGS
        if not math.isclose(config[key], header.config[key], rel_tol=_FLOAT32_ROUNDING)
    ]
    if conflicts:
        raise ShiftError(f"the map cannot be loaded under these settings: {'; '.join(conflicts)}", "bad_settings")
    rounded = {key: header.config[key] for key in _RECORD_SETTINGS if config[key] != header.config[key]}
    return config.replace(rounded) if rounded else config  # the voxels stay exactly where they were


def fill(engine: Engine, reader: mapfile.Reader) -> None:
    """Reads a file into an empty map."""
    if (status := lib.shift_reanchor(engine.handle, reader.header.anchor)) != lib.SHIFT_OK:
        raise reader.corrupt(f"its anchor is malformed: {text(lib.shift_status_text(status))}")
    size = lib.shift_record_bytes(engine.handle)
    for records in reader.records():
        if records.shape[1] != size:  # the file or the map has no colour, which is the last part of a record
            records = np.pad(records[:, :size], [(0, 0), (0, max(size - records.shape[1], 0))])
        status = lib.shift_import_blocks(engine.handle, pointer("uint8_t", records), len(records))
        if status == lib.SHIFT_BAD_RECORD:
            raise reader.corrupt(text(lib.shift_status_text(status)))
        check(status, engine.config)
    header = reader.header
    lib.shift_restore_counts(engine.handle, ffi.new("shift_counts *", header.counts))
    engine.frames_since_refresh = header.frames_since_refresh
    try:
        engine.track.restore(header.track, header.last_position)
    except (ValueError, TypeError, KeyError) as error:
        raise reader.corrupt(f"its track is malformed: {error}") from None
    if not header.exact:
        lib.shift_invalidate_esdf(engine.handle)
        engine.begin_esdf()
        engine.finish()
