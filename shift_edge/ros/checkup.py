"""Gives a live sensor the diagnosis that `map` gives a recording, from a few of its first frames."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ShiftError
from ..poses import Floats, rotation_vector
from ..recordings import Options, Recording
from ..recordings.diagnosis import diagnose
from ..recordings.formats.clouds import Cloud
from ..recordings.sensor_setup import View
from ..recordings.source import Capture, Posed, Remarks, Source

_CHECKED_AT = (1, 4, 8, 16)  # so many samples
_MIN_STEP_M, _MIN_TURN = 0.1, np.radians(5)
_STILL_INTERVAL_S = 1.0


class Checkup:
    """Samples frames as the sensor moves, and checks them in a thread. Then it lets go of them.

    `report` gets the warnings of each check. `ranges` gives the sensor's range limits, or raises ShiftError.
    """

    def __init__(
        self, view: View, options: Options, ranges: Callable[[], list[float]], report: Callable[[list[str]], None]
    ) -> None:
        self._view, self._options, self._ranges, self._report = view, options, ranges, report
        self._samples: list[tuple[Capture, Floats]] = []
        self._checked, self._last_arrival = 0, -np.inf
        self._thread: threading.Thread | None = None
        self._has_fault = False

    def offer(
        self, capture: Callable[[], Capture], pose: Floats, offset: Floats, pose_axes: str, arrival: float
    ) -> None:
        """Takes a frame that has been fused, with the body's pose and the sensor's offset from it. Few are needed."""
        if self._checked >= _CHECKED_AT[-1] or (self._thread and self._thread.is_alive()):
            return
        if not self._samples or _is_apart(self._samples[-1][1], pose):
            self._samples.append((capture(), pose))
            if len(self._samples) not in _CHECKED_AT:
                return
        elif self._has_fault and len(self._samples) == 1 and arrival > self._last_arrival + _STILL_INTERVAL_S:
            self._samples = [(capture(), pose)]  # a camera's first frames may be blank
        else:
            return
        samples, self._checked, self._last_arrival = list(self._samples), len(self._samples), arrival
        if self._checked >= _CHECKED_AT[-1]:
            self._samples = []
        self._thread = threading.Thread(target=self._check, args=(samples, offset, pose_axes), daemon=True)
        self._thread.start()

    def _check(self, samples: list[tuple[Capture, Floats]], offset: Floats, pose_axes: str) -> None:
        captures, poses = zip(*samples, strict=True)
        source, posed = as_source(captures, None), Posed(range(len(poses)), poses.__getitem__)
        if isinstance(captures[0], Cloud):
            source = replace(source, find_calibration=None)
        recording = Recording(Path(), source, self._view, posed, offset, pose_axes, self._options, Remarks())
        try:
            warnings = diagnose(recording, *self._ranges())
        except ShiftError:  # the service has gone, which is reported elsewhere
            return
        self._has_fault = bool(warnings)
        self._report(warnings)


def as_source(captures: Sequence[Capture], calibration: Any) -> Source:
    """Frames in memory, in the form that the code for recordings takes."""
    return Source(
        layout="ros2",
        count=len(captures),
        stamps=None,
        name=str,
        read=lambda numbers: (captures[number] for number in numbers),
        find_poses=lambda: Posed((), lambda _: np.eye(4)),
        find_calibration=lambda: calibration,
    )


def _is_apart(first: Floats, second: Floats) -> bool:
    step = np.linalg.norm(first[:3, 3] - second[:3, 3])
    return bool(step > _MIN_STEP_M or np.linalg.norm(rotation_vector(first, second)) > _MIN_TURN)
