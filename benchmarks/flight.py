"""A long flight at UTM coordinates in a small memory budget. Memory, time and accuracy must not get worse."""

import argparse
import time
from pathlib import Path

import numpy as np
import psutil
from support.report import Report
from support.street import Street

from shift_edge import Camera, Config, Mapper

VOXEL_SIZE, MEMORY_MIB = 0.1, 24
PROBE_EVERY = 7  # frames; it shares no factor with the street's period


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--metres", type=float, default=2000)
    parser.add_argument("--width", type=int, default=320, help="the camera's width in pixels")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()

    report, width, height = Report(), arguments.width, arguments.width * 3 // 4
    street = Street(Camera(width, height, 0.6 * width, 0.6 * width, (width - 1) / 2, (height - 1) / 2))
    mapper = Mapper(Config.load("rgbd", {"map.voxel_size": VOXEL_SIZE, "map.memory_mb": MEMORY_MIB}))
    frames, settled = round(arguments.metres / street.step), round(10 / street.step)
    if frames < 4 * settled:
        parser.error("the flight must be at least 40 m long")
    # Allocated and filled now, so that recording the results does not count as memory growth.
    ms, rss, errors = np.full(frames, np.nan), np.full(frames, np.nan), np.full((frames, 5), np.nan)
    process, random = psutil.Process(), np.random.default_rng(0)

    for number in range(frames):
        frame, start = street.frame(number), time.process_time()
        frame.integrate_into(mapper)
        ms[number] = 1000 * (time.process_time() - start)
        if number % PROBE_EVERY == 0:
            points, true = street.probes(number, random)
            answer = mapper.query(points)
            error = (answer.distance - true)[answer.known]
            size = np.abs(error)
            errors[number] = size.max(initial=0), size @ size, np.sum(size > VOXEL_SIZE / 2), len(size), len(points)
        rss[number] = process.memory_info().rss / 2**20
    mapper.check_invariants()

    ms, rss, errors = ms[settled:], rss[settled:], errors[settled:]
    window = min(len(ms) // 3, round(100 / street.step))
    _, squares, wrong, known, asked = np.nansum(errors, axis=0)
    report.section(
        f"{arguments.metres:g} m at {VOXEL_SIZE:g} m in {MEMORY_MIB} MiB, {frames} frames of {width}x{height}"
    )
    report.add("blocks evicted", mapper.stats()["blocks_evicted"], at_least=1)
    report.add("RSS growth after the first 10 m", rss.max() - rss[0], "MiB", under=2)
    report.add(f"CPU time per frame, first {window * street.step:.0f} m", ms[:window].mean(), "ms")
    report.add(f"CPU time per frame, last {window * street.step:.0f} m", ms[-window:].mean(), "ms")
    report.add("last over first", ms[-window:].mean() / ms[:window].mean(), under=1.5)
    report.add("points near the vehicle that are known", 100 * known / asked, "%", at_least=90)
    report.add("their error, root mean square", 100 * np.sqrt(squares / known), "cm")
    report.add("those off by over half a voxel", 100 * wrong / known, "%", at_most=0.5)
    # A voxel holds one surface point, which need not be at the tip of a box.
    report.add("their error, worst", 100 * np.nanmax(errors[:, 0]), "cm", at_most=100 * VOXEL_SIZE * 0.75)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
