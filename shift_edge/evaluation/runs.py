"""Integrates a stream of frames, and records the cost."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import ShiftError
from ..mapper import Mapper
from ..recordings import Frame

_COUNTS = ("returns", "segments", "super_rays", "rays", "merged_rays", "voxels_updated", "voxels_skipped")


class Run:
    """The statistics of a mapping run: each frame's times, and the sums of its labels and counts."""

    def __init__(self) -> None:
        self.frames = 0
        self.ms: dict[str, array[float]] = defaultdict(lambda: array("d"))  # by stage, with "total"
        self._labels: dict[str, float] = defaultdict(float)
        self._counts = dict.fromkeys(_COUNTS, 0)

    def add(self, stats: dict[str, Any]) -> None:
        """Adds one frame's statistics, as the Mapper returns them."""
        self.frames += 1
        for stage, ms in stats["ms"].items():
            self.ms[stage].append(ms)
        for label, share in stats["labels"].items():
            self._labels[label] += share
        for name in _COUNTS:
            self._counts[name] += stats[name]

    @property
    def ms_per_frame(self) -> float:
        """The mean total time per frame, in milliseconds."""
        return float(np.mean(self.ms["total"]))

    @property
    def mean_labels(self) -> dict[str, float]:
        """The mean share of flat, edge and curved pixels."""
        return {label: total / self.frames for label, total in self._labels.items()}

    @property
    def mean_counts(self) -> dict[str, float]:
        """The mean counts per frame of returns, rays and voxel updates."""
        return {name: total / self.frames for name, total in self._counts.items()}

    def stage_times(self) -> dict[str, dict[str, float]]:
        """The mean, 99th percentile and maximum time of each stage, in milliseconds."""
        return {
            stage: {"mean": float(np.mean(ms)), "p99": float(np.percentile(ms, 99)), "worst": max(ms)}
            for stage, ms in self.ms.items()
        }


def fuse_frames(mapper: Mapper, frames: Iterable[Frame]) -> Run:
    """Integrates the frames and updates the ESDF. The final ESDF update counts as part of the last frame's time."""
    run = Run()
    for frame in frames:
        try:
            run.add(frame.integrate_into(mapper))
        except ShiftError as error:
            raise ShiftError(f"{frame.name}: {error}", error.code) from error
    if not run.frames:
        raise ShiftError("there are no frames to fuse")
    mapper.update_esdf()
    for stage, ms in mapper.frame_stats()["ms"].items():
        run.ms[stage][-1] = ms
    return run
