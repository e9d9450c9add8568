"""The paper's ablation on an Ouster's scans: in their own rows and columns, and shuffled."""

import argparse
import itertools
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from shift_edge import Config, ShiftError
from shift_edge.cli.report.output import columns
from shift_edge.evaluation.accumulation import accumulate
from shift_edge.evaluation.references import Reference
from shift_edge.evaluation.studies import Case, conduct, count_trials, plan
from shift_edge.recordings import Frame

sys.path.append(str(Path(sys.prefix, "ouster-sdk")))  # where `make` puts it

REFERENCE_SPACING = 0.1


def read_scans(path, count):
    """Each scan is taken at the pose of its start, as the paper does not deskew."""
    from shift_edge.feeds.ouster.recorded import OusterFile

    file = OusterFile(path, None, None)
    scans = file.play(file.own_poses if file.has_poses() else file.estimated_poses, False, print)
    return [Frame(scan.points, scan.pose, scan.lidar) for scan in itertools.islice(scans, count)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    data = os.environ.get("SHIFT_EDGE_DATA")
    found = min(Path(data, "ouster").glob("*.osf"), default=None) if data else None
    parser.add_argument("file", nargs="?", type=Path, default=found, help="by default $SHIFT_EDGE_DATA/ouster/*.osf")
    parser.add_argument("--frames", type=int, default=100, help="the scan limit (%(default)s)")
    parser.add_argument("--repeats", type=int, default=7, help="report the fastest of this many runs (%(default)s)")
    options = parser.parse_args()
    if options.file is None or min(options.frames, options.repeats) < 1:
        parser.error("name a pcap or an OSF file, and ask for at least one scan and one run")
    try:
        scans = read_scans(options.file, options.frames)
    except ShiftError as error:
        parser.error(str(error))
    paper, flight = Config.load("paper-lidar"), Config.load("lidar")
    cases = plan(["ablation"], paper, flight, ())
    cases["ablation"].append(Case({"step": "the flight preset"}, flight, cases["ablation"][0].config))
    reference = Reference(accumulate(scans, (paper["map.min_range"], paper["map.max_range"]), REFERENCE_SPACING))
    shuffled = [replace(scan, data=np.random.default_rng(0).permutation(scan.data)) for scan in scans]
    table = [("scans", "step", "organize ms", "TSDF ms", "in all ms", "TSDF speed-up", "in all", "flat %", "edge %")]
    table[0] += ("returns", "rays", "TSDF RMSE cm")
    for name, frames in (("organized", scans), ("shuffled", shuffled)):
        for row in conduct(cases, frames, reference, range(count_trials(cases) * options.repeats))["ablation"]:
            figures = [row["ms"][part] for part in ("organize", "tsdf", "total")] + list(row["speedup"].values())
            counts = [100 * row["labels"]["flat"], 100 * row["labels"]["edge"]]
            counts += [row["per_frame"]["returns"], row["per_frame"]["rays"]]
            cells = [f"{figure:.2f}" for figure in figures] + [f"{count:.0f}" for count in counts]
            table.append((name, row["step"], *cells, f"{row['tsdf_rmse_cm']:.1f}"))
    print(f"{options.file.name}: {len(scans)} scans, per scan", *columns(table, "<<" + ">" * 10), sep="\n")


if __name__ == "__main__":
    main()
