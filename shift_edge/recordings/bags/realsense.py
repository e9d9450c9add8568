"""The times of capture in the RealSense SDK's .db3 files."""

import re

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from .container import Bag

_UNIX_CLOCKS = ("Global Time", "System Time")
_MAX_EXPOSURE_US = 1e6


def capture_times(bag: Bag, topic: str, count: int) -> Floats | None:
    """The Unix time of the middle of each exposure, if the SDK wrote that beside headers that count from 0."""
    metadata = re.sub(r"/image/data(/compressedDepth)?$", "/image/metadata", topic)
    if metadata not in bag.of_type("std_msgs/msg/String") or bag.topics[metadata].messages != count:
        return None
    try:
        times = np.array([_capture_time(bag.decode(message).data) for message in bag.messages([metadata])])
    except (KeyError, ValueError, ShiftError):
        return None
    return times if len(times) == count and np.isfinite(times).all() else None


def _capture_time(text: str) -> float:
    fields = dict(field.partition("=")[::2] for field in text.split(";"))
    if fields["timestamp_domain"] not in _UNIX_CLOCKS:
        raise ValueError("the camera's own clock")
    late_us = 0.0
    if "Frame Timestamp" in fields and "Sensor Timestamp" in fields:
        late_us = (float(fields["Frame Timestamp"]) - float(fields["Sensor Timestamp"])) % 2**32
    return float(fields["timestamp"]) / 1e3 - (late_us / 1e6 if late_us < _MAX_EXPOSURE_US else 0)
