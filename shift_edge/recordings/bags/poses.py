"""The poses of a bag's frames: from a file, from tf, or from a topic of poses."""

import re
import shlex
from dataclasses import replace

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..poses.pairing import find_poses, pair_by_stamp, pair_with_poses
from ..ros.messages import TF_TYPES, frame_of
from ..ros.tf import Chain, Track, Tree
from ..source import Options, Posed, Remarks
from .container import Bag, Message
from .topics import choices, named_topic

_POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)
_WORLD_NAMES = ("map", "world", "odom")
_DEFAULT_BODY_FRAME = "base_link"


class PoseCollector:
    """Collects the messages of its `topics` (tf and poses), and then gives each frame its pose."""

    def __init__(self, bag: Bag, options: Options) -> None:
        world, body = (name and name.lstrip("/") for name in (options.world_frame, options.body_frame))
        self._bag, self._options = bag, replace(options, world_frame=world, body_frame=body)
        self._tree, self._track = Tree(), Track()
        self._parent = self._child = ""  # the tf frames of the pose topic
        self._children: set[str] = set()
        self._candidates, tf_topics = bag.of_type(*_POSE_TYPES), bag.of_type(*TF_TYPES)
        self._topic = self._candidates[0] if len(self._candidates) == 1 and options.poses is None else None
        self._tf_requested = False
        if options.pose_topic is not None:
            if options.poses is not None:
                raise ShiftError("give --poses or --pose-topic, not both")
            topic = named_topic(bag, options.pose_topic, [*tf_topics, *self._candidates], "--pose-topic", "poses")
            self._topic, self._tf_requested = (None, True) if topic in tf_topics else (topic, False)
        needs_tf = options.poses is None or options.body_frame is not None
        self.topics = [*(tf_topics if needs_tf else ()), *filter(None, [self._topic])]

    def add(self, message: Message) -> None:
        """Stores a message from one of `topics`."""
        decoded = self._bag.decode(message)
        if message.topic == self._topic:
            self._parent, self._child = frame_of(decoded), getattr(decoded, "child_frame_id", "").lstrip("/")
            self._children.add(self._child)
            if hasattr(decoded, "transform"):
                self._track.add(self._bag.stamp(message), decoded.transform.translation, decoded.transform.rotation)
            else:
                pose = getattr(decoded.pose, "pose", decoded.pose)
                self._track.add(self._bag.stamp(message), pose.position, pose.orientation)
        else:
            self._tree.add_message(decoded, message.topic.endswith("_static"), message.time_ns / 1e9)

    def pair(self, sensor: str, stamps: Floats, remarks: Remarks) -> Posed:
        """Finds the pose at each of the frames' `stamps`. `sensor` is the name of the sensor's tf frame."""
        options = self._options
        if options.poses is not None:
            posed = pair_with_poses(len(stamps), stamps, find_poses(options, self._bag.path), options, remarks)
            extrinsics = Chain(self._extrinsic_links(options.body_frame, sensor) if options.body_frame else [])
            if extrinsics.moving:
                raise ShiftError(f"{', '.join(extrinsics.moving)} move, so --body-frame cannot go with --poses")
            return replace(posed, mount=np.asarray(extrinsics.at(0)))
        if options.quaternion_order is not None:
            raise ShiftError("--quaternion-order is for pose files: a ROS message names the parts of its quaternion")
        if sensor in _WORLD_NAMES or (sensor and sensor == self._parent and self._child not in ("", sensor)):
            # Rays from the world's origin would carve through whatever stands between it and the points.
            text = f"the frames are in the world's frame {sensor}: pick a --topic that is in the sensor's own frame"
            raise ShiftError(text, "missing_poses")
        links = self._from_tf(sensor, remarks) if self._tf_requested or options.pose_topic is None else None
        if links is None:
            links = self._from_topic(sensor, remarks)
        # The fixed links at the sensor's end are its extrinsics. The diagnosis needs them apart from the poses.
        count = 1 + max((index for index, (_, track, _) in enumerate(links) if track.fixed is None), default=0)
        is_still = all(track.fixed is not None for _, track, _ in links)
        chain = Chain(links[:count], timed=is_still and bool(links) and not links[0][1].is_static)
        posed = pair_by_stamp(stamps + options.time_offset, chain.at, chain.moving)
        return replace(posed, mount=np.asarray(Chain(links[count:]).at(0)))

    def _from_tf(self, sensor: str, remarks: Remarks) -> list[tuple[str, Track, bool]] | None:
        """The tf links from the world to the sensor, or None if tf holds only the extrinsics."""
        options = self._options
        inner = options.body_frame if options.body_frame and options.sensor_offset is not None else sensor
        root = self._tree.ancestry(inner, until=options.world_frame)[-1]
        for world in [options.world_frame] if options.world_frame else [root, *_WORLD_NAMES]:
            links = self._tree.links(world, inner)
            if links is None:
                continue
            moves = any(track.fixed is None for _, track, _ in links)
            is_world = bool(re.search("|".join(_WORLD_NAMES), world))
            # Motion alone does not identify the world frame: a gimbal moves on its body, and a robot may stand still.
            is_gimbal = (
                moves and not is_world and bool(self._candidates) and world == (self._child or _DEFAULT_BODY_FRAME)
            )
            if options.world_frame or (moves and not is_gimbal) or (is_world and links and not self._candidates):
                if options.invert_poses:
                    links = [(name, track, invert != (track.fixed is None)) for name, track, invert in links]
                remarks.facts["poses"] = f"tf, from {world} to {inner}"
                if self._candidates and not self._tf_requested:
                    others = ", ".join(self._candidates)
                    remarks.notes.append(f"the poses are those of tf; --pose-topic picks one of {others} instead")
                return links
        if options.world_frame or self._tf_requested or not self._candidates:
            raise ShiftError(self._why_no_poses(inner, root), "missing_poses")
        return None

    def _why_no_poses(self, sensor: str, root: str) -> str:
        path, frames, world = self._bag.path, ", ".join(self._tree.frames()[:40]), self._options.world_frame
        how = "give the sensor's poses with --poses FILE"
        if not frames:
            return f"{path} holds no poses (tf, Odometry, PoseStamped or TransformStamped): {how}"
        if world or root == sensor:
            return (
                f"the tf of {path} does not link the sensor's frame {sensor!r} to {world or 'a world'}; its frames are "
                f"{frames}: {how}, or name one of these with --body-frame and give the --sensor-offset from it"
            )
        return (
            f"the tf of {path} links the sensor's frame {sensor} only to {root}, by transforms that never change: "
            f"{how}, or --world-frame {shlex.quote(root)} if the sensor stood still"
        )

    def _from_topic(self, sensor: str, remarks: Remarks) -> list[tuple[str, Track, bool]]:
        if self._topic is None:
            text = f"{self._bag.path} has several topics of poses; pick one:"
            raise ShiftError(text + choices(self._bag, self._candidates, "--pose-topic"), "missing_poses")
        options, topic = self._options, self._topic
        if len(self._children) > 1:
            names = ", ".join(sorted(self._children)[:8])
            raise ShiftError(
                f"{topic} mixes the poses of {names}: give the sensor's with --poses FILE", "missing_poses"
            )
        if options.world_frame is not None:
            remarks.notes.append(f"--world-frame is ignored: the map is in the frame of {topic}")
        remarks.facts["poses"] = topic
        links = [(f"the poses of {topic}", self._track, options.invert_poses)]
        if options.sensor_offset is not None:
            return links
        if options.body_frame:
            return links + self._extrinsic_links(options.body_frame, sensor)
        body = self._child or _DEFAULT_BODY_FRAME
        if (extrinsics := self._tree.links(body, sensor)) is not None:
            if not self._child and extrinsics:
                remarks.notes.append(f"{topic} is taken as the pose of {body}; --body-frame names another frame")
            return links + extrinsics
        guess = "are taken as the sensor's own; if it is mounted elsewhere, give --sensor-offset"
        if self._child:
            remarks.warnings.append(
                f"nothing links {body} to the sensor's frame {sensor}, so the poses of {topic} {guess}"
            )
        else:
            remarks.notes.append(f"the poses of {topic} {guess}")
        return links

    def _extrinsic_links(self, body: str, sensor: str) -> list[tuple[str, Track, bool]]:
        if self._options.sensor_offset is not None:
            return []
        links = self._tree.links(body, sensor)
        if links is None:
            frames = ", ".join(self._tree.frames()[:40]) or "none"
            text = (
                f"tf does not link {body} to the sensor's frame {sensor} (its frames: {frames}): give --sensor-offset"
            )
            raise ShiftError(text, "missing_poses")
        return links
