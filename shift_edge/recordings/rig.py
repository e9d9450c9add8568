"""Several sensors of one bag, as one stream of frames."""

import heapq
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ShiftError
from ..sensors import MAX_NAME_LENGTH
from .frame import Frame
from .poses.rigid import inverted, turn_between
from .recording import Recording


class Rig:
    """The recordings of a bag's topics. Iterating over it gives all their frames, in the order of their stamps.

    With several sensors, each frame has the `sensor_name` that `names` gives its topic.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = list(recordings)
        self.names = [_sensor_name(each, number) for number, each in enumerate(recordings)] if recordings[1:] else []
        worlds = {each.remarks.facts["topic"]: each.posed.world for each in recordings if each.posed.world}
        if len(set(worlds.values())) > 1:
            found = ", ".join(f"{topic} in {world}" for topic, world in worlds.items())
            raise ShiftError(f"the topics' poses are in different frames ({found}): give --world-frame", "bad_topic")
        options, frames = recordings[0].options, {each.remarks.facts.get("sensor_frame") for each in recordings}
        if len(frames) > 1 and options.poses is not None and options.body_frame is options.sensor_offset is None:
            advice = "give --body-frame, or a --sensor-offset for each topic"
            raise ShiftError(f"the topics' sensors have different frames, so --poses cannot be all their own: {advice}")

    def __len__(self) -> int:
        return sum(map(len, self.recordings))

    def __iter__(self) -> Iterator[Frame]:
        if not self.names:
            return iter(self.recordings[0])
        return heapq.merge(*map(_named, self.recordings, self.names), key=lambda frame: frame.stamp or 0.0)

    def mount_settings(self) -> dict[str, Any]:
        """The `sensors.NAME.*` extrinsics that put the vehicle at the first sensor, for those that are fixed to it.

        Without them, the vehicle would seem to jump and turn between the sensors' frames.
        """
        first, settings = self.recordings[0], dict[str, Any]()
        for name, each in zip(self.names, self.recordings, strict=False):
            if each.posed.body == first.posed.body:
                first_mount, own = (one.offset @ turn_between("body", one.pose_axes) for one in (first, each))
                mount = inverted(first_mount) @ own
                settings[f"sensors.{name}.position"] = mount[:3, 3].tolist()
                settings[f"sensors.{name}.rpy_deg"] = _roll_pitch_yaw_deg(mount)
        return settings


def _named(recording: Recording, name: str) -> Iterator[Frame]:
    return (replace(frame, sensor_name=name) for frame in recording)


def _sensor_name(recording: Recording, number: int) -> str:
    """A name that can stand in a key of the settings. The number keeps it apart from a similar topic's."""
    words = re.findall(r"[A-Za-z0-9]+", recording.remarks.facts.get("topic", ""))
    return "_".join([*words, str(number + 1)])[-MAX_NAME_LENGTH:]


def _roll_pitch_yaw_deg(pose: Any) -> list[float]:
    yaw = np.arctan2(pose[1, 0], pose[0, 0])
    ahead, left = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]]) @ pose[:2, :3]
    angles = np.arctan2(-left[2], left[1]), np.arctan2(-pose[2, 0], ahead[0]), yaw  # also when it looks straight down
    return [float(angle) for angle in np.degrees(angles)]
