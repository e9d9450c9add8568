"""Reads a sensor's metadata, and checks what the geometry of its scans depends on."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from ouster.sdk import core

from ..._util.files import read_text
from ..._util.limits import MAX_IMAGE_SIDE
from ...errors import ShiftError
from ..watching import one_line

# What the SDK's C++ exceptions become.
SDK_ERRORS = (RuntimeError, ValueError, IndexError, OverflowError)

_MAX_PIXELS = 2**20
_MAX_BEAM_OFFSET_MM = 500


def silence_sdk() -> None:
    """The SDK logs to standard output, where results go."""
    core.init_logger("off")


def read_metadata(path: Path) -> Any:
    """Returns the SensorInfo of a JSON file, or raises ShiftError."""
    text = read_text(path)
    try:
        return parse_metadata(text)
    except (*SDK_ERRORS, TypeError) as error:
        raise ShiftError(f"{path} is not an Ouster's metadata: {one_line(error)}", "bad_file") from None


def parse_metadata(text: str) -> Any:
    """Returns a SensorInfo, or raises one of SDK_ERRORS."""
    try:
        document = json.loads(text)
    except ValueError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise ValueError("it is not a JSON object")
    # The SDK makes up the angles of a default sensor, if there are none.
    beams = document.get("beam_intrinsics", document)
    for key in ("beam_altitude_angles", "beam_azimuth_angles"):
        if not (isinstance(beams, dict) and beams.get(key)):
            raise ValueError(f"it has no {key}")
    info, issues = core.parse_and_validate_metadata(text)
    if info is None or issues.critical:
        raise ValueError("; ".join(f"{issue.get_path()}: {issue.get_msg()}" for issue in issues.critical[:3]))
    # It also replaces a transform that it cannot read with the default one.
    lidar = document.get("lidar_intrinsics", document)
    given = lidar.get("lidar_to_sensor_transform") if isinstance(lidar, dict) else None
    if given is not None and not (isinstance(given, list) and len(given) == 16):
        raise ValueError("its lidar_to_sensor_transform is not 16 numbers")
    check_geometry(info)
    return info


def check_geometry(info: Any) -> None:
    """Raises ValueError unless the SensorInfo describes a spinning LiDAR."""
    rows, columns, form = info.h, info.w, info.format
    if not (rows > 1 and 1 < columns <= MAX_IMAGE_SIDE and rows * columns <= _MAX_PIXELS):
        raise ValueError(f"it has {rows} beams and {columns} columns")
    if not (form.columns_per_packet and columns % form.columns_per_packet == 0 and form.fps):
        raise ValueError(f"it has {form.columns_per_packet} of {columns} columns in a packet, at {form.fps} Hz")
    if not all(0 <= column < columns for column in form.column_window):
        raise ValueError(f"its column_window is not within its {columns} columns")
    for key in ("beam_altitude_angles", "beam_azimuth_angles", "pixel_shift_by_row"):
        if len(getattr(form if key == "pixel_shift_by_row" else info, key)) != rows:
            raise ValueError(f"its {key} does not have one number for each of its {rows} beams")
    if not (np.ptp(info.beam_altitude_angles) > 0 and np.abs(info.beam_altitude_angles).max() < 95):
        raise ValueError("its beam_altitude_angles are not those of a LiDAR")
    if not np.abs(info.beam_azimuth_angles).max() <= 360:
        raise ValueError("its beam_azimuth_angles are not degrees")
    for key in ("lidar_to_sensor_transform", "beam_to_lidar_transform"):
        turn, offset_mm = getattr(info, key)[:3, :3], getattr(info, key)[:3, 3]
        is_rotation = np.allclose(turn.T @ turn, np.eye(3), atol=0.01) and np.linalg.det(turn) > 0
        if not (is_rotation and np.abs(offset_mm).max() < _MAX_BEAM_OFFSET_MM):
            raise ValueError(f"its {key} is not a rigid motion within the sensor")


def describe(info: Any) -> str:
    """Names the sensor and its mode."""
    seen = info.format.valid_columns_per_frame() / info.w
    window = f", over {360 * seen:.0f} degrees" if seen < 1 else ""
    return f"{info.prod_line} {info.sn}: {info.h}x{info.w} at {info.format.fps} Hz{window}"
