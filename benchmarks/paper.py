"""Runs the paper's studies on two simulated scenes, and on each recording in SHIFT_EDGE_DATA. See docs/paper.md."""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.claims import claim_tables
from support.rows import OPTIONS, ROOM, YARD, Scenes

from shift_edge.cli.options.reference import above_zero
from shift_edge.cli.report.study_tables import study_lines
from shift_edge.evaluation.reference_files import SUFFIXES

SIMULATED = {ROOM: ["--config", "rgbd"], YARD: ["--config", "lidar"]}


def source_flags(name, source):
    if name in SIMULATED:
        return SIMULATED[name]
    flags = [source.path.resolve()]
    if name in OPTIONS:
        flags += ["--intrinsics", OPTIONS[name].intrinsics]
    references = [path for suffix in SUFFIXES if (path := source.path / f"reference{suffix}").is_file()]
    return [*flags, "--reference", references[0]] if references else flags


def run_studies(name, source, options):
    """The JSON of `shift-edge bench`, or None if that failed. It has said why."""
    folder = options.output / name
    flags = ["--study", "all", "--frames", options.frames, "--repeats", options.repeats, "--plots", folder, "--json"]
    command = [sys.executable, "-m", "shift_edge", "bench", *source_flags(name, source), *flags]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    if done.returncode:
        return None
    result = json.loads(done.stdout)
    (folder / "studies.json").write_text(done.stdout)
    lines = [line for study, rows in result["studies"].items() for line in study_lines(study, rows)]
    (folder / "tables.txt").write_text("\n".join(lines[1:]) + "\n")
    return result


def main():
    whole = above_zero(int)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", help=f"{ROOM}, {YARD}, or recordings by their names")
    parser.add_argument("--frames", type=whole, default=100, help="the frame limit per recording (%(default)s)")
    parser.add_argument("--repeats", type=whole, default=3, help="report the fastest of this many runs (%(default)s)")
    parser.add_argument(
        "--jobs", type=whole, default=1, help="recordings to run in parallel; over 1 disturbs the timing"
    )
    parser.add_argument("--output", type=Path, default=Path("build/paper"), help="a folder (%(default)s)")
    options, data = parser.parse_args(), os.environ.get("SHIFT_EDGE_DATA")
    if data and not Path(data).is_dir():
        parser.error(f"SHIFT_EDGE_DATA is not a folder: {data}")
    scenes = Scenes(Path(data) if data else None, options.frames, width=640)
    for name, why in scenes.left_out.items():
        print(f"Left out {name}: {why}", file=sys.stderr)
    names = list(dict.fromkeys(options.only or scenes.sources))
    if unknown := [name for name in names if name not in scenes.sources]:
        parser.error(f"there is no {unknown[0]}: choose from {', '.join(scenes.sources)}")

    with ThreadPoolExecutor(options.jobs) as pool:
        outcomes = list(pool.map(lambda name: run_studies(name, scenes.sources[name], options), names))
    results = {name: outcome for name, outcome in zip(names, outcomes, strict=True) if outcome}
    if results:
        tables = claim_tables(results)
        (options.output / "claims.md").write_text(tables, "utf-8")
        print(f"{tables}\nEach one's tables, JSON and plots are in {options.output}.")
    if failed := [name for name in names if name not in results]:
        sys.exit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
