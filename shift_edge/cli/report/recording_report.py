"""Describes an open recording, for the commands that read one."""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ...config import Config, Kind
from ...recordings import Recording
from ...recordings.diagnosis import diagnose
from ...recordings.rig import Rig
from ...recordings.sensor_setup import describe_sensor
from ...sensors import Camera, Lidar
from .output import log

_WHY_SKIPPED = {
    "no_pose": "no pose",
    "missing": "listed, but not on disk",
    "cut": "the last frame is cut short",
}


def kind_of(sensor: Camera | Lidar) -> Kind:
    """A sensor's kind, as the settings name it: "camera" or "lidar"."""
    return "camera" if isinstance(sensor, Camera) else "lidar"


def find_faults(recording: Recording, config: Config) -> list[str]:
    """Returns warnings about what would make the map empty or misaligned with these settings."""
    ranges = config.sensor(None, kind_of(recording.sensor)).values
    return diagnose(recording, ranges["min_range"], ranges["max_range"])


def warn_early(warnings: list[str]) -> None:
    """Shows warnings on a terminal now, so that the user can stop a long run. The summary repeats them."""
    if sys.stderr is not None and sys.stderr.isatty():
        for warning in warnings:
            log("Warning: " + warning)


def announce(recording: Recording) -> None:
    """Logs a recording's layout, sensor, chosen topics, source of poses and notes."""
    what = (
        f"{recording.path}: {recording.layout} layout, {len(recording)} frames from {describe_sensor(recording.sensor)}"
    )
    chosen = "; ".join(f"{key.replace('_', ' ')}: {value}" for key, value in _chosen(recording).items())
    for line in (what, f"  {chosen}") if "topic" in recording.remarks.facts else (f"{what}; {chosen}",):
        log(line)
    for note in recording.remarks.notes:
        log(f"Note: {note}")


def recording_facts(recording: Recording) -> dict[str, Any]:
    """The keys of a command's JSON that describe its recording."""
    return {
        "recording": recording.path,
        "layout": recording.layout,
        **sensor_facts(recording.sensor),
        **_chosen(recording),
        **{key: value for key, value in recording.remarks.facts.items() if key == "frames_colored"},
        "frames_skipped": recording.remarks.skipped,
        "notes": recording.remarks.notes,
    }


def rig_facts(rig: Rig) -> dict[str, Any]:
    """`recording_facts` of the first sensor. With several, `sensors` has each one's, and the counts are of all."""
    each = [recording_facts(recording) for recording in rig.recordings]
    if len(each) == 1:
        return each[0]
    skipped = sum((recording.remarks.skipped for recording in rig.recordings), Counter[str]())
    notes = for_each(rig, lambda recording: recording.remarks.notes)
    return {**each[0], "sensors": each, "frames_skipped": skipped, "notes": notes}


def for_each(rig: Rig, lines_of: Callable[[Recording], list[str]]) -> list[str]:
    """The lines about each of a rig's sensors. If it has several, each line begins with the topic."""
    return [
        f"{recording.remarks.facts['topic']}: " + line if rig.names else line
        for recording in rig.recordings
        for line in lines_of(recording)
    ]


def sensor_facts(sensor: Camera | Lidar) -> dict[str, Any]:
    """The key of a command's JSON that describes its sensor."""
    return {kind_of(sensor): asdict(sensor)}


def skip_warnings(recording: Recording) -> list[str]:
    """All warnings from reading a recording, including the counts of skipped frames."""
    remarks = recording.remarks
    warnings = [
        f"{count} frame{' was' if count == 1 else 's were'} skipped: {_WHY_SKIPPED[reason]}"
        for reason, count in remarks.skipped.items()
    ]
    if (colored := remarks.facts.get("frames_colored", len(recording))) < len(recording) - remarks.skipped["cut"]:
        warnings.append(f"map.color is on, but only {colored} of {len(recording)} frames have a colour image")
    return [*remarks.warnings, *warnings]


def _chosen(recording: Recording) -> dict[str, str]:
    facts = recording.remarks.facts
    return {key: facts[key] for key in ("topic", "info_topic", "color_topic", "poses") if key in facts}
