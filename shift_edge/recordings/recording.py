"""A recording: the frames of a source, with their sensor and their poses."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..errors import ShiftError
from ..poses import Floats
from ..sensors import Camera, Lidar
from .deskew import Sweep
from .formats.clouds import Cloud, Colors
from .frame import Frame
from .poses.extrinsics import read_offset
from .poses.rigid import AXES, inverted, turn_between
from .ray_ranges import as_z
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
    sweep: Sweep | None = None  # if the scans are deskewed
    ends_early: bool = False  # it is an excerpt, without the recording's last frame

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
            if error.code != "bad_file" or self.ends_early or not 0 < count * stride == len(self) - 1:
                raise
            self.remarks.skipped["cut"] = 1
        if self.colored:
            self.remarks.facts["frames_colored"] = count - colorless

    def frames(self, indices: Sequence[int]) -> Iterator[Frame]:
        """Yields the frames at these indices, which must increase."""
        numbers = [self.posed.numbers[index] for index in indices]
        images: Iterator[Colors | None] = self.colors(numbers) if self.colors else repeat(None)
        extrinsics = self.offset @ turn_between(self.sensor_axes, self.pose_axes)
        stored_extrinsics = self.offset @ turn_between(self.view.stored_axes, self.pose_axes)
        for number, capture, image in zip(numbers, self.source.read(numbers), images, strict=False):
            name = self.source.name(number)
            with np.errstate(all="ignore"):
                recorded = self.posed.pose(number)
                pose = recorded @ extrinsics
                if isinstance(capture, Cloud) and self.source.is_in_world:
                    capture = _in_frame(capture, recorded @ stored_extrinsics, self.view.scale)
                elif isinstance(capture, Cloud) and self.sweep:
                    capture = self.sweep.deskewed(capture, number, stored_extrinsics, self.view.scale)
                try:
                    data, color = self.view.convert(capture, image, self.colored)
                except ShiftError as error:
                    raise ShiftError(f"{name}: {error}", error.code) from error
                if self.options.depth_is_range and isinstance(self.sensor, Camera) and not isinstance(capture, Cloud):
                    data = as_z(data, self.sensor)
            stamp = None if self.source.stamps is None else float(self.source.stamps[number])
            yield Frame(data, pose, self.sensor, stamp, name, color)

    def excerpt(self, numbers: range) -> "Recording":
        """Returns the part with these frames, by their numbers in the source. The step counts frames with a pose."""
        within = [number for number in self.posed.numbers if numbers.start <= number < numbers.stop]
        if not within:
            raise ShiftError(f"no frame from {numbers.start} to {numbers.stop - 1} of {self.path} has a pose")
        kept = within[:: numbers.step]
        self.remarks.skipped["no_pose"] = numbers.stop - numbers.start - len(within)
        self.remarks.skipped = +self.remarks.skipped
        return replace(self, posed=replace(self.posed, numbers=kept), ends_early=kept[-1] != self.posed.numbers[-1])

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
        self._sampled = _sample(source)
        self.samples = [capture for _, capture in self._sampled]
        if options.depth_is_range and isinstance(self.samples[0], Cloud):
            remarks.notes.append("--depth-is-range is ignored: this recording holds clouds")
        self.view: View | None = None
        if not source.is_in_world:
            self.view = self._find(lambda: choose_view(self.samples, source, options, remarks))
        self._before_poses = deepcopy(remarks), list(self.lacks)
        self.posed = self._find(source.find_poses)
        if source.is_in_world and self.posed:  # only the poses can show the sensor
            seen = self._in_sensor_frame(self.posed)
            self.view = self._find(lambda: choose_view(seen, source, options, remarks))
        if applied := _applied_to_poses(options):
            remarks.notes.append(f"these flags change the poses: {applied}")
        if self.posed and len(self.posed.numbers) < source.count:
            remarks.skipped["no_pose"] = source.count - len(self.posed.numbers)

    @property
    def may_deskew(self) -> bool:
        """Whether the frames are scans with a time for each point, which nothing has deskewed yet."""
        first = self.samples[0]
        is_scan = self.view is not None and isinstance(self.view.sensor, Lidar) and isinstance(first, Cloud)
        return is_scan and not (self.options.no_deskew or self.source.is_deskewed) and self._time_field is not None

    def replace_poses(self, estimate: Callable[[], Posed], origin: str) -> None:
        """Takes other poses in place of the recording's own, and forgets all that was said of those."""
        had_poses, (remarks, self.lacks) = self.posed is not None, self._before_poses
        vars(self.remarks).update(vars(remarks))
        self.posed, self.remarks.facts["poses"] = estimate(), origin
        if had_poses:
            self.remarks.notes.append(f"the recording's own poses are ignored, for those of {origin}")

    def recording(self) -> Recording:
        """Returns the Recording, or raises one ShiftError that lists every missing input."""
        if self.view is None or self.posed is None:
            first, *others = self.lacks
            message = first.message
            for lack in others:  # join would lose a message's own lines
                message += "; and " + lack.message
            is_scan = self.view is not None and isinstance(self.view.sensor, Lidar) and not self.source.is_in_world
            if is_scan and self.options.poses is None and self.source.count > 1 and "\n" not in message:
                message += "; or map --odometry kiss-icp estimates them"
            raise ShiftError(message, first.code)
        offset, axes = self._offset(self.posed), self.options.pose_axes or self.view.stored_axes
        sweep = self._find_sweep(self.posed) if self.may_deskew else None
        posed = sweep.centred_poses() if sweep else self.posed
        return Recording(
            self.path, self.source, self.view, posed, offset, axes, self.options, self.remarks, sweep=sweep
        )

    @property
    def _time_field(self) -> str | None:
        return next((each.time_field for each in self.samples if isinstance(each, Cloud) and each.time_field), None)

    def _offset(self, posed: Posed) -> Floats:
        given = self.options.sensor_offset
        return posed.mount if given is None else posed.mount @ read_offset(given)

    def _in_sensor_frame(self, posed: Posed) -> list[Cloud]:
        numbers = posed.numbers[:: -(-len(posed.numbers) // _FRAMES_SAMPLED)]
        scale, offset, seen = self.options.depth_scale or 1, self._offset(posed), []
        with suppress(ShiftError):  # the stream reports it
            for number, cloud in zip(numbers, self.source.read(numbers), strict=True):
                assert isinstance(cloud, Cloud)
                seen.append(_in_frame(cloud, posed.pose(number) @ offset, scale))
        return seen or [each for each in self.samples if isinstance(each, Cloud)]

    def _find_sweep(self, posed: Posed) -> Sweep | None:
        sweep, field = Sweep.of(self._sampled, self.source.stamps, posed), self._time_field
        if sweep:
            note = f"the scans are deskewed by their field {field}; if they are so already, give --no-deskew"
        elif posed.pose_after is None:
            note = f"the scans are not deskewed by their field {field}, since that needs frames and poses with stamps"
        else:
            note = f"the scans are not deskewed: their field {field} does not hold the times of a sweep at their stamps"
        if note not in self.remarks.notes:
            self.remarks.notes.append(note)
        return sweep

    def _find(self, find: Callable[[], Found]) -> Found | None:
        try:
            return find()
        except ShiftError as error:
            if error.code not in _MISSING_INPUT_CODES:
                raise
            self.lacks.append(error)
            return None


def _applied_to_poses(options: Options) -> str:
    changes = (
        (options.quaternion_order, f"--quaternion-order reads their quaternions as {options.quaternion_order}"),
        (options.invert_poses, "--invert-poses inverts them"),
        (options.time_offset, f"--time-offset takes them {options.time_offset:g} s after each frame's stamp"),
        (options.sensor_offset, f"--sensor-offset moves them to the sensor by {options.sensor_offset}"),
        (options.pose_axes, f"--pose-axes takes their axes as {options.pose_axes}"),
    )
    return "; ".join(text for is_given, text in changes if is_given)


def _in_frame(cloud: Cloud, pose: Floats, scale: float) -> Cloud:
    """A cloud of the world, in the frame that has this pose. Its unit stays `scale` metres."""
    return cloud.moved(inverted(pose)[:3] / (1, 1, 1, scale))


def _sample(source: Source) -> list[tuple[int, Capture]]:
    """Reads the first frame and, for clouds, a few more from across the recording. Returns them with their numbers."""
    samples = [(0, next(source.read([0])))]
    if isinstance(samples[0][1], Cloud):
        for number in range(source.count)[:: -(-source.count // _FRAMES_SAMPLED)][1:]:
            with suppress(ShiftError):  # the stream reports it, or skips it if it is the last
                samples.append((number, next(source.read([number]))))
    return samples
