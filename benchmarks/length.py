"""Maps recordings of two lengths, and compares the time and the peak memory that they take."""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

from support.report import Report

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight

TESTS = Path(__file__).parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "recordings")]

KINDS = ("tum", "bag-lz4", "db3", "mcap-storage")
# Prints the CPU seconds of the command, without Python's start and the imports, and the peak RSS in kB.
MEASURED = """
import re, sys, time
from shift_edge.cli import main
assert main(["map", sys.argv[1], "-o", sys.argv[3]]) == 0
start = time.process_time()
assert main(["map", sys.argv[2], "-o", sys.argv[3]]) == 0
print(time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


class Laps:
    """A flight that is flown again and again."""

    def __init__(self, lap, frames):
        self.sensor, self._lap, self._frames = lap[0].sensor, lap, frames

    def __iter__(self):
        return (replace(frame, stamp=n / 30) for n, frame in enumerate(islice(cycle(self._lap), self._frames)))


def write(folder, kind, flight):
    from bag_writer import write_flight
    from conftest import write_tum

    folder.mkdir()
    if kind != "tum":
        return write_flight(folder, flight, kind).path
    write_tum(folder, flight)
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=300, help="the length of the short recording")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--json", type=Path)
    arguments, report = parser.parse_args(), Report()
    lap = list(room_flight(min(60, arguments.frames), Camera(320, 240, 240.0, 240.0, 159.5, 119.5)))
    for kind in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            counts = (2, arguments.frames, 10 * arguments.frames)
            warm_up, *paths = (write(Path(scratch, f"{n}"), kind, Laps(lap, count)) for n, count in enumerate(counts))
            commands = ([sys.executable, "-c", MEASURED, warm_up, path, Path(scratch, "a.shiftmap")] for path in paths)
            outputs = [subprocess.run(words, capture_output=True, text=True, check=True).stdout for words in commands]
        (short_s, short_kb), (long_s, long_kb) = (map(float, output.split()[-2:]) for output in outputs)
        report.section(f"{kind}: {counts[1]} frames, and {counts[2]}")
        report.add("CPU time of the short one", short_s, "s")
        report.add("time, long over short", long_s / short_s, at_most=11)
        report.add("peak RSS of the short one", short_kb / 1024, "MiB")
        report.add("peak RSS, long over short", long_kb / short_kb, at_most=1.05)
        report.add("memory for each further frame", (long_kb - short_kb) / (counts[2] - counts[1]), "kB")
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
