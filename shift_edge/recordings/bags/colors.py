"""The colour images of a bag that are registered to its depth images."""

from collections.abc import Iterator, Sequence

from ...errors import ShiftError
from ...poses import Floats
from ..datasets.color_files import MAX_COLOR_LAG_S, check_registered
from ..formats.clouds import Cloud, Colors
from ..ros.messages import COMPRESSED_IMAGE, IMAGE, as_capture, as_color, frame_of, is_aligned_topic, is_color
from ..source import ColorStream, Options, Remarks
from .container import Bag
from .topics import TopicError, choices, named_topic


def find_colors(bag: Bag, depth_topic: str, stamps: Floats, options: Options, remarks: Remarks) -> ColorStream:
    """Finds the colour topic for a depth topic, and returns a reader of the image nearest to each depth stamp."""
    topics = [topic for topic in bag.of_type(IMAGE, COMPRESSED_IMAGE) if is_color(bag.first(topic))]
    if options.color_topic is not None:
        topic = named_topic(bag, options.color_topic, topics, "--color-topic", "colour images")
    else:
        topic = _registered_topic(bag, depth_topic, topics)
    depth = as_capture(bag.first(depth_topic), depth_topic)
    assert not isinstance(depth, Cloud)
    check_registered(as_color(bag.first(topic), topic).shape, depth.shape, topic)
    remarks.facts["color_topic"] = topic
    color_bag = Bag(bag.path, bag.files)  # two streams cannot share a position in a file

    def read(numbers: Sequence[int]) -> Iterator[Colors | None]:
        messages = ((color_bag.stamp(message), message) for message in color_bag.messages([topic]))
        nearest, following = next(messages), next(messages, None)
        for stamp in stamps[numbers]:
            while following and (following[0] <= stamp or following[0] - stamp < stamp - nearest[0]):
                nearest, following = following, next(messages, None)
            name = f"{bag.path}, the image of {topic} at {nearest[0]:.3f} s"
            yield (
                as_color(color_bag.decode(nearest[1], name), name)
                if abs(nearest[0] - stamp) <= MAX_COLOR_LAG_S
                else None
            )

    return read


def _registered_topic(bag: Bag, depth_topic: str, topics: list[str]) -> str:
    """The colour topic in the depth's tf frame. Another frame means another camera, with misaligned colours."""
    if not topics:
        raise ShiftError(f"{bag.path} has no colour images")
    frame = frame_of(bag.first(depth_topic))
    registered = [topic for topic in topics if frame not in ("", "0") and frame_of(bag.first(topic)) == frame]
    if not registered and is_aligned_topic(depth_topic):
        registered = topics
    if not registered:
        raise ShiftError(
            f"no colour topic is in the frame of {depth_topic}; if one is registered to it anyway, name it:"
            + choices(bag, topics, "--color-topic")
        )
    if len(registered) > 1:
        raise TopicError(
            bag, f"{bag.path} has several colour topics; pick one:" + choices(bag, registered, "--color-topic")
        )
    return registered[0]
