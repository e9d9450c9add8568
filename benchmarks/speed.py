"""The mapper on one thread: beside its peers, and against its targets for speed and memory."""

import argparse
import os
from pathlib import Path

# Before numpy loads: its idle threads spin, and would count as CPU time.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

from support.costs import hover, large, memory
from support.peers import LOADERS, UnavailableError
from support.queries import queries
from support.race import race
from support.report import Report
from support.rows import Scenes
from support.steps import steps

from shift_edge import ShiftError

PARTS = {part.__name__: part for part in (race, queries, hover, steps, large, memory)}


def make_parser():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    add(
        "--rows",
        nargs="+",
        metavar="SCENE[:VOXEL]",
        help="the scenes to compare on, such as simulated-yard or kitchen:0.05",
    )
    add("--peers", nargs="*", choices=LOADERS, default=list(LOADERS), help="the mappers to compare with; may be empty")
    add("--repeats", type=int, default=3, help="report the median of this many runs (3)")
    add("--frames", type=int, default=200, help="the frame limit per scene (200)")
    add("--width", type=int, default=640, help="the simulated camera's width (640); the simulated LiDAR scales with it")
    add("--json", type=Path, metavar="FILE", help="also write the figures here")
    return parser


def chosen_rows(parser, rows, words):
    for word in words or ():
        if not any(word in (row.scene, str(row)) for row in rows):
            parser.error(f"there is no row {word}: choose from {', '.join(map(str, rows))}")
    return [row for row in rows if not words or row.scene in words or str(row) in words]


def main():
    parser = make_parser()
    options, data = parser.parse_args(), os.environ.get("SHIFT_EDGE_DATA")
    for name, minimum in (("repeats", 1), ("frames", 1), ("width", 80)):
        if getattr(options, name) < minimum:
            parser.error(f"--{name} must be at least {minimum}")
    if data and not Path(data).is_dir():
        parser.error(f"SHIFT_EDGE_DATA is not a folder: {data}")
    if options.json and (options.json.is_dir() or not os.access(options.json.parent, os.W_OK)):
        parser.error(f"cannot write {options.json}")
    try:
        scenes = Scenes(Path(data) if data else None, options.frames, options.width)
        options.rows = chosen_rows(parser, scenes.rows(), options.rows)
        for name in options.peers if "race" in options.only else ():
            try:
                LOADERS[name]()
            except UnavailableError as error:
                parser.error(f"cannot load {name}: {error}. `make bench` installs it, and --peers can leave it out")
        report = Report()
        for name, reason in scenes.left_out.items():
            print(f"Left out {name}: {reason}")
        for part in options.only:
            PARTS[part](report, scenes, options)
    except ShiftError as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    report.finish(options.json)


if __name__ == "__main__":
    main()
