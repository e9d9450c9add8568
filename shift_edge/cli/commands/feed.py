"""shift-edge feed"""

import re
import signal
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..._util.limits import MAX_IMAGE_SIDE
from ...client import Client
from ...config import PRESETS
from ...errors import ShiftError
from ...feeds.watching import Troubles
from ..options.ouster import add_ouster_flags, open_ouster
from ..options.service import add_service_flags, connect
from ..report.output import Result, log

if TYPE_CHECKING:
    from ...feeds.ouster.scans import Scan
    from ...feeds.realsense import DepthFrame

Frame = TypeVar("Frame")

_MAX_HZ = 1000
_TIMEOUT_S = 10.0  # a large scan on a slow board
_OWN_FLAGS = {"realsense": ("size", "rate"), "ouster": ("host", "metadata", "poses")}
_PASSING_REFUSALS = ("no_pose", "pose_gap", "other_clock", "old_epoch", "busy")


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge feed`."""
    parser.add_argument("kind", choices=list(_OWN_FLAGS), help="the kind of sensor")
    parser.add_argument(
        "--sensor",
        metavar="NAME",
        help="the sensor whose extrinsics and settings apply; default: front, or lidar for an Ouster",
    )
    parser.add_argument(
        "--serial", metavar="NUMBER", help="the serial number, among several cameras or an OSF's several LiDARs"
    )
    group = parser.add_argument_group("a RealSense")
    group.add_argument(
        "--size", type=_size, metavar="WxH", help="the image size; default: 848x480, if the camera offers it"
    )
    group.add_argument("--rate", type=_rate, metavar="HZ", help="the frame rate; default: 30, if the camera offers it")
    add_ouster_flags(parser)
    group = parser.add_argument_group("a recording, in place of a sensor")
    group.add_argument("--file", type=Path, help="a recording of the RealSense SDK, or an Ouster's pcap or OSF")
    group.add_argument("--loop", action="store_true", help="play it until stopped")
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Sends a sensor's frames to the service, until it is stopped or the file ends."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for kind, flags in _OWN_FLAGS.items():
        for flag in flags:
            if kind != arguments.kind and getattr(arguments, flag) is not None:
                raise ShiftError(f"--{flag} is for `feed {kind}`")
    if arguments.loop and not arguments.file:
        raise ShiftError("--loop needs --file")
    if arguments.sensor is None:
        arguments.sensor = "front" if arguments.kind == "realsense" else "lidar"
    if arguments.kind == "realsense":
        return _stream(_open_camera(arguments), _send_depth, arguments)
    scans = open_ouster(arguments)
    return _play(scans, arguments) if arguments.file else _stream(scans, _send_scan, arguments)


def _stream(frames: Iterable[Frame], send: Callable[[Client, Frame, str], None], arguments: Namespace) -> Result:
    """Never waits for the service."""
    sent, discarded, troubles = 0, 0, Troubles(log)
    with connect(arguments) as client, suppress(KeyboardInterrupt):
        for frame in frames:
            send(client, frame, arguments.sensor)
            sent += 1
            if client.discarded > discarded:
                troubles.report("absent", f"no service takes the frames at {client.address}: still trying")
            discarded = client.discarded
    return _result(client.address, sent, client.discarded, arguments)


def _play(scans: "Iterable[Scan]", arguments: Namespace) -> Result:
    """Waits until each scan is fused, so that none is lost and a refusal is heard."""
    sent, fused, troubles = 0, 0, Troubles(log)
    with connect(arguments, _TIMEOUT_S) as client, suppress(KeyboardInterrupt):
        for scan in scans:
            sent += 1
            try:
                client.integrate_scan(**_scan_arguments(scan), sensor=arguments.sensor)
                fused += 1
                if fused == 1 and PRESETS.get(client.status().get("preset", ""), ("",))[0] == "camera":
                    log("the service has a camera's preset, so scans may fill its budget: start it with --config lidar")
            except ShiftError as error:
                if error.code not in _PASSING_REFUSALS and not (arguments.loop and error.code == "timeout"):
                    raise
                troubles.report(error.code, f"a scan was not fused: {error}")
    return _result(client.address, sent, sent - fused, arguments)


def _result(address: str, sent: int, discarded: int, arguments: Namespace) -> Result:
    data = {"address": address, "frames": sent, "frames_discarded": discarded}
    summary = f"Sent {sent - discarded:,} of {sent:,} frames to {address}."
    all_discarded = arguments.file and sent and discarded == sent
    return Result(data, [summary], failure=f"no service took a frame at {address}" if all_discarded else None)


def _send_depth(client: Client, frame: "DepthFrame", sensor: str) -> None:
    client.send_depth(frame.depth, None, frame.camera, sensor, frame.stamp_ns)


def _send_scan(client: Client, scan: "Scan", sensor: str) -> None:
    client.send_scan(**_scan_arguments(scan), sensor=sensor)


def _scan_arguments(scan: "Scan") -> dict[str, Any]:
    return scan._asdict() | ({} if scan.pose is None else {"sweep_ns": None})


def _open_camera(arguments: Namespace) -> "Iterator[DepthFrame]":
    if arguments.file and (arguments.serial or arguments.size or arguments.rate):
        raise ShiftError("--serial, --size and --rate are for a camera, and --file plays a recording as it is")
    from ...feeds import realsense  # here, so that --help needs no extra

    if arguments.file:
        return realsense.recorded_frames(arguments.file, arguments.loop, log)
    return realsense.live_frames(realsense.Wanted(arguments.serial, arguments.size, arguments.rate), log)


def _size(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,5})[xX,]([0-9]{1,5})", text)
    if not (found and all(0 < int(side) <= MAX_IMAGE_SIDE for side in found.groups())):
        raise ArgumentTypeError(f"expected a width and a height, such as 640x480, not {text!r}")
    return int(found[1]), int(found[2])


def _rate(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,4}", text) and 0 < int(text) <= _MAX_HZ):
        raise ArgumentTypeError(f"expected a whole number from 1 to {_MAX_HZ}, not {text!r}")
    return int(text)
