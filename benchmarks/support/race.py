"""Compares our time per frame with other mappers' and with the time to read the input, and finds our slowest frames."""

from collections import defaultdict
from functools import partial

import numpy as np

from shift_edge import Config

from .peers import OctoMap, Open3D, UnavailableError
from .rows import config_for, preset_for
from .timing import ESDF_EVERY, Floor, Ours, Threads, time_frames

OURS, OUR_TSDF, OCTOMAP, OPEN3D, FLOOR = "shift-edge", "shift-edge, TSDF alone", "OctoMap", "Open3D", "floor"
SHIPPED = "as shipped"
MAX_SHIPPED_OVER_RACED, MIN_LEAD = 1.6, {"rgbd": 3, "lidar": 18}
RIVALS = {OCTOMAP: OURS, OPEN3D: OUR_TSDF}


def race(report, scenes, options):
    threads, results = defaultdict(Threads), {}
    for row in options.rows:
        frames = scenes.frames(row.scene)
        report.section(f"{row.scene} at {row.voxel_size:g} m, {len(frames)} frames")
        results[row] = len(frames), _race_row(report, frames, row.voxel_size, options, threads)
    report.section("One thread")
    for name, clocks in threads.items():
        clocks.report(report, name)
    print(f"\nCPU ms per frame, the median of {options.repeats}\n\n{table(results)}\n\n{peers_ahead(results)}")


def _race_row(report, frames, voxel_size, options, threads):
    config = config_for(frames[0].sensor, voxel_size)
    # By name and variant. A peer's quickest variant counts.
    entries = {(OURS, ""): partial(Ours, config), (SHIPPED, ""): partial(Ours, config), (FLOOR, ""): Floor}
    preset = preset_for(frames[0].sensor)
    if "octomap" in options.peers:
        entries[OCTOMAP, ""] = partial(OctoMap, config, frames)
    if "open3d" in options.peers:
        for side in Open3D.BLOCK_SIDES:
            entries[OPEN3D, f", blocks of {side}"] = partial(Open3D, config, frames, side)

    runs, gaps, absent = defaultdict(list), {}, {}
    for repeat in range(options.repeats):  # interleaved, so that a period of high load affects all mappers
        for (name, variant), make in entries.items():
            if name in absent:
                continue
            try:
                contender, every = make(), Config.load(preset)["esdf.every"] if name == SHIPPED else ESDF_EVERY
                with threads[name].watch():
                    runs[name, variant].append(time_frames(contender, frames, every))
            except UnavailableError as error:
                absent[name] = error
                continue
            if name == OURS:
                mapper = contender.mapper
            elif name in RIVALS and repeat == 0:
                gaps[name, variant] = np.nanmedian(contender.gaps_to(mapper)) / voxel_size
            del contender  # before the next one takes its memory

    medians = {key: np.median([run.per_frame for run in runs[key]]) for key in entries if key[0] not in absent}
    ms = {OUR_TSDF: np.median([run.fuse.mean() for run in runs[OURS, ""]])}
    report.add(OUR_TSDF, ms[OUR_TSDF], "ms")
    for name in dict.fromkeys(name for name, _ in medians):
        best = min((key for key in medians if key[0] == name), key=medians.get)
        ms[name] = medians[best]
        report.add("".join(best), ms[name], "ms")
        if name in RIVALS:
            least = MIN_LEAD[preset] if name == OCTOMAP else None
            report.add(f"{name} over {RIVALS[name]}", ms[name] / ms[RIVALS[name]], at_least=least)
            report.add(f"{name}'s map from ours, median in voxels", gaps[best], at_most=1.5)
    report.add("as shipped over as raced", ms[SHIPPED] / ms[OURS], at_most=MAX_SHIPPED_OVER_RACED)
    for name, reason in absent.items():
        print(f"  {name} is left out: {reason}")
    each_frame = np.median([run.fuse for run in runs[OURS, ""]], axis=0)
    report.add("fusing, 99th percentile over the mean", np.percentile(each_frame, 99) / each_frame.mean(), at_most=3)
    report.add("blocks evicted", mapper.stats()["blocks_evicted"], at_most=0)
    return ms


def table(results):
    """Formats a Markdown table. `results` has each row's frame count, and its times by mapper."""
    heads = ["Scene", "Voxel, m", "Frames", OURS, "OctoMap with dynamicEDT3D", "Times ours"]
    heads += [OUR_TSDF, "Open3D, TSDF alone", "Times ours", "Floor", f"{OURS} {SHIPPED}"]
    lines = [heads, ["---"] + ["--:"] * (len(heads) - 1)]
    for row, (frames, ms) in results.items():
        cells = [row.scene.replace("|", r"\|"), f"{row.voxel_size:g}", str(frames)]
        for peer, ours in RIVALS.items():
            beside = [f"{ms[peer]:.2f}", f"{ms[peer] / ms[ours]:.2f}"] if peer in ms else ["-", "-"]
            cells += [f"{ms[ours]:.2f}", *beside]
        lines.append([*cells, f"{ms[FLOOR]:.3f}", f"{ms[SHIPPED]:.2f}"])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def peers_ahead(results):
    pairs = [
        (row, peer, ms[RIVALS[peer]] / ms[peer]) for row, (_, ms) in results.items() for peer in RIVALS & ms.keys()
    ]
    lines = [
        f"- {peer} is ahead on {row.scene} at {row.voxel_size:g} m: {lead:.2f} times as fast as {RIVALS[peer]}."
        for row, peer, lead in pairs
        if lead > 1
    ]
    return "\n".join(sorted(lines)) or ("No peer is ahead on any row." if pairs else "No peer ran.")
