"""Counts the core's aarch64 instructions per frame, by stage. `make bench-arm` builds what this needs and runs it.

The host's Mapper maps the frames while its calls to the core are recorded. replay.c repeats them under QEMU.
"""

import argparse
import itertools
import json
import os
import struct
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO
from unittest import mock

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.cli.options.settings import add_settings_flags, load_config
from shift_edge.cli.report.output import columns
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.mapper import _engine, _track
from shift_edge.mapper._native import ffi, lib
from shift_edge.recordings import Frame, Options, open_recording

BUILDS = ("neon", "scalar")
COUNTS = ("organize", "classify", "bundle", "merge", "fuse", "esdf", "flown", "total")  # as replay.c prints them
FRONT_END = ("organize", "classify", "bundle")
TARGET_EVERY, TARGET_MILLIONS, TARGET_SPEEDUP = 5, 50.0, 2.0

Millions = dict[str, float]


class Recorder:
    """Wraps the core, and records the calls that change a map."""

    CALLS = (  # in the order of replay.c
        "shift_init",
        "shift_begin_colored_depth",
        "shift_begin_scan",
        "shift_begin_esdf",
        "shift_doubt_pose",
        "shift_assume_start",
        "shift_mark_track",
        "shift_erase_missed",
    )

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        def recorded(*arguments: Any) -> Any:
            kept = arguments[1:-1] if name == "shift_init" else arguments[1:]
            self._file.write(struct.pack("<QQ", self.CALLS.index(name), len(kept)))
            for data in map(_as_bytes, kept):
                self._file.write(struct.pack("<Q", len(data)) + data)
            return getattr(lib, name)(*arguments)

        return recorded if name in self.CALLS else getattr(lib, name)


def _as_bytes(argument: Any) -> bytes:
    """Structs pass as they are: x86_64 and aarch64 lay them out alike."""
    if isinstance(argument, ffi.CData):
        return b"" if argument == ffi.NULL else bytes(ffi.buffer(argument))
    numbers = argument if isinstance(argument, tuple) else (argument,)
    return struct.pack(f"<{len(numbers)}d", *numbers)


def record(frames: list[Frame], config: Config, path: Path) -> int:
    """Returns the blocks that the host's map used."""
    with (
        path.open("wb") as file,
        mock.patch.object(_engine, "lib", Recorder(file)),
        mock.patch.object(_track, "lib", Recorder(file)),
    ):
        mapper = Mapper(config)
        fuse_frames(mapper, frames)
    return int(mapper.stats()["blocks_used"])


def count(programs: Path, build: str, calls: Path, frames: int, host_blocks: int) -> Millions:
    counter = calls.with_suffix(f".{build}")
    counter.write_bytes(bytes(8))
    qemu = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "-cpu", "cortex-a72", "-plugin", f"{programs}/count.so"]
    with calls.open("rb") as file:
        environment = os.environ | {"INSTRUCTION_COUNTER": str(counter)}
        result = json.loads(subprocess.check_output([*qemu, f"{programs}/{build}/replay"], stdin=file, env=environment))
    if result["simd"] != build or abs(result["blocks_used"] - host_blocks) > host_blocks / 100:
        sys.exit(f"The {build} build made another map than the host's {host_blocks} blocks: {result}")
    millions = {name: total / frames / 1e6 for name, total in zip(COUNTS, result["counts"], strict=True)}
    return millions | {"front end": sum(millions[stage] for stage in FRONT_END)}


def load_frames(recording: Path | None, limit: int | None) -> tuple[str, list[Frame]]:
    if recording is None and (data := os.environ.get("SHIFT_EDGE_DATA")) and Path(data, "kitchen").is_dir():
        recording = Path(data, "kitchen")
    if recording is None:
        flight = room_flight(camera=Camera(640, 480, 480.0, 480.0, 319.5, 239.5))
        return "a simulated flight at 640 x 480", list(itertools.islice(flight, limit))
    return recording.resolve().name, list(itertools.islice(open_recording(recording, Options()), limit))


def verdicts(runs: dict[tuple[int, str], Millions]) -> list[tuple[str, bool]]:
    neon, scalar = (runs.get((TARGET_EVERY, build)) for build in BUILDS)
    found = []
    if neon:
        total = neon["total"]
        found.append((f"{total:.1f} million per frame; at most {TARGET_MILLIONS:g}", total <= TARGET_MILLIONS))
    if neon and scalar:
        ratio = scalar["front end"] / neon["front end"]
        found.append((f"scalar front end / NEON's: {ratio:.2f}; at least {TARGET_SPEEDUP:g}", ratio >= TARGET_SPEEDUP))
    return found


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=Path, required=True, help="where make built the replays and the plugin")
    parser.add_argument("--recording", type=Path, help="the kitchen in SHIFT_EDGE_DATA, or else a simulated flight")
    parser.add_argument("--frames", type=int, help="use only the first FRAMES frames")
    parser.add_argument("--only", choices=BUILDS, help="one build")
    parser.add_argument("--every", type=int, nargs="+", help="frames per ESDF update; by default 5, and the preset's")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the figures")
    add_settings_flags(parser)
    arguments = parser.parse_args()
    if arguments.frames is not None and arguments.frames < 1:
        parser.error("FRAMES must be at least 1")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    name, frames = load_frames(arguments.recording, arguments.frames)
    preset = "rgbd" if isinstance(frames[0].sensor, Camera) else "lidar"
    config, overrides = load_config(arguments, preset), arguments.set
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = {}
        for every in dict.fromkeys(arguments.every or (TARGET_EVERY, config["esdf.every"])):
            calls, arguments.set = Path(scratch, str(every)), [*overrides, f"esdf.every={every}"]
            blocks = record(frames, load_config(arguments, preset), calls)
            for build in [arguments.only] if arguments.only else BUILDS:
                jobs[every, build] = pool.submit(count, arguments.programs, build, calls, len(frames), blocks)
        runs = {key: job.result() for key, job in jobs.items()}

    print(f"{name}: {len(frames)} frames, {config.preset} preset, {config['map.voxel_size']:g} m voxels")
    rows = [("million instructions per frame", *(build for _, build in runs))]
    rows.append(("ESDF every", *(str(every) for every, _ in runs)))
    rows += [(stage, *(f"{run[stage]:.2f}" for run in runs.values())) for stage in (*COUNTS, "front end")]
    print(*columns(rows, "<" + ">" * len(runs)), sep="\n")
    print(f"The front end is {' + '.join(FRONT_END)}. The scalar build uses -fno-tree-vectorize.")
    if arguments.json:
        figures = [{"every": every, "build": build, "millions": run} for (every, build), run in runs.items()]
        arguments.json.write_text(json.dumps({"recording": name, "frames": len(frames), "runs": figures}))

    if (name, config.preset, config["map.voxel_size"]) != ("kitchen", "rgbd", 0.1) or arguments.frames:
        print("The targets are for the whole kitchen at 10 cm, so this run is not held to them.")
        return 0
    for text, met in verdicts(runs):
        print(f"{'met' if met else 'MISSED':6} ESDF every {TARGET_EVERY}: {text}")
    return 0 if all(met for _, met in verdicts(runs)) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ShiftError as error:
        sys.exit(f"bench-arm: {error}")
