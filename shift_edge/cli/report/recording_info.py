"""The output of `info` for a recording or a calibration file."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...config import Config
from ...errors import ShiftError
from ...recordings import Survey, survey_recording
from ...recordings.bags.topics import TopicError
from ...recordings.calibration import read_cameras
from ...recordings.formats.clouds import Cloud
from ...recordings.sensor_setup import describe_sensor
from ...recordings.source import Posed
from ..options.recording import options_from_flags, usual_preset
from .output import Result, columns, vector
from .recording_report import find_faults, sensor_facts, skip_warnings


def describe_recording(path: Path, arguments: Namespace) -> Result:
    """Describes a recording. If it cannot be mapped, the result also lists what is missing."""
    try:
        survey = survey_recording(path, options_from_flags(arguments))
    except TopicError as error:
        if arguments.topic is not None or arguments.pose_topic is not None:
            raise
        data = {"recording": path, "topics": error.topics, "frames": 0, "missing": [str(error)]}
        return Result(data, [*_topic_lines(error.topics), "Missing: " + error.message])
    source, remarks = survey.source, survey.remarks
    data = {"recording": path, "layout": source.layout, "frames": source.count, **remarks.facts}
    rows = [("layout", source.layout), ("frames", f"{source.count:,}")]
    rows += [(key.replace("_", " "), remarks.facts[key]) for key in ("topic", "info_topic") if key in remarks.facts]
    if source.stamps is not None:
        start, end = source.stamps.min(), source.stamps.max()
        data |= {"start_s": start, "duration_s": end - start}
        rate = f", {(source.count - 1) / (end - start):.3g} Hz" if end > start else ""
        rows.append(("time", f"{end - start:.1f} s from {start:.3f}{rate}"))
    data["first_frame"], text = _first_frame(survey)
    rows.append(("first frame", text))
    if survey.view:
        data |= sensor_facts(survey.view.sensor)
        rows.append(("sensor", describe_sensor(survey.view.sensor, in_full=True)))
    warnings = [*remarks.warnings]
    if not survey.lacks:
        recording = survey.recording()
        travel = _travel_m(recording.posed)
        data |= {"frames_posed": len(recording), "travel_m": travel}
        rows.append(("poses", f"{remarks.facts['poses']}: {len(recording):,} frames, over {travel:.2f} m"))
        warnings = [*find_faults(recording, Config.load(usual_preset(recording))), *skip_warnings(recording)]
    data |= {"frames_skipped": remarks.skipped, "notes": remarks.notes, "missing": list(map(str, survey.lacks))}
    summary = [*_topic_lines(remarks.facts.get("topics", {})), *columns(rows, "<<")]
    summary += [*(f"Note: {note}" for note in remarks.notes), *("Missing: " + lack.message for lack in survey.lacks)]
    return Result(data, summary, warnings)


def describe_calibration(path: Path) -> Result:
    """Describes each camera in a calibration file."""
    cameras = read_cameras(path)
    rows, data = [], {}
    for name, found in cameras.items():
        size = "{} x {} pixels, ".format(*found.size) if found.size else ""
        rows.append((name, f"{size}fx {found.fx:g}, fy {found.fy:g}, cx {found.cx:g}, cy {found.cy:g}"))
        rows.append(("", f"distortion {found.model} {vector(found.coefficients, 5)}"))
        if found.depth_scale is not None:
            rows.append(("", f"depth in units of {found.depth_scale:g} m, from {found.depth_scale_origin}"))
        data[name] = {key: value for key, value in asdict(found).items() if not key.endswith("origin")}
    unknown = [
        f"the distortion of {name} cannot be undone" for name, found in cameras.items() if not found.is_known_model
    ]
    return Result({"calibration": path, "cameras": data}, columns(rows, "<<"), unknown)


def _travel_m(posed: Posed) -> float:
    positions = []
    for number in posed.numbers:
        try:
            positions.append(posed.pose(number)[:3, 3])
        except ShiftError:
            if number != posed.numbers[-1] or not positions:  # a cut last frame is skipped
                raise
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum())


def _first_frame(survey: Survey) -> tuple[dict[str, Any], str]:
    first = survey.samples[0]
    if not isinstance(first, Cloud):
        height, width = first.shape
        return {"width": width, "height": height, "dtype": first.dtype.name}, f"{width} x {height} of {first.dtype}"
    returns = first.points[np.isfinite(first.points).all(axis=1)]
    facts: dict[str, Any] = {"points": len(first.points), "rows": first.rows, "finite": len(returns)}
    text = f"{len(first.points):,} points" + (f" in {first.rows} rows" if first.rows > 1 else "")
    text += ", with colour" if first.has_colors else ""
    if len(returns):
        facts |= {"low": returns.min(axis=0), "high": returns.max(axis=0)}
        text += f"; {len(returns):,} are finite, from {vector(facts['low'], 2)} to {vector(facts['high'], 2)}"
    return facts | {"color": first.has_colors}, text


def _topic_lines(topics: dict[str, dict[str, Any]]) -> list[str]:
    """A table of a bag's topics, without the hundred option topics of a RealSense recording."""
    rows = [(name, topic["type"], f"{topic['messages']:,}") for name, topic in topics.items() if "/option/" not in name]
    return [*columns([("topic", "type", "messages"), *rows], "<<>"), ""] if rows else []
