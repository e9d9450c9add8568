"""A recording: the frames of a source, with their sensor and their poses."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..errors import ShiftError
from ..poses import Floats
from ..sensors import Camera, Lidar
from .formats.clouds import Cloud, Colors
from .frame import Frame
from .poses.extrinsics import read_offset
from .poses.rigid import AXES, turn_between
from .sensor_setup import View, choose_view
from .source import Capture, ColorStream, Options, Posed, Remarks, Source

Found = TypeVar("Found")

_FRAMES_SAMPLED = 4
_BAG_OPTIONS = ("topic", "info_topic", "color_topic", "pose_topic", "world_frame", "body_frame")
_MISSING_INPUT_CODES = ("missing_poses", "missing_intrinsics", "missing_lidar")


@dataclass(frozen=True, eq=False)
class Recording:
    """An open recording. Iterating over it reads its frames one at a time.

    Its `remarks` are complete only after the last frame has been read.
    """

    path: Path
    source: Source
    view: View
    posed: Posed
    offset: Floats  # the extrinsics: from the sensor, in the poses' axes, to the frame that the poses describe
    pose_axes: str
    options: Options
    remarks: Remarks
    colored: bool = False
    colors: ColorStream | None = None

    @property
    def layout(self) -> str:
        """The name of the recording's layout, such as "tum" or "ros2"."""
        return self.source.layout

    @property
    def sensor(self) -> Camera | Lidar:
        """The camera or LiDAR that took the frames."""
        return self.view.sensor

    @property
    def sensor_axes(self) -> str:
        """The axis convention of the frames: "optical" for a camera, and "body" for a LiDAR."""
        return "optical" if isinstance(self.sensor, Camera) else "body"

    def __len__(self) -> int:
        """The number of frames with a pose. It includes a truncated last frame, which iteration skips."""
        return len(self.posed.numbers)

    def __iter__(self) -> Iterator[Frame]:
        return self.every(1)

    def every(self, stride: int) -> Iterator[Frame]:
        """Yields every `stride`th frame, starting with the first."""
        count = colorless = 0
        try:
            for frame in self.frames(range(0, len(self), stride)):
                count, colorless = count + 1, colorless + (frame.color is None)
                yield frame
        except ShiftError as error:
            # A recorder that was stopped leaves its last frame unfinished. Other damage is an error.
            if error.code != "bad_file" or not 0 < count * stride == len(self) - 1:
                raise
            self.remarks.skipped["cut"] = 1
        if self.colored:
            self.remarks.facts["frames_colored"] = count - colorless

    def frames(self, indices: Sequence[int]) -> Iterator[Frame]:
        """Yields the frames at these indices, which must increase."""
        numbers = [self.posed.numbers[index] for index in indices]
        images: Iterator[Colors | None] = self.colors(numbers) if self.colors else repeat(None)
        extrinsics = self.offset @ turn_between(self.sensor_axes, self.pose_axes)
        for number, capture, image in zip(numbers, self.source.read(numbers), images, strict=False):
            name = self.source.name(number)
            with np.errstate(all="ignore"):
                pose = self.posed.pose(number) @ extrinsics
                try:
                    data, color = self.view.convert(capture, image, self.colored)
                except ShiftError as error:
                    raise ShiftError(f"{name}: {error}", error.code) from error
            stamp = None if self.source.stamps is None else float(self.source.stamps[number])
            yield Frame(data, pose, self.sensor, stamp, name, color)

    def with_color(self) -> "Recording":
        """Returns this recording with colour in its frames. If it has no colour, a warning is added instead."""
        try:
            if isinstance(self.sensor, Lidar):
                raise ShiftError("only a camera's frames can be coloured, and it holds a LiDAR's scans")
            if self.source.find_colors is None:
                first = next(self.source.read([0]))
                if not (isinstance(first, Cloud) and first.has_colors):
                    raise ShiftError("its clouds have no rgb field")
                return replace(self, colored=True)
            colors = self.source.find_colors()
        except ShiftError as error:
            if error.code == "bad_topic":
                raise
            self.remarks.warnings.append("map.color is on, but the recording gives no colour: " + error.message)
            return self
        return replace(self, colored=True, colors=colors)


class Survey:
    """What is known about a recording. `lacks` lists the missing inputs that prevent mapping it."""

    def __init__(self, path: Path, source: Source, options: Options, remarks: Remarks) -> None:
        if options.pose_axes not in (None, *AXES):
            raise ShiftError(f"the poses' axes must be one of {', '.join(AXES)}, not {options.pose_axes!r}")
        self.path, self.source, self.options, self.remarks = path, source, options, remarks
        for name in () if "topic" in remarks.facts else _BAG_OPTIONS:
            if getattr(options, name) is not None:
                remarks.notes.append(f"--{name.replace('_', '-')} is ignored: this recording is not a bag")
        self.lacks: list[ShiftError] = []
        self.samples = _sample(source)
        self.view = self._find(lambda: choose_view(self.samples, source, options, remarks))
        self.posed = self._find(source.find_poses)
        if self.posed and len(self.posed.numbers) < source.count:
            remarks.skipped["no_pose"] = source.count - len(self.posed.numbers)

    def recording(self) -> Recording:
        """Returns the Recording, or raises one ShiftError that lists every missing input."""
        if self.view is None or self.posed is None:
            first, *others = self.lacks
            message = first.message
            for lack in others:  # join would lose a message's own lines
                message += "; and " + lack.message
            raise ShiftError(message, first.code)
        given = self.options.sensor_offset
        offset = self.posed.mount if given is None else self.posed.mount @ read_offset(given)
        axes = self.options.pose_axes or self.view.stored_axes
        return Recording(self.path, self.source, self.view, self.posed, offset, axes, self.options, self.remarks)

    def _find(self, find: Callable[[], Found]) -> Found | None:
        try:
            return find()
        except ShiftError as error:
            if error.code not in _MISSING_INPUT_CODES:
                raise
            self.lacks.append(error)
            return None


def _sample(source: Source) -> list[Capture]:
    """Reads the first frame and, for clouds, a few more from across the recording."""
    samples = [next(source.read([0]))]
    if isinstance(samples[0], Cloud):
        for number in range(source.count)[:: -(-source.count // _FRAMES_SAMPLED)][1:]:
            with suppress(ShiftError):  # the stream reports it, or skips it if it is the last
                samples.append(next(source.read([number])))
    return samples
