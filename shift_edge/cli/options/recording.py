"""The RECORDING argument and its flags."""

import math
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...config import Config
from ...errors import ShiftError, ShiftWarning
from ...recordings import Options, Recording, open_recording
from ...recordings.poses.pose_files import QUATERNION_ORDERS
from ...recordings.poses.rigid import AXES
from ...sensors import Lidar
from ..report.recording_report import announce
from .settings import load_config

# With several topics, these come once for each, in the same order. The shared ones may also come once for all.
_OWN_FLAGS = ("topic", "info_topic", "color_topic", "sensor_offset")
_SHARED_FLAGS = ("intrinsics", "depth_scale", "lidar")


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
        action="append",
        metavar="FX,FY,CX,CY|FILE",
        help="the camera's intrinsics in pixels, or a ROS or Kalibr YAML file, or a file with a camera matrix",
    )
    group.add_argument(
        "--depth-scale",
        action="append",
        type=_depth_scale,
        metavar="METRES",
        help="metres per unit: 0.001 for millimetres",
    )
    group.add_argument("--poses", action="append", type=Path, metavar="FILE", help="sensor-to-world poses")
    group.add_argument(
        "--lidar",
        action="append",
        metavar="ROWS,COLUMNS,UP_DEG,DOWN_DEG",
        type=_four_numbers,
        help="the LiDAR's geometry; default: estimated from the scans",
    )
    group.add_argument("--depth-is-range", action="store_true", help="the depth is along each ray, and not z")
    group.add_argument("--no-deskew", action="store_true", help="ignore the times of a scan's points")
    group = parser.add_argument_group("how to read its poses")
    group.add_argument(
        "--sensor-offset",
        action="append",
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
    group.add_argument(
        "--topic", action="append", help="the topic of depth images or clouds; map and replay take several"
    )
    group.add_argument(
        "--pose-topic",
        action="append",
        metavar="TOPIC",
        help="the topic of tf, Odometry, PoseStamped or TransformStamped",
    )
    group.add_argument(
        "--info-topic", action="append", metavar="TOPIC", help="the topic of the depth images' CameraInfo"
    )
    group.add_argument(
        "--color-topic",
        action="append",
        metavar="TOPIC",
        help="the topic of colour images that are registered to the depth",
    )
    group.add_argument("--world-frame", metavar="FRAME", help="the map's frame in tf; default: the root")
    group.add_argument("--body-frame", metavar="FRAME", help="the frame in tf that the poses describe")


def open_with_config(arguments: Namespace) -> tuple[Recording, Config]:
    """Opens the recording and loads the settings: --config, or else the default preset for its sensor."""
    (recording,), config = prepare([open_recording(arguments.recording, options_from_flags(arguments))], arguments)
    return recording, config


def prepare(recordings: list[Recording], arguments: Namespace) -> tuple[list[Recording], Config]:
    """Loads the settings for open recordings, adds colour to them if it is on, and announces them."""
    scans = [recording for recording in recordings if isinstance(recording.sensor, Lidar)]
    config = load_config(arguments, usual_preset((scans or recordings)[0]))
    if scans and arguments.config is None:
        scans[0].remarks.notes.append("the recording holds scans, so the lidar preset is used; --config picks another")
    if config["map.color"]:
        recordings = with_color(recordings)
    for recording in recordings:
        announce(recording)
    return recordings, config


def with_color(recordings: list[Recording]) -> list[Recording]:
    """Adds colour to the cameras' recordings. If there is no camera, each warns that it has none."""
    has_camera = not all(isinstance(each.sensor, Lidar) for each in recordings)
    return [each if has_camera and isinstance(each.sensor, Lidar) else each.with_color() for each in recordings]


def usual_preset(recording: Recording) -> str:
    """The default preset for a recording's sensor."""
    return "lidar" if isinstance(recording.sensor, Lidar) else "rgbd"


def refuse_reading_flags(arguments: Namespace, why: str) -> None:
    """Raises a ShiftError if any flag for reading a recording is given. `why` ends the message."""
    for field in fields(Options):
        if getattr(arguments, field.name) != field.default:
            raise ShiftError(f"--{field.name.replace('_', '-')} describes a recording, and {why}")


def options_from_flags(arguments: Namespace) -> Options:
    """Collects the flags for reading a recording into Options, for a command that takes one sensor."""
    options, *others = options_by_topic(arguments)
    if others:
        raise ShiftError("this command takes one --topic; map and replay take several")
    return options


def options_by_topic(arguments: Namespace) -> list[Options]:
    """Collects the flags for reading a recording into Options for each --topic, or into one if there is none."""
    topics = [topic.lstrip("/") for topic in arguments.topic or [""]]
    count = len(set(topics))
    if 1 < count < len(topics):
        raise ShiftError("a --topic is given twice")
    columns = {field.name: _for_each(field.name, getattr(arguments, field.name), count) for field in fields(Options)}
    columns["lidar"] = [None if numbers is None else Lidar(*numbers) for numbers in columns["lidar"]]
    return [Options(**{name: values[index] for name, values in columns.items()}) for index in range(count)]


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    if not isinstance(given, list):
        return [given] * count
    flag, is_per_topic = "--" + name.replace("_", "-"), count > 1 and name in (*_OWN_FLAGS, *_SHARED_FLAGS)
    if is_per_topic and len(given) == count:
        return given
    if is_per_topic and (name in _OWN_FLAGS or len(given) > 1):
        raise ShiftError(f"there are {count} topics, so give {flag} {count} times, in their order")
    if any(value != given[-1] for value in given):
        warnings.warn(f"{flag} is given {len(given)} times, and only the last counts", ShiftWarning, stacklevel=1)
    return given[-1:] * count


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
