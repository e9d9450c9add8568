"""Finds the longest step of sliced work, which is the longest that a query or the autopilot can wait."""

import time
from dataclasses import replace

import numpy as np

from shift_edge import Camera, Config, Lidar, Mapper
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.scenes import camera_pose

from .rows import SETTINGS, in_memory, preset_for

FRAMES, YARD_SPACING = 4, 70.0
SKY = {"method.no_return_is_free": True}
# A step's time depends on the machine, so its limit is a share of the time that a whole 128 x 2048 scan takes.
MAX_SHARE = 0.03


def step_ms(frames, settings, before=()):
    """The CPU time of each step of these frames and their ESDF updates, and the blocks that they evicted."""
    preset = preset_for(frames[0].sensor)
    mapper = Mapper(Config.load(preset, {**SETTINGS[preset], "map.memory_mb": 128, "esdf.every": 1, **settings}))
    mapper.auto_refresh = False
    for frame in before:
        frame.integrate_into(mapper)
    mapper.update_esdf()
    mapper.auto_refresh, evicted, times = True, mapper.stats()["blocks_evicted"], []
    for frame in frames:
        if preset == "rgbd":
            mapper.begin_depth(frame.data, frame.pose, frame.sensor)
        else:
            times_in_sweep = np.tile(np.linspace(0, 1, frame.sensor.columns), frame.sensor.rows)[: len(frame.data)]
            end_pose = frame.pose + np.pad([[0.2]], ((0, 3), (3, 0)))
            mapper.begin_scan(frame.data, frame.pose, frame.sensor, times=times_in_sweep, end_pose=end_pose)
        done = False
        while not done:
            began = time.thread_time()
            done = mapper.work(0)
            times.append(time.thread_time() - began)
    return 1000 * np.array(times), mapper.stats()["blocks_evicted"] - evicted


def cases(scale):
    width, height = round(1280 * scale), round(720 * scale)
    camera = Camera(width, height, width / 2, width / 2, (width - 1) / 2, (height - 1) / 2)
    yard = yard_flight(FRAMES, Lidar(round(128 * scale), round(2048 * scale), 22.5, -22.5))
    scans = in_memory(yard)
    outdoors = replace(yard, sensor=camera, poses=yard.poses @ camera_pose((0, 0, 0)), noise=0.001)
    depth = in_memory(outdoors)
    covered = replace(depth[-1], data=np.zeros_like(depth[-1].data))
    yards = [
        replace(
            scans[0],
            pose=scans[0].pose + np.pad([[YARD_SPACING * (i % 3)], [YARD_SPACING * (i // 3)]], ((0, 2), (3, 0))),
        )
        for i in range(9)
    ]
    evicting_mib = max(round(128 * scale), 8)
    return {
        f"{yard.sensor.rows} x {yard.sensor.columns} in motion, with sky": (scans, SKY),
        f"{width} x {height} in a room at 5 cm": (in_memory(room_flight(FRAMES, camera)), {"map.voxel_size": 0.05}),
        f"{width} x {height} with sky, then covered": ([*depth, covered], SKY | {"map.max_range": 12.0}),
        f"scans that evict from {evicting_mib} MiB": (yards[-2:], SKY | {"map.memory_mb": evicting_mib}, yards[:-2]),
    }


def steps(report, _scenes, options):
    """Each step counts with its least time of the repeats, which leaves out the machine's interruptions."""
    report.section("The longest step of sliced work")
    scan_ms = None
    for name, case in cases(options.width / 640).items():
        runs = [step_ms(*case) for _ in range(options.repeats)]
        least = np.min([times for times, _ in runs], axis=0)
        scan_ms = scan_ms or least.sum() / FRAMES
        report.add(f"longest for {name}", least.max(), "ms", at_most=MAX_SHARE * scan_ms)
        if len(case) > 2:
            report.add("blocks that they evicted", runs[0][1], at_least=1)
