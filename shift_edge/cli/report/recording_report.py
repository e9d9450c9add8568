"""What the commands say of a recording that they have opened."""

import sys
from dataclasses import asdict
from typing import Any

from ...config import Config, Kind
from ...recordings import Recording
from ...recordings.diagnosis import diagnose
from ...sensors import Camera, Lidar
from .output import log

_WHY_SKIPPED = {
    "no_pose": "no pose",
    "missing": "listed, but not on disk",
    "cut": "the last frame is cut short",
}


def kind_of(sensor: Camera | Lidar) -> Kind:
    return "camera" if isinstance(sensor, Camera) else "lidar"


def find_faults(recording: Recording, config: Config) -> list[str]:
    """Warnings of what would leave the map empty or twisted."""
    ranges = config.sensor(None, kind_of(recording.sensor)).values
    return diagnose(recording, ranges["min_range"], ranges["max_range"])


def warn_early(warnings: list[str]) -> None:
    """Someone who is watching can stop a long run. The summary has the warnings too."""
    if sys.stderr is not None and sys.stderr.isatty():
        for warning in warnings:
            log(f"Warning: {warning}")


def announce(recording: Recording) -> None:
    log(
        f"{recording.path}: {recording.layout} layout, {len(recording)} frames from {describe_sensor(recording.sensor)}"
    )
    if chosen := [f"{key.replace('_', ' ')}: {value}" for key, value in _chosen_in_bag(recording).items()]:
        log(f"  {'; '.join(chosen)}")
    for note in recording.remarks.notes:
        log(f"Note: {note}")


def recording_facts(recording: Recording) -> dict[str, Any]:
    return {
        "recording": recording.path,
        "layout": recording.layout,
        **sensor_facts(recording.sensor),
        **_chosen_in_bag(recording),
        **{key: value for key, value in recording.remarks.facts.items() if key == "frames_colored"},
        "frames_skipped": recording.remarks.skipped,
        "notes": recording.remarks.notes,
    }


def sensor_facts(sensor: Camera | Lidar) -> dict[str, Any]:
    return {kind_of(sensor): asdict(sensor)}


def skip_warnings(recording: Recording) -> list[str]:
    """All that reading the recording gave cause to warn of."""
    remarks = recording.remarks
    warnings = [
        f"{count} frame{' was' if count == 1 else 's were'} skipped: {_WHY_SKIPPED[reason]}"
        for reason, count in remarks.skipped.items()
    ]
    if (colored := remarks.facts.get("frames_colored", len(recording))) < len(recording) - remarks.skipped["cut"]:
        warnings.append(f"map.color is on, but only {colored} of {len(recording)} frames have a colour image")
    return [*remarks.warnings, *warnings]


def _chosen_in_bag(recording: Recording) -> dict[str, str]:
    facts = recording.remarks.facts
    keys = ("topic", "info_topic", "color_topic", "poses") if "topic" in facts else ()
    return {key: facts[key] for key in keys if key in facts}


def describe_sensor(sensor: Camera | Lidar, in_full: bool = False) -> str:
    if isinstance(sensor, Camera):
        lens = f", fx {sensor.fx:g}, fy {sensor.fy:g}, cx {sensor.cx:g}, cy {sensor.cy:g}" if in_full else ""
        return f"a {sensor.width} x {sensor.height} camera, {sensor.depth_scale:g} m a unit{lens}"
    return f"a LiDAR of {sensor.rows} x {sensor.columns}, {sensor.fov_up_deg:+g} to {sensor.fov_down_deg:+g} degrees"
