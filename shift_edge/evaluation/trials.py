"""One trial of a study: the same frames mapped with one set of settings, timed and scored."""

import bisect
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..config import Config
from ..errors import ShiftError
from ..mapper import Mapper
from ..recordings import Frame, Recording
from ..sensors import Camera
from .flights import Flight
from .metrics import score
from .references import Reference
from .runs import fuse_frames

# The paper's three parts, in this core's stages.
PARTS = {"front_end": ("organize", "classify", "bundle"), "tsdf": ("merge", "fuse"), "esdf": ("esdf",)}
_SCORED_SAMPLES = 50_000
_MAX_CACHED_BYTES = 1 << 29
_MIN_BUDGET_MB = 2
_MIB = 1 << 20


class Excerpt:
    """The first `count` frames of a source, for repeated reading. They are cached in memory if they fit."""

    def __init__(self, source: Recording | Flight, count: int | None = None) -> None:
        self._source, self._count = source, min(count or len(source), len(source))
        self._cached: list[Frame] = []
        if next(iter(self)).data.nbytes * self._count <= _MAX_CACHED_BYTES:
            self._cached = list(self)

    def __len__(self) -> int:
        return len(self._cached) or self._count

    def __iter__(self) -> Iterator[Frame]:
        return iter(self._cached) if self._cached else itertools.islice(self._source, self._count)


class Trial:
    """Repeated mapping runs with one configuration.

    The core is deterministic, so every repeat does the same work. The minimum time of each stage is kept.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self._min_ms: dict[str, Any] = {}  # by stage, for each frame
        self._facts: dict[str, Any] = {}

    def repeat(self, frames: Excerpt, reference: Reference | None) -> None:
        """Maps the frames once more, raising the memory budget until they fit. The first repeat also scores the map."""
        while True:
            mapper = Mapper(self.config)
            mapper.use_cpu_clock()
            run, stats = fuse_frames(mapper, frames), mapper.stats()
            if not (stats["blocks_evicted"] or stats["blocks_refused"]):
                break
            self.config = self.config.replace({"map.memory_mb": 2 * self.config["map.memory_mb"]})
        for stage in itertools.chain(*PARTS.values()):
            self._min_ms[stage] = np.minimum(self._min_ms.get(stage, np.inf), run.ms[stage])
        if not self._facts:
            self._facts = {
                "map_mb": stats["blocks_used"] * stats["block_bytes"] / _MIB,
                "budget_mb": _min_budget_mb(self.config, stats["blocks_used"], next(iter(frames))),
                "bytes_per_voxel": stats["bytes_per_voxel"],
                "labels": run.mean_labels if self.config["method.classify"] else dict.fromkeys(run.mean_labels, np.nan),
                "per_frame": run.mean_counts,
                **(score(mapper, reference, _SCORED_SAMPLES) if reference else {}),
            }

    def figures(self) -> dict[str, Any]:
        """The trial's results: times per stage, memory, counts, and metrics if there was a reference."""
        parts = {part: sum(self._min_ms[stage] for stage in stages) for part, stages in PARTS.items()}
        parts["total"] = sum(parts.values())
        frames, every = np.size(parts["total"]), self.config["esdf.every"]
        esdf_updates = -(-frames // every) if every else 1
        return {
            "preset": self.config.preset,
            "voxel_size": self.config["map.voxel_size"],
            "ms": {name: float(np.mean(ms)) for name, ms in (self._min_ms | parts).items()},
            "esdf_refresh_ms": float(np.sum(parts["esdf"])) / esdf_updates,
            "frame_ms": {part: parts[part] for part in ("tsdf", "total")},
            **self._facts,
        }


def _min_budget_mb(config: Config, blocks: int, frame: Frame) -> int:
    """The smallest `map.memory_mb` that holds this many blocks and the working memory for this frame."""

    def holds(memory_mb: int) -> bool:
        try:
            mapper = Mapper(config.replace({"map.memory_mb": memory_mb}))
            if mapper.stats()["blocks_total"] < blocks:
                return False
            if isinstance(frame.sensor, Camera):  # a begin call checks the budget without integrating
                mapper.begin_depth(frame.data, frame.pose, frame.sensor)
            else:
                mapper.begin_scan(frame.data, frame.pose, frame.sensor)
        except ShiftError as error:
            if error.code not in ("budget_too_small", "frame_too_large"):
                raise
            return False
        return True

    return bisect.bisect_left(range(config["map.memory_mb"]), True, _MIN_BUDGET_MB, key=holds)
