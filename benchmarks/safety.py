"""The flight presets beside the paper's, on the scenes of tests/safety. Each figure is the worst over the seeds."""

import argparse
import sys
from pathlib import Path

import numpy as np
from support.report import Report

sys.path.append(str(Path(__file__).parents[1] / "tests" / "safety"))
from rig import QVGA, SPINNER, VGA, Rig

MAX_FRAMES = 900  # frames


def holes(rig, distance, tolerance):
    wall, half = [rig.wall(distance)], 0.33 * distance
    rig.hover(wall, 5)
    points = rig.scatter((distance - 4 * rig.voxel, -half, -half), (distance - 0.2 * rig.voxel, half, half))
    return 100 * (1 - rig.share_right(wall, points, tolerance))


def frames_to_follow(rig, before, after):
    rig.hover(before, MAX_FRAMES)
    points, pose = rig.scatter((2.2, -0.3, -0.1), (2.95, 0.3, 0.4), 500), rig.pose()
    renderings = [rig.render(after, pose) for _ in range(7)]
    for frame in range(MAX_FRAMES):
        rig.fuse(renderings[frame % 7], pose)
        if rig.share_right(after, points, rig.voxel) == 1:
            return frame + 1
    return np.inf


def person(rig, arrives):
    empty = [rig.wall(4.4), rig.floor(-1.0)]
    scenes = empty, empty + rig.person(3.0)
    return frames_to_follow(rig, *(scenes if arrives else scenes[::-1]))


def overestimate_near_rod(rig, direction):
    middle, half = np.array([2.0, 0, 0]), 0.5 * np.array(direction)
    shapes = [rig.wall(4.0), rig.rod(middle - half, middle + half, 0.01)]
    points, errors = rig.scatter((1.6, -0.2, -0.2), (2.3, 0.2, 0.2)), []
    for frame in range(1, 21):
        rig.hover(shapes, 1, rig.pose(np.sin(frame / np.array([5, 3, 4])) * (0.2, 0.4, 0.2)))
        if frame >= 4:
            errors.append(rig.errors(shapes, points))
    return 100 * np.nanmax(errors)


# The name, the unit, the flight presets' bound, the sensor, the voxel size, and the measurement.
CASES = [
    ("wall at 4 m, unknown or 3 cm off", "%", 0.5, VGA, 0.05, lambda rig: holes(rig, 4, 0.03)),
    ("LiDAR, wall at 14 m, unknown or 12.5 cm off", "%", 0.5, SPINNER, 0.25, lambda rig: holes(rig, 14, 0.125)),
    ("frames until a person shows", "", 3, QVGA, 0.1, lambda rig: person(rig, arrives=True)),
    ("frames until a person has gone", "", 15, QVGA, 0.1, lambda rig: person(rig, arrives=False)),
    ("clearance overestimate at a 2 cm pole", "cm", 10, VGA, 0.1, lambda rig: overestimate_near_rod(rig, (0, 0, 1))),
    ("clearance overestimate at a 2 cm cable", "cm", 10, VGA, 0.1, lambda rig: overestimate_near_rod(rig, (0, 1, 0))),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="each runs with and without sensor noise")
    parser.add_argument("--only", choices=("flight", "paper"))
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()

    report = Report()
    for kind in [arguments.only] if arguments.only else ("flight", "paper"):
        report.section(f"The {kind} presets")
        for name, unit, bound, sensor, voxel, measure in CASES:
            preset = ("paper-" if kind == "paper" else "") + ("lidar" if sensor is SPINNER else "rgbd")
            settings = {"esdf.every": 2} if kind == "paper" else {}
            runs = [(noisy, 1000 + seed) for seed in range(arguments.seeds) for noisy in (False, True)]
            worst = max(measure(Rig(sensor, voxel, *run, preset, settings)) for run in runs)
            report.add(name, worst, unit, at_most=bound if kind == "flight" else None)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
