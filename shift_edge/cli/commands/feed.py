"""shift-edge feed"""

import re
import signal
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..._util.limits import MAX_IMAGE_SIDE
from ...errors import ShiftError
from ..options.service import add_service_flags, connect
from ..report.output import Result, log

if TYPE_CHECKING:
    from ...feeds.realsense import DepthFrame

_WARNING_INTERVAL_S = 60.0
_MAX_HZ = 1000


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge feed`."""
    parser.add_argument("kind", choices=["realsense"], help="the kind of camera")
    parser.add_argument(
        "--sensor",
        default="front",
        metavar="NAME",
        help="the sensor whose extrinsics and settings apply; default: front",
    )
    group = parser.add_argument_group("a camera")
    group.add_argument("--serial", metavar="NUMBER", help="the camera's serial number, if there are several")
    group.add_argument(
        "--size", type=_size, metavar="WxH", help="the image size; default: 848x480, if the camera offers it"
    )
    group.add_argument("--rate", type=_rate, metavar="HZ", help="the frame rate; default: 30, if the camera offers it")
    group = parser.add_argument_group("a recording, in place of a camera")
    group.add_argument("--file", type=Path, metavar="BAG", help="a recording of the RealSense SDK")
    group.add_argument("--loop", action="store_true", help="play it until stopped")
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Sends a camera's depth images to the service, until it is stopped or the file ends."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    frames, sent, discarded, next_warning = _open(arguments), 0, 0, 0.0
    with connect(arguments) as client, suppress(KeyboardInterrupt):
        for frame in frames:
            client.send_depth(frame.depth, None, frame.camera, arguments.sensor, frame.stamp_ns)
            sent += 1
            if client.discarded > discarded and time.monotonic() > next_warning:
                log(f"no service takes the frames at {client.address}: still trying")
                next_warning = time.monotonic() + _WARNING_INTERVAL_S
            discarded = client.discarded
    data = {"address": client.address, "frames": sent, "frames_discarded": client.discarded}
    summary = f"Sent {sent - client.discarded:,} of {sent:,} frames to {client.address}."
    all_discarded = arguments.file and sent and client.discarded == sent
    return Result(data, [summary], failure=f"no service took a frame at {client.address}" if all_discarded else None)


def _open(arguments: Namespace) -> "Iterator[DepthFrame]":
    if arguments.file and (arguments.serial or arguments.size or arguments.rate):
        raise ShiftError("--serial, --size and --rate are for a camera, and --file plays a recording as it is")
    if arguments.loop and not arguments.file:
        raise ShiftError("--loop needs --file")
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
