"""Chooses the topics of a bag that hold the frames and their calibration."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress

from ..._util.text import Lines
from ...errors import ShiftError
from ..calibration import HOW_TO_GIVE, given_calibration, is_rectified
from ..calibration.distortion import Calibration
from ..ros.messages import (
    CAMERA_INFO,
    CLOUD_TYPES,
    COMPRESSED_IMAGE,
    IMAGE,
    as_calibration,
    encoding_of,
    frame_of,
    is_depth,
)
from ..source import Options, Remarks
from .container import Bag

_MAX_LISTED = 20


class TopicError(ShiftError):
    """No topic could be chosen. `topics` lists the bag's topics, so that the caller can still describe the bag."""

    def __init__(self, bag: Bag, message: str) -> None:
        super().__init__(message, "bad_topic")
        self.topics = {name: topic._asdict() for name, topic in bag.topics.items()}


def pick_frame_topic(bag: Bag, options: Options) -> str:
    """The topic of depth images or clouds to map: the one in `options`, or else the bag's only one."""
    depths = [topic for topic in bag.of_type(IMAGE, COMPRESSED_IMAGE) if is_depth(bag.first(topic))]
    candidates = sorted([*depths, *bag.of_type(*CLOUD_TYPES)])
    if options.topic is not None:
        return named_topic(bag, options.topic, candidates, "--topic", "depth images or clouds")
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        text = f"{bag.path} has several topics of depth images or clouds; pick one or more:"
        raise TopicError(bag, text + choices(bag, candidates, "--topic"))
    held = ", ".join(f"{topic} ({describe(bag, topic)})" for topic in list(bag.topics)[:_MAX_LISTED]) or "nothing"
    raise TopicError(
        bag,
        f"{bag.path} has no depth images (16UC1, mono16, 32FC1 or compressedDepth) and no PointCloud2 or Livox "
        f"scans, so there is nothing to map; it holds {held}",
    )


def named_topic(bag: Bag, name: str, candidates: Sequence[str], flag: str, what: str) -> str:
    """The candidate topic with this name, with or without a leading slash. Raises TopicError if there is none."""
    if found := [topic for topic in candidates if _same(topic, name)]:
        return found[0]
    other = next((f" (it is {describe(bag, topic)})" for topic in bag.topics if _same(topic, name)), "")
    instead = "; it has:" + choices(bag, candidates, flag) if candidates else ", and no other"
    raise TopicError(bag, f"{bag.path} has no topic {name} of {what}{other}" + instead)


def choices(bag: Bag, topics: Sequence[str], flag: str) -> str:
    """Lists topics for an error message, one per line, each after the flag that selects it, and quoted for a shell."""
    return Lines("", *(f"  {flag} {shlex.quote(topic)}  ({describe(bag, topic)})" for topic in topics[:_MAX_LISTED]))


def describe(bag: Bag, topic: str) -> str:
    """A topic's type, encoding and message count, as text."""
    kind, count = bag.topics[topic]
    encoding = f" {encoding_of(bag.first(topic))}" if kind in (IMAGE, COMPRESSED_IMAGE) else ""
    return f"{kind.rpartition('/')[2]}{encoding}, {count} message{'' if count == 1 else 's'}"


def find_calibration(bag: Bag, topic: str, options: Options, remarks: Remarks) -> Calibration:
    """The calibration of a depth topic: from `options`, or else from the matching CameraInfo."""
    if options.intrinsics is not None:
        return given_calibration(options.intrinsics, topic)
    infos = bag.of_type(CAMERA_INFO)
    if options.info_topic is not None:
        chosen = named_topic(bag, options.info_topic, infos, "--info-topic", "CameraInfo")
    elif own := _matching_infos(bag, topic, infos):
        chosen = own[0]
    elif len(infos) == 1:
        chosen = infos[0]
        remarks.warnings.append(
            f"{chosen} is the only CameraInfo, but neither its name nor its frame is that of {topic}; "
            "if it is another camera's, give --intrinsics"
        )
    else:
        has = f"no CameraInfo of its own: {HOW_TO_GIVE}" + (", or pick one:" if infos else "")
        raise ShiftError(f"{topic} in {bag.path} has {has}" + choices(bag, infos, "--info-topic"), "missing_intrinsics")
    remarks.facts["info_topic"] = chosen
    found = as_calibration(bag.first(chosen), chosen, is_rectified(topic))
    if found is None:
        raise ShiftError(f"{chosen} in {bag.path} holds no camera matrix: {HOW_TO_GIVE}", "missing_intrinsics")
    return found


def depth_unit(bag: Bag, topic: str) -> float:
    """Metres per unit of integer depth: 0.001 as in ROS, unless the RealSense SDK recorded another value."""
    sensor = "/".join(topic.split("/")[:3])
    for option in (f"{sensor}/option/{name}/value" for name in ("Depth_Units", "Depth Units")):
        if option in bag.of_type("std_msgs/msg/Float32", "std_msgs/msg/String"):
            with suppress(ValueError):
                if 0 < (unit := float(bag.first(option).data)) <= 1:
                    return float(f"{unit:.6g}")
    return 0.001


def _matching_infos(bag: Bag, topic: str, infos: Sequence[str]) -> list[str]:
    """The CameraInfo topics of an image topic: first those in its namespace, then those in its tf frame."""
    frame = frame_of(bag.first(topic))
    transport_free = re.sub(r"/compressed(Depth)?$", "", topic)

    def in_same_namespace(info: str) -> bool:
        return _namespace(info) == _namespace(transport_free)

    def is_own(info: str) -> bool:
        return in_same_namespace(info) or (bool(frame) and frame_of(bag.first(info)) == frame)

    return sorted(filter(is_own, infos), key=lambda info: not in_same_namespace(info))


def _namespace(topic: str) -> str:
    """A topic's namespace. The RealSense SDK puts image and info topics one level deeper than ROS does."""
    return re.sub(r"/image/data$|/info/camera_info$|/[^/]*$", "", "/" + topic.lstrip("/"), count=1)


def _same(topic: str, name: str) -> bool:
    return topic.lstrip("/") == name.lstrip("/")
