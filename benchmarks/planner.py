"""Times the answers in which unseen space is an obstacle, beside the plain ones."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from support.report import Report
from support.timing import cpu_ms

from shift_edge import Config, Mapper
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.scenes import body_pose

BOX = np.array([10.0, 10.0, 4.0])
SLABS = 6
# A flight, its preset, the voxel size, and whether the targets apply.
CASES = {
    "room": (room_flight, "rgbd", 0.1, True),
    "room-fine": (room_flight, "rgbd", 0.05, False),
    "yard": (yard_flight, "lidar", 0.25, False),
}


def time_ms(ask, arguments, unknown, repeats):
    """The least CPU time of one pass over the arguments."""

    def ask_all():
        for each in arguments:
            ask(*each, unknown=unknown)

    return min(cpu_ms(ask_all) for _ in range(repeats))


def paths(mapper, random, low, high, count=200):
    """Straight paths of 100 points between random places in free space."""
    places = random.uniform(low, high, (100 * count, 3))
    ends = random.choice(places[mapper.query(places).distance > 0.35], (count, 2))
    return [(np.linspace(start, end, 100),) for start, end in ends]


def measure(report, mapper, middle, targets, repeats):
    random, low, high = np.random.default_rng(0), middle - BOX / 2, middle + BOX / 2
    timed = partial(time_ms, repeats=repeats)
    for name, ask, arguments, limit in (
        ("100 points along a path", mapper.query, paths(mapper, random, low, high), 50),
        ("50,000 scattered points", mapper.query, [(random.uniform(low, high, (50_000, 3)),)], None),
        ("a box of 10 x 10 x 4 m", mapper.grid, [(low, high)] * 3, 20),
    ):
        plain, blocked = timed(ask, arguments, "free"), timed(ask, arguments, "blocked")
        report.add(f"{name}, blocked", blocked / len(arguments), "ms")
        report.add(f"{name}, blocked over plain", blocked / plain, at_most=limit if targets else None)
    step = np.array([BOX[0] / SLABS, 0, 0])
    slabs = [(low + n * step, high - (SLABS - 1 - n) * step) for n in range(SLABS)]
    whole = timed(mapper.grid, [(low, high)], "blocked")
    report.add(f"that box in {SLABS} slabs, over one call", timed(mapper.grid, slabs, "blocked") / whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", type=Path)
    arguments, report = parser.parse_args(), Report()
    for name in arguments.only:
        make_flight, preset, voxel_size, targets = CASES[name]
        flight, mapper = make_flight(), Mapper(Config.load(preset, {"map.voxel_size": voxel_size}))
        for frame in flight:
            frame.integrate_into(mapper)
        mapper.update_esdf()
        middle = flight.poses[:, :3, 3].mean(axis=0)
        report.section(f"{name} at {voxel_size:g} m")
        measure(report, mapper, middle, targets, arguments.repeats)
        change = body_pose((3.0, -2.0, 0.4), 35.0, 2.0)
        mapper.reanchor(change)
        report.section(f"{name} at {voxel_size:g} m, reanchored")
        measure(report, mapper, change[:3, :3] @ middle + change[:3, 3], targets, arguments.repeats)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
