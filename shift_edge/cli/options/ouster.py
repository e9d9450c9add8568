"""The flags of `feed ouster`, and the scans that they ask for."""

import ipaddress
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ShiftError
from ...poses import Pose
from ..report.output import log

if TYPE_CHECKING:
    from ...feeds.ouster.clock import Sweep
    from ...feeds.ouster.recorded import Locate, OusterFile
    from ...feeds.ouster.scans import Scan


def add_ouster_flags(parser: ArgumentParser) -> None:
    """Adds the flags that only an Ouster has."""
    group = parser.add_argument_group("an Ouster")
    group.add_argument("--host", type=_host, metavar="NAME", help="its name or address, such as os-122201000998.local")
    group.add_argument("--metadata", type=Path, metavar="JSON", help="a pcap's metadata; default: the one beside it")
    group.add_argument(
        "--poses",
        metavar="FILE|slam|body",
        help="the poses of a recording: a file, the SDK's estimate, or the body's poses that the service gets; "
        "default: the recording's own, or else slam",
    )


def open_ouster(arguments: Namespace) -> "Iterator[Scan]":
    """Returns the scans of the sensor or of the file."""
    if bool(arguments.host) == bool(arguments.file):
        raise ShiftError("give either --host with the sensor's name or address, or --file with a pcap or an OSF")
    if arguments.host and (arguments.metadata or arguments.poses or arguments.serial):
        raise ShiftError("--metadata, --poses and --serial are for an Ouster's --file")
    from ...feeds.ouster import live, recorded  # here, so that --help needs no extra

    if arguments.host:
        return live.live_scans(arguments.host, log)
    file = recorded.OusterFile(arguments.file, arguments.metadata, arguments.serial)
    make_locate, which = _choose_poses(file, arguments.poses)
    log(f"playing {file}, at {which}")
    return file.play(make_locate, arguments.loop, log)


def _choose_poses(file: "OusterFile", choice: str | None) -> "tuple[Callable[[], Locate] | None, str]":
    if choice == "body":
        return None, "the body's poses that the service gets"
    if choice is None and file.has_poses():
        return file.own_poses, "the poses that it holds"
    if choice in (None, "slam"):
        return file.estimated_poses, "poses that the SDK's SLAM estimates, from the first scan's; --poses gives others"
    locate = _from_file(Path(str(choice)), file)
    return lambda: locate, f"the poses of {choice}"


def _from_file(path: Path, file: "OusterFile") -> "Locate":
    from ...recordings.poses.pose_files import read_poses  # slow to import, and no use to a live sensor
    from ...recordings.poses.trajectory import Trajectory

    found = read_poses(path)
    known = np.asarray(np.isfinite(found.poses).all(axis=(1, 2)))
    if not known.any():
        raise ShiftError(f"{path} has no pose that is finite", "bad_file")
    trajectory = None if found.stamps is None else Trajectory(found.stamps[known], found.poses[known])
    if trajectory is None:
        if len(known) != (scans := file.count_scans()):
            raise ShiftError(f"{path} has {len(known):,} poses and no stamps, for {scans:,} scans", "bad_file")
        if found.ids is not None and (np.diff(found.ids) != 1).any():
            raise ShiftError(f"{path} has no stamps, so its poses must be numbered in the scans' order", "bad_file")

    def locate(number: int, sweep: "Sweep", _: Any) -> tuple[Pose, Pose] | None:
        if trajectory is None:
            return (found.poses[number], found.poses[number]) if known[number] else None
        start, end = (trajectory.at((sweep.start_ns + later_ns) / 1e9) for later_ns in (0, sweep.duration_ns))
        return None if start is None or end is None else (start, end)

    return locate


def _host(text: str) -> str:
    """Returns the host as it is written in a URL."""
    with suppress(ValueError):
        return f"[{ipaddress.IPv6Address(text.removeprefix('[').removesuffix(']'))}]"
    found = re.fullmatch(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?(?::([0-9]{1,5}))?", text, re.ASCII)
    if not found or not 0 < int(found[1] or 80) < 2**16:
        raise ArgumentTypeError(f"expected a name or an address, such as os-122201000998.local, not {text!r}")
    return text
