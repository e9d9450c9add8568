"""The RECORDING argument and its flags."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from ...config import Config
from ...errors import ShiftError
from ...recordings import Options, Recording, open_recording
from ...recordings.poses.pose_files import QUATERNION_ORDERS
from ...recordings.poses.rigid import AXES
from ...sensors import Lidar
from ..report.recording_report import announce
from .settings import load_config


def add_recording_flags(parser: ArgumentParser, optional: bool = False) -> None:
    """Adds the RECORDING argument, and the flags that say how to read it."""
    parser.add_argument(
        "recording",
        nargs="?" if optional else None,
        type=Path,
        metavar="RECORDING",
        help="a ROS bag, a folder in the TUM, 3DMatch or KITTI layout, or a folder of scans or depth images",
    )
    add_reading_flags(parser)


def add_reading_flags(parser: ArgumentParser) -> None:
    """Adds a flag for each field of recordings.Options."""
    group = parser.add_argument_group("what the recording lacks")
    group.add_argument(
        "--intrinsics",
        metavar="FX,FY,CX,CY|FILE",
        help="the camera's intrinsics in pixels, or a ROS or Kalibr YAML file, or a file with a camera matrix",
    )
    group.add_argument(
        "--depth-scale", type=_depth_scale, metavar="METRES", help="metres per unit: 0.001 for millimetres"
    )
    group.add_argument("--poses", type=Path, metavar="FILE", help="sensor-to-world poses")
    group.add_argument(
        "--lidar",
        metavar="ROWS,COLUMNS,UP_DEG,DOWN_DEG",
        type=_four_numbers,
        help="the LiDAR's geometry; default: estimated from the scans",
    )
    group = parser.add_argument_group("how to read its poses")
    group.add_argument(
        "--sensor-offset",
        metavar="X,Y,Z,QX,QY,QZ,QW|FILE",
        help="the extrinsics: the sensor's pose in the frame that the poses describe",
    )
    group.add_argument("--pose-axes", choices=AXES, help="the poses' axes, if they are not the sensor's own")
    group.add_argument(
        "--quaternion-order", choices=QUATERNION_ORDERS, help="the order of a pose file's quaternion columns"
    )
    group.add_argument("--invert-poses", action="store_true", help="the poses are world-to-sensor")
    group.add_argument(
        "--time-offset", type=_number, default=0.0, metavar="SECONDS", help="a time to add to the frames' stamps"
    )
    group = parser.add_argument_group("in a bag, where there is a choice")
    group.add_argument("--topic", help="the topic of depth images or clouds")
    group.add_argument("--pose-topic", metavar="TOPIC", help="the topic of Odometry, PoseStamped or TransformStamped")
    group.add_argument("--info-topic", metavar="TOPIC", help="the topic of the depth images' CameraInfo")
    group.add_argument(
        "--color-topic", metavar="TOPIC", help="the topic of colour images that are registered to the depth"
    )
    group.add_argument("--world-frame", metavar="FRAME", help="the map's frame in tf; default: the root")
    group.add_argument("--body-frame", metavar="FRAME", help="the frame in tf that the poses describe")


def open_with_config(arguments: Namespace) -> tuple[Recording, Config]:
    """Opens the recording and loads the settings: --config, or else the default preset for its sensor."""
    recording = open_from_flags(arguments)
    config = load_config(arguments, usual_preset(recording))
    if isinstance(recording.sensor, Lidar) and arguments.config is None:
        recording.remarks.notes.append("the recording holds scans, so the lidar preset is used; --config picks another")
    if config["map.color"]:
        recording = recording.with_color()
    announce(recording)
    return recording, config


def usual_preset(recording: Recording) -> str:
    """The default preset for a recording's sensor."""
    return "lidar" if isinstance(recording.sensor, Lidar) else "rgbd"


def refuse_reading_flags(arguments: Namespace, why: str) -> None:
    """Raises a ShiftError if any flag for reading a recording is given. `why` ends the message."""
    for field in fields(Options):
        if getattr(arguments, field.name) != field.default:
            raise ShiftError(f"--{field.name.replace('_', '-')} describes a recording, and {why}")


def open_from_flags(arguments: Namespace) -> Recording:
    """Opens the RECORDING argument with the options that the flags give."""
    return open_recording(arguments.recording, options_from_flags(arguments))


def options_from_flags(arguments: Namespace) -> Options:
    """Collects the flags for reading a recording into Options."""
    given = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    given["lidar"] = None if arguments.lidar is None else Lidar(*arguments.lidar)
    return Options(**given)


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise ArgumentTypeError(f"{text!r} is not a number")


def _depth_scale(text: str) -> float:
    scale = _number(text)
    if scale > 1:  # other programs take the inverse
        raise ArgumentTypeError(f"it is metres per unit: for {scale:g} units per metre, give {1 / scale:g}")
    return scale


def _four_numbers(text: str) -> tuple[float, float, float, float]:
    try:
        rows, columns, up, down = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"expected four numbers, as in 64,1024,22.5,-22.5, not {text!r}") from None
    return rows, columns, up, down
