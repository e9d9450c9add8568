"""The node's inputs: its subscriptions, and a Stream for each sensor that they bring."""

import re
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ..recordings.ros.messages import CAMERA_INFO, CLOUD_TYPES, COMPRESSED_IMAGE, IMAGE, POSE_TYPES, TF_TYPES, frame_of
from ..sensors import MAX_NAME_LENGTH
from ..wire.protocol import MAX_SENSORS, Body
from .inputs import Input
from .listeners import Listener
from .parameters import sensor_options
from .stream import Shared, Stream

USUAL_NAMES = {"depth": "front", "pointcloud": "lidar"}  # as in the settings that ship for a quadcopter

_IMAGES_QUEUED, _CLOUDS_QUEUED, _POSES_QUEUED = 30, 10, 400  # about a second of each
_PATIENCE_S = 5.0
_MAX_SUGGESTED = 8


class Subscriber:
    """All its calls are the main thread's."""

    def __init__(self, node: Any, values: Mapping[str, Any], shared: Shared) -> None:
        self._node, self._shared = node, shared
        self._listeners: list[Listener] = []
        self._inputs: dict[Input, Listener] = {}
        self._colorless: list[tuple[Input, str]] = []
        self._started = time.monotonic()
        self.streams: dict[tuple[Input, str], Stream] = {}
        for name in "", *(values["sensors"] or ()):
            folder = name and f"{name}/"
            camera = self._add_input(values, f"{folder}depth/image", name or "depth", (IMAGE, COMPRESSED_IMAGE))
            camera.info_topic = self._listen(
                f"{folder}depth/camera_info", [CAMERA_INFO], camera.add_info, 1, True
            ).topic
            self._colorless.append((camera, f"{folder}color/image"))
            self._add_input(values, f"{folder}pointcloud", name or "pointcloud", CLOUD_TYPES)
        poses, now = shared.poses, shared.clock.now
        for topic, kinds in ("odom", POSE_TYPES), ("pose", POSE_TYPES[1:] + POSE_TYPES[:1]):
            self._listen(topic, kinds, partial(poses.add_pose, node.resolve_topic_name(topic), now=now), _POSES_QUEUED)
        for topic, is_static in ("/tf", False), ("/tf_static", True):
            self._listen(
                topic, TF_TYPES[:1], partial(poses.add_tf, is_static=is_static, now=now), _POSES_QUEUED, is_static
            )

    def check(self) -> None:
        """Follows the ROS graph, and moves on the frames that wait. Call it a few times a second."""
        status = self._shared.service.status
        while self._colorless and status and status["color"]:
            camera, topic = self._colorless.pop()
            camera.color_topic = self._listen(topic, (IMAGE, COMPRESSED_IMAGE), camera.add_color, _IMAGES_QUEUED).topic
        for listener in self._listeners:
            listener.follow_publishers()
        self._handle(lambda _: None, None)
        is_fed = self.streams or (status and status["frames_fused"])
        if is_fed or time.monotonic() < self._started + _PATIENCE_S:
            self._shared.notices.clear(self)
        else:
            self._shared.notices.warn(self, self._why_no_frames())

    def drop_waiting(self) -> None:
        for stream in self.streams.values():
            stream.drop_waiting()

    def _add_input(self, values: Mapping[str, Any], topic: str, prefix: str, kinds: Sequence[str]) -> Input:
        name = values[f"{prefix}.name"] or ("" if prefix in USUAL_NAMES else prefix)
        source = Input(self._node.resolve_topic_name(topic), prefix, name, sensor_options(prefix, values))
        depth = _CLOUDS_QUEUED if kinds == CLOUD_TYPES else _IMAGES_QUEUED
        self._inputs[source] = self._listen(topic, kinds, partial(self._on_frame, source), depth)
        return source

    def _listen(
        self, topic: str, kinds: Sequence[str], add: Callable[[Any], None], depth: int, latched: bool = False
    ) -> Listener:
        def on_message(message: Any) -> None:
            self._handle(add, message)

        self._listeners.append(Listener(self._node, topic, kinds, on_message, self._shared.notices, depth, latched))
        return self._listeners[-1]

    def _handle(self, add: Callable[[Any], None], message: Any) -> None:
        with self._shared.poses.lock:
            add(message)
            for stream in self.streams.values():
                stream.advance()

    def _on_frame(self, source: Input, message: Any) -> None:
        key = source, frame_of(message)
        if key not in self.streams:
            if len(self.streams) >= MAX_SENSORS:
                text = f"the frames of {source.topic} are dropped: they have over {MAX_SENSORS} different frame_ids"
                self._shared.notices.warn(("frame_id", source), text, lasts=False)
                return
            self.streams = self.streams | {key: Stream(*key, self._name_of, self._shared)}  # another thread reads it
        self.streams[key].receive(message)

    def _name_of(self, stream: Stream, status: Body) -> str:
        """Its given name. Or else that of the only sensor in the service's settings, if the node has no other."""
        source, taken = stream.input, {other.name for other in self.streams.values()}
        mounted = [name for name, sensor in status["sensors"].items() if sensor["mount"] or sensor["required"]]
        is_alone = not any(listener.has_publisher for other, listener in self._inputs.items() if other is not source)
        name = source.name or USUAL_NAMES[source.prefix]
        if not source.name and is_alone and len(mounted) == 1 and mounted[0] not in USUAL_NAMES.values():
            name = mounted[0]
        if name in taken:  # another sensor on the same topic
            name = re.sub(r"\W", "_", f"{name}_{stream.frame or len(taken)}")[-MAX_NAME_LENGTH:]
        return name

    def _why_no_frames(self) -> str:
        topics = " or ".join(source.topic for source in self._inputs)
        found = [
            f"-r {'pointcloud' if kind in CLOUD_TYPES else 'depth/image'}:={topic}"
            for topic, kinds in sorted(self._node.get_topic_names_and_types())
            for kind in kinds
            if (kind in CLOUD_TYPES or (kind == IMAGE and "depth" in topic))
            and any(each.node_name != self._node.get_name() for each in self._node.get_publishers_info_by_topic(topic))
        ]
        if any(listener.has_publisher for listener in self._inputs.values()):
            return f"no frame has come on {topics}, though there is a publisher"
        advice = f"remap one, as with {', '.join(found[:_MAX_SUGGESTED])}" if found else "start the sensor's driver"
        return f"no frame has come, since nothing publishes {topics}: {advice}"
