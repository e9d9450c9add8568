"""Finds a stream's sensor from its frames, and converts them to what the service takes, as is done for a bag."""

import re
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import ShiftError
from ..recordings.datasets.color_files import check_registered
from ..recordings.formats.clouds import Cloud, Colors
from ..recordings.ray_ranges import as_z
from ..recordings.ros.messages import as_color, frame_of, is_aligned_topic
from ..recordings.sensor_setup import OUT_OF_VIEW, Converted, View, choose_view, describe_sensor
from ..recordings.source import Capture, Remarks
from ..sensors import Camera
from .checkup import Checkup, as_source
from .inputs import Input
from .notices import Notices
from .placement import NotYet

_COLOR_WAIT_S = 0.05
_CLOUDS_KEPT = 3


class Decoding:
    """The conversion of one sensor's frames. `checkup` diagnoses them, with the limits that `ranges` gives."""

    def __init__(self, source: Input, frame: str, notices: Notices, ranges: Callable[[], list[float]]) -> None:
        self._input, self._frame, self._notices, self._ranges = source, frame, notices, ranges
        self._view: View | None = None
        self._made_for: object = None
        self._clouds: list[Capture] = []
        self._remarks = Remarks()
        self._faults: set[str] = set()
        self.checkup: Checkup | None = None

    def view_for(self, stored: Capture) -> View:
        """Finds the sensor from the first frame, and again when the frames no longer fit it."""
        source, calibration, is_outgrown = self._input, None, False
        if isinstance(stored, Cloud):
            made_for: object = stored.rows
            is_outgrown = OUT_OF_VIEW in self._remarks.warnings and source.options.intrinsics is None
        else:
            try:
                calibration = source.calibration(self._frame)
            except ShiftError as error:
                raise NotYet(error.message, error.code) from None
            made_for = stored.shape, stored.dtype, calibration
        if self._view is None or made_for != self._made_for or is_outgrown:
            samples, remarks = [stored, *(self._clouds if is_outgrown else ())], Remarks(facts={"topic": source.topic})
            self._view = choose_view(samples, as_source([], calibration), source.options, remarks)
            self._made_for, self._remarks = made_for, remarks
            self._clouds = [replace(each, records=None) for each in samples[:_CLOUDS_KEPT] if isinstance(each, Cloud)]
            self.checkup = Checkup(self._view, source.options, self._ranges, self._report)
            for line in f"its frames are from {describe_sensor(self._view.sensor)}", *remarks.notes:
                self._notices.note(source.worded(line))
        self._notices.set(self, source.worded("; ".join(self._remarks.warnings)) if self._remarks.warnings else None)
        return self._view

    def convert(self, stored: Capture, stamp: float, arrival: float, colored: bool) -> Converted:
        """A frame's data and colours. `stamp` is its header's. Raises NotYet while its colour image may still come."""
        view, is_image = self._view, not isinstance(stored, Cloud)
        assert view is not None
        data, color = view.convert(
            stored, self._color(stored, stamp, arrival) if colored and is_image else None, colored
        )
        if self._input.options.depth_is_range and is_image and isinstance(view.sensor, Camera):
            data = as_z(data, view.sensor)
        return data, color

    def _color(self, depth: Any, stamp: float, arrival: float) -> Colors | None:
        source, topic = self._input, self._input.color_topic
        if (message := source.color_at(stamp)) is None:
            if source.expects_color(stamp) and time.monotonic() < arrival + _COLOR_WAIT_S:
                raise NotYet("its colour image has not come")
            return None
        try:
            if frame_of(message) != self._frame and not is_aligned_topic(source.topic):
                raise ShiftError(f"{topic} is in the frame {frame_of(message)}, so it is not registered to the depth")
            image = as_color(message, topic)
            check_registered(image.shape, depth.shape, topic)
        except ShiftError as error:
            self._notices.warn((self, "color"), source.worded(f"the map gets no colour: {error}"))
            return None
        self._notices.clear((self, "color"))
        return image

    def _report(self, warnings: list[str]) -> None:
        """A fault is found again with more frames, and other figures. Its first words tell it from the others."""
        found = {re.sub(r"[\d.]", "", text)[:10]: self._input.worded(text) for text in warnings}
        for kind in {*found, *self._faults}:
            self._notices.set((self, kind), found.get(kind))
        self._faults = set(found)
