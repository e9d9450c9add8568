"""Reads ROS 1 and ROS 2 bags, without a ROS installation."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..deskew import is_deskewed_topic
from ..ros.messages import CLOUD_TYPES, as_capture, frame_of
from ..source import Capture, Options, Posed, Remarks, Source
from .colors import find_colors
from .container import Bag, Message, bag_files
from .poses import PoseCollector
from .realsense import capture_times
from .registered import refuse_map
from .topics import depth_unit, find_calibration, pick_frame_topic

LOOKS_LIKE = "a ROS bag (.bag, .db3, .mcap, or their folder)"
_MAX_SKIPPED_MESSAGES = 8  # to skip more, a seek is faster than reading them


def open_if_present(place: Path, options: Options, remarks: Remarks) -> Source | None:
    """Opens the bag at `place`, a file or a folder. Returns None if there is no bag."""
    files = bag_files(place)
    if not files:
        return None
    bag = Bag(place, files)
    remarks.facts["topics"] = {name: topic._asdict() for name, topic in bag.topics.items()}
    remarks.warnings += bag.losses
    remarks.notes += bag.notes
    topic = remarks.facts["topic"] = pick_frame_topic(bag, options)
    if bag.is_cut_in(topic):
        remarks.skipped["cut"] = 1
    first = bag.first(topic)
    frames, poses = _FrameIndex(bag, topic), PoseCollector(bag, options)
    for message in bag.messages([topic, *poses.topics]):
        (frames if message.topic == topic else poses).add(message)
    stamps, holds_images = np.array(frames.stamps), bag.topics[topic].type not in CLOUD_TYPES
    frame = remarks.facts["sensor_frame"] = frame_of(first)
    is_in_world = not holds_images and poses.is_world(frame)
    unix_stamps = capture_times(bag, topic, len(stamps))

    def find_poses() -> Posed:
        if unix_stamps is not None:
            return _pair_on_either_clock(poses, frame, unix_stamps, stamps, remarks)
        if not is_in_world:
            return poses.pair(frame, stamps, remarks)
        posed = poses.pair_registered(frame, stamps, remarks)
        refuse_map(topic, frame, posed, frames.read)
        return posed

    return Source(
        layout="ros1" if bag.is_ros1 else "ros2",
        count=len(stamps),
        stamps=stamps if unix_stamps is None else unix_stamps,
        name=frames.name,
        read=frames.read,
        find_poses=find_poses,
        find_calibration=(lambda: find_calibration(bag, topic, options, remarks)) if holds_images else None,
        find_colors=(lambda: find_colors(bag, topic, stamps, options, remarks)) if holds_images else None,
        depth_scale=depth_unit(bag, topic),
        is_in_world=is_in_world,
        is_deskewed=is_in_world or is_deskewed_topic(topic),
    )


def _pair_on_either_clock(poses: PoseCollector, frame: str, stamps: Floats, others: Floats, remarks: Remarks) -> Posed:
    """If neither clock fits the poses, the error is that of the first."""
    try:
        return poses.pair(frame, stamps, remarks)
    except ShiftError:
        with suppress(ShiftError):
            return poses.pair(frame, others, remarks)
        raise


class _FrameIndex:
    """Each frame's capture time and recording time. The recording time locates its message in the bag."""

    def __init__(self, bag: Bag, topic: str) -> None:
        self._bag, self._topic = bag, topic
        self._times_ns: list[int] = []
        self.stamps = array("d")
        self._in_order = True  # false if the recorder's clock went back

    def add(self, message: Message) -> None:
        self._in_order &= not self._times_ns or self._times_ns[-1] <= message.time_ns
        self._times_ns.append(message.time_ns)
        self.stamps.append(self._bag.stamp(message))

    def name(self, number: int) -> str:
        return f"{self._bag.path}, message {number + 1} of {self._topic}"

    def read(self, numbers: Sequence[int]) -> Iterator[Capture]:
        messages: Iterator[Message] = iter(())
        position = -1  # the number of the message that comes next
        for number in numbers:
            if position < 0 or (number - position > _MAX_SKIPPED_MESSAGES and self._in_order):
                position, messages = self._seek(number)
            for _ in range(number - position):
                next(messages, None)
            position = number + 1
            message = next(messages, None)
            if message is None or message.time_ns != self._times_ns[number]:
                raise self._bag.damaged("its index does not match its messages")
            name = self.name(number)
            yield as_capture(self._bag.decode(message, name), name)

    def _seek(self, number: int) -> tuple[int, Iterator[Message]]:
        """Seeks to this message or an earlier one. Returns that one's number, and the messages from there on."""
        time_ns = self._times_ns[number]
        if not self._in_order:
            return 0, self._bag.messages([self._topic])
        return bisect_left(self._times_ns, time_ns), self._bag.messages([self._topic], time_ns)
