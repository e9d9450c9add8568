"""The RECORDING argument and its flags, and what to say of a recording that was read."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..config import Config
from ..recordings import Options, Recording, open_recording
from ..sensors import Camera, Lidar
from .output import log
from .settings_flags import load_config

_WHY_SKIPPED = {
    "no_pose": "no pose",
    "missing": "listed, but not on disk",
    "cut": "the last frame is cut short",
}


def add_recording_flags(parser: ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "recording",
        nargs="?" if optional else None,
        type=Path,
        metavar="RECORDING",
        help="a folder in the TUM, 3DMatch or KITTI layout, or of PCD scans",
    )
    group = parser.add_argument_group("what the recording lacks")
    group.add_argument("--intrinsics", metavar="FX,FY,CX,CY|FILE", help="in pixels, or a file with the camera matrix")
    group.add_argument(
        "--depth-scale", type=_depth_scale, metavar="METRES", help="metres a unit: 0.001 for millimetres"
    )
    group.add_argument("--poses", type=Path, metavar="FILE", help="sensor-to-world poses")
    group.add_argument(
        "--lidar", metavar="ROWS,COLUMNS,UP_DEG,DOWN_DEG", type=_four_numbers, help="found from the scans unless given"
    )


def open_with_config(arguments: Namespace) -> tuple[Recording, Config]:
    """The recording, and the settings to map it with: the preset for its sensor, unless --config gives another."""
    recording = open_from_flags(arguments)
    holds_scans = isinstance(recording.sensor, Lidar)
    config = load_config(arguments, "lidar" if holds_scans else "rgbd")
    if holds_scans and arguments.config is None:
        recording.remarks.notes.append("the recording holds scans, so the lidar preset is used; --config picks another")
    announce(recording)
    return recording, config


def open_from_flags(arguments: Namespace) -> Recording:
    lidar = None if arguments.lidar is None else Lidar(*arguments.lidar)
    options = Options(
        intrinsics=arguments.intrinsics, depth_scale=arguments.depth_scale, poses=arguments.poses, lidar=lidar
    )
    return open_recording(arguments.recording, options)


def announce(recording: Recording) -> None:
    log(
        f"{recording.path}: {recording.layout} layout, {len(recording)} frames from {describe_sensor(recording.sensor)}"
    )
    for note in recording.remarks.notes:
        log(f"Note: {note}")


def recording_facts(recording: Recording) -> dict[str, Any]:
    return {
        "recording": recording.path,
        "layout": recording.layout,
        **sensor_facts(recording.sensor),
        "frames_skipped": recording.remarks.skipped,
        "notes": recording.remarks.notes,
    }


def sensor_facts(sensor: Camera | Lidar) -> dict[str, Any]:
    return {"camera" if isinstance(sensor, Camera) else "lidar": asdict(sensor)}


def skip_warnings(recording: Recording) -> list[str]:
    return [
        f"{count} frame{' was' if count == 1 else 's were'} skipped: {_WHY_SKIPPED[reason]}"
        for reason, count in recording.remarks.skipped.items()
    ]


def describe_sensor(sensor: Camera | Lidar) -> str:
    if isinstance(sensor, Camera):
        return f"a {sensor.width} x {sensor.height} camera, {sensor.depth_scale:g} m a unit"
    return f"a LiDAR of {sensor.rows} x {sensor.columns}, {sensor.fov_up_deg:+g} to {sensor.fov_down_deg:+g} degrees"


def _depth_scale(text: str) -> float:
    try:
        scale = float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None
    if scale > 1:  # other programs take the inverse
        raise ArgumentTypeError(f"it is metres a unit: for {scale:g} units a metre, give {1 / scale:g}")
    return scale


def _four_numbers(text: str) -> tuple[float, float, float, float]:
    try:
        rows, columns, up, down = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"expected four numbers, as in 64,1024,22.5,-22.5, not {text!r}") from None
    return rows, columns, up, down
