"""Seeded flights in closed loop, from take-off to landing. docs/design/missions.md has the method."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each flight has one core; it must be set before NumPy loads

import numpy as np
from support.missions.flight import PLACES, SENSORS, fly, kind_of
from support.missions.judge import judge
from support.report import Report

from shift_edge import ShiftError
from shift_edge.config import parse_override

ARRIVALS_PERCENT = 95


def run(seed, overrides, picture):
    began, log = time.process_time(), fly(seed, overrides)
    verdict = judge(log)
    cpu_seconds = time.process_time() - began
    if picture:
        from support.missions.picture import draw

        draw(log, f"{name_of(seed)}: {verdict.cause or 'arrived'}", picture)
    return verdict, cpu_seconds


def name_of(seed):
    return f"Seed {seed}, {', '.join(kind_of(seed))}"


def add_figures(report, verdicts, with_targets):
    def touches(kind):
        return sum(kind in verdict.touched for verdict in verdicts)

    arrivals = [verdict for verdict in verdicts if verdict.arrived]
    report.add("flights", len(verdicts))
    report.add("arrived", 100 * len(arrivals) / len(verdicts), "%", at_least=ARRIVALS_PERCENT if with_targets else None)
    report.add("touched a standing thing that had given returns", touches("seen"), at_most=0 if with_targets else None)
    report.add("touched one that had given none", touches("never seen"))
    report.add("touched a walker", touches("walker"))
    if np.isfinite(least := min(verdict.clearance for verdict in verdicts)):
        report.add("least gap to a standing thing", least, "m")
    report.add("top speed, median", np.median([verdict.top_speed for verdict in verdicts]), "m/s")
    if arrivals:
        report.add("time to arrive, median", np.median([verdict.seconds for verdict in arrivals]), "s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=500, help="how many seeds to fly, from --first")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, help="fly only this one")
    parser.add_argument("--picture", type=Path, metavar="PNG", help="draw the flight of --seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes; the results do not depend on it")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting of the map")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    if min(arguments.flights, arguments.jobs) < 1 or min(arguments.first, arguments.seed or 0) < 0:
        parser.error("--flights and --jobs must be at least 1, and a seed at least 0")
    if arguments.picture and arguments.seed is None:
        parser.error("--picture needs --seed")
    seeds = range(arguments.first, arguments.first + arguments.flights) if arguments.seed is None else [arguments.seed]

    report, verdicts, cpu_seconds = Report(), {}, 0
    report.section("Failures")
    try:
        flight = partial(run, overrides=dict(map(parse_override, arguments.set)), picture=arguments.picture)
        with ProcessPoolExecutor(min(arguments.jobs, len(seeds))) as pool:
            for seed, (verdict, seconds) in zip(seeds, pool.map(flight, seeds), strict=True):
                verdicts[seed], cpu_seconds = verdict, cpu_seconds + seconds
                if verdict.cause:
                    print(f"  {name_of(seed)}: {verdict.cause}", flush=True)
    except ShiftError as error:
        parser.error(str(error))

    for kind in product(SENSORS, PLACES):
        if group := [verdict for seed, verdict in verdicts.items() if kind_of(seed) == kind]:
            report.section(", ".join(kind))
            add_figures(report, group, with_targets=False)
    report.section("All flights")
    add_figures(report, list(verdicts.values()), with_targets=True)
    report.add("CPU time for a flight, mean", cpu_seconds / len(verdicts), "s")
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
