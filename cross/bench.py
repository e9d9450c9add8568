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
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO
from unittest import mock

from shift_edge import Camera, Config, Lidar, Mapper, ShiftError
from shift_edge.cli.options.settings import add_settings_flags, load_config
from shift_edge.cli.report.output import columns
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.mapper import _engine, _track
from shift_edge.mapper._native import ffi, lib
from shift_edge.recordings import Frame, Options, open_recording

BUILDS = ("neon", "scalar")
COUNTS = ("organize", "classify", "bundle", "merge", "fuse", "esdf", "flown", "total")  # as replay.c prints them
FRONT_END = ("organize", "classify", "bundle")
LIMITED_EVERY, MIN_SPEEDUP = 5, 2.0
# By recording: its preset and voxel size, the most million instructions a frame, and a simulated stand-in.
ROWS = {
    "kitchen": ("rgbd", 0.1, 11.5, room_flight(camera=Camera(640, 480, 480.0, 480.0, 319.5, 239.5))),
    "kitti_city": ("lidar", 0.25, 170.0, yard_flight(lidar=Lidar(64, 1024, 22.5, -22.5))),
}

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


def sources(recording: Path | None) -> Iterator[tuple[str, Iterable[Frame]]]:
    if recording:
        yield recording.resolve().name, open_recording(recording, Options())
        return
    data = os.environ.get("SHIFT_EDGE_DATA")
    for name, (*_, stand_in) in ROWS.items():
        if data and Path(data, name).is_dir():
            yield name, open_recording(Path(data, name), Options())
        else:
            yield f"a simulated stand-in for {name}", stand_in


def verdicts(name: str, runs: dict[tuple[int, str], Millions]) -> list[tuple[str, bool]]:
    neon, scalar = (runs.get((LIMITED_EVERY, build)) for build in BUILDS)
    preset, _, most, _ = ROWS[name]
    found = []
    if neon:
        found.append((f"{neon['total']:.1f} million per frame; at most {most:g}", neon["total"] <= most))
    if neon and scalar and preset == "rgbd":
        ratio = scalar["front end"] / neon["front end"]
        found.append((f"scalar front end / NEON's: {ratio:.2f}; at least {MIN_SPEEDUP:g}", ratio >= MIN_SPEEDUP))
    return found


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=Path, required=True, help="where make built the replays and the plugin")
    parser.add_argument("--recording", type=Path, help="by default a camera's and a LiDAR's: see docs/board.md")
    parser.add_argument("--frames", type=int, help="use only the first FRAMES frames")
    parser.add_argument("--only", choices=BUILDS, help="one build")
    parser.add_argument("--every", type=int, nargs="+", help="frames per ESDF update; by default 5, and the preset's")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the figures")
    add_settings_flags(parser)
    arguments = parser.parse_args()
    if arguments.frames is not None and arguments.frames < 1:
        parser.error("FRAMES must be at least 1")
    return arguments


def measure(name: str, frames: list[Frame], arguments: argparse.Namespace) -> tuple[dict[str, Any], bool]:
    """Prints one recording's table. Returns its figures, and whether they are within its limits."""
    config = load_config(arguments, "rgbd" if isinstance(frames[0].sensor, Camera) else "lidar")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = {}
        for every in dict.fromkeys(arguments.every or (LIMITED_EVERY, config["esdf.every"])):
            calls = Path(scratch, str(every))
            blocks = record(frames, config.replace({"esdf.every": every}), calls)
            for build in [arguments.only] if arguments.only else BUILDS:
                jobs[every, build] = pool.submit(count, arguments.programs, build, calls, len(frames), blocks)
        runs = {key: job.result() for key, job in jobs.items()}

    print(f"\n{name}: {len(frames)} frames, {config.preset} preset, {config['map.voxel_size']:g} m voxels")
    rows = [("million instructions per frame", *(build for _, build in runs))]
    rows.append(("ESDF every", *(str(every) for every, _ in runs)))
    rows += [(stage, *(f"{run[stage]:.2f}" for run in runs.values())) for stage in (*COUNTS, "front end")]
    print(*columns(rows, "<" + ">" * len(runs)), sep="\n")
    has_limits = name in ROWS and ROWS[name][:2] == (config.preset, config["map.voxel_size"]) and not arguments.frames
    found = verdicts(name, runs) if has_limits else []
    for text, met in found:
        print(f"{'met' if met else 'MISSED':6} ESDF every {LIMITED_EVERY}: {text}")
    if not has_limits:
        print(f"The limits are for all of {' and '.join(ROWS)} in their presets, so this run is not held to them.")
    figures = [{"every": every, "build": build, "millions": run} for (every, build), run in runs.items()]
    return {"recording": name, "frames": len(frames), "runs": figures}, all(met for _, met in found)


def main() -> int:
    arguments = parse_arguments()
    print(f"The front end is {' + '.join(FRONT_END)}. The scalar build uses -fno-tree-vectorize.")
    results = [
        measure(name, list(itertools.islice(frames, arguments.frames)), arguments)
        for name, frames in sources(arguments.recording)
    ]
    if arguments.json:
        first, *others = (figures for figures, _ in results)
        arguments.json.write_text(json.dumps(first | {"others": others}))
    return 0 if all(met for _, met in results) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ShiftError as error:
        sys.exit(f"bench-arm: {error}")
