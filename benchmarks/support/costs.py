"""Measures how cost scales: in a hover, in a large map, and in the memory that a recording needs."""

from dataclasses import replace

import numpy as np

from .rows import MEMORY_ROWS, ROOM, VOXEL_SIZES, YARD, config_for, in_memory
from .timing import Ours, time_frames

SETTLING_FRAMES, HOVER_FRAMES = 30, 60
HOVER_SHARES = {"clean": 10, "noisy": 33}  # in % of an update in flight
GROWTH, ROOM_MIB = 10, 48
ROOM_SPACING, MAX_ROOMS = 12.8, 30


def hover(report, scenes, options):
    """Compares the ESDF update's time in a hover with its time in flight."""
    flight, frames = scenes.sources[ROOM], scenes.frames(ROOM)
    still = replace(flight, poses=np.repeat([frames[-1].pose], SETTLING_FRAMES + HOVER_FRAMES, axis=0), seed=1)
    hovers = {
        "clean": in_memory(replace(still, poses=still.poses[:1], noise=0.0)) * len(still),
        "noisy": in_memory(still),
    }
    for voxel_size in VOXEL_SIZES[ROOM]:
        report.section(f"The ESDF update in a hover, {ROOM} at {voxel_size:g} m")
        flying, hovering = [], {name: [] for name in hovers}
        for _ in range(options.repeats):
            for name, held in hovers.items():
                ours = Ours(config_for(flight.sensor, voxel_size))
                flying.append(time_frames(ours, frames).esdf_update.mean())
                time_frames(ours, held[:SETTLING_FRAMES])
                hovering[name].append(time_frames(ours, held[SETTLING_FRAMES:]).esdf_update.mean())
        report.add("an ESDF update in flight", np.median(flying), "ms")
        for name, ms in hovering.items():
            report.add(f"an ESDF update in a {name} hover", np.median(ms), "ms")
            report.add(
                f"{name} hover over flight", 100 * np.median(ms) / np.median(flying), "%", at_most=HOVER_SHARES[name]
            )


def large(report, scenes, options):
    """Compares the time per frame in a large map with that in a small one."""
    frames, voxel_size = scenes.frames(ROOM), min(VOXEL_SIZES[ROOM])

    def fly(memory_mb, blocks_before):
        ours = Ours(config_for(frames[0].sensor, voxel_size, memory_mb))
        for room in range(1, MAX_ROOMS):
            if ours.mapper.stats()["blocks_used"] >= blocks_before:
                break
            shift = np.zeros((4, 4))
            shift[:2, 3] = np.multiply(divmod(room, 4), ROOM_SPACING)
            time_frames(ours, [replace(frame, pose=frame.pose + shift) for frame in frames])
        return time_frames(ours, frames).per_frame, ours.mapper.stats()["blocks_used"]

    report.section(f"A frame in a large map, {ROOM} at {voxel_size:g} m")
    runs = []
    for _ in range(options.repeats):
        ms, blocks = fly(ROOM_MIB, 0)
        runs.append([(ms, blocks), fly((GROWTH + 1) * ROOM_MIB, GROWTH * blocks)])
    (small_ms, small_blocks), (large_ms, large_blocks) = np.median(runs, axis=0)
    report.add("blocks, large map over small", large_blocks / small_blocks, at_least=GROWTH)
    report.add("a frame in the small map", small_ms, "ms")
    report.add("a frame in the large map", large_ms, "ms")
    report.add("time, large map over small", large_ms / small_ms, at_most=1.2)


def memory(report, scenes, _options):
    """Checks that each scene fits its memory budget without eviction."""
    for name, preset, voxel_size, memory_mb, _ in MEMORY_ROWS:
        stand_in = ROOM if preset == "rgbd" else YARD
        source = scenes.sources[name if name in scenes.sources else stand_in]
        title = name if name in scenes.sources else f"{stand_in} in place of {name}"
        report.section(f"{title}, every frame, at {voxel_size:g} m in {memory_mb} MiB")
        ours = Ours(config_for(source.sensor, voxel_size, memory_mb))
        time_frames(ours, in_memory(source))
        stats = ours.mapper.stats()
        report.add("pool in use", 100 * stats["blocks_used"] / stats["blocks_total"], "%")
        report.add("blocks evicted or refused", stats["blocks_evicted"] + stats["blocks_refused"], at_most=0)
