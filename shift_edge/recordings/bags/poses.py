"""The poses of a bag's frames: from a file, from tf, or from a topic of poses."""

import re
import shlex
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..poses.pairing import find_poses, pair_by_stamp, pair_with_poses
from ..ros.messages import POSE_TYPES, TF_TYPES, frame_of, position_and_turn
from ..ros.tf import DEFAULT_BODY_FRAME, USUAL_WORLD, WORLD_NAMES, Chain, Track, Tree
from ..source import Options, Posed, Remarks
from .container import Bag, Message
from .tf_topics import is_static, joined, topics_to_read
from .topics import choices, named_topic

_EARTH = re.compile(r"(.*/)?(earth|ecef)", re.IGNORECASE)  # its z is not up, and its origin is 6,400 km away

Links = list[tuple[str, Track, bool]]


class PoseCollector:
    """Collects the messages of its `topics` (tf and poses), and then gives each frame its pose."""

    def __init__(self, bag: Bag, options: Options) -> None:
        world, body = (name and name.lstrip("/") for name in (options.world_frame, options.body_frame))
        self._bag, self._options = bag, replace(options, world_frame=world, body_frame=body)
        self._trees, self._track = defaultdict[str, Tree](Tree), Track()
        self._named: str | None = None
        self._parent = self._child = ""  # the tf frames of the pose topic
        self._world = ""
        self._children: set[str] = set()
        self._candidates, tf_topics = bag.of_type(*POSE_TYPES), bag.of_type(*TF_TYPES)
        self._topic = self._candidates[0] if len(self._candidates) == 1 and options.poses is None else None
        self._tf_requested = False
        if options.pose_topic is not None:
            if options.poses is not None:
                raise ShiftError("give --poses or --pose-topic, not both")
            topic = named_topic(bag, options.pose_topic, [*tf_topics, *self._candidates], "--pose-topic", "poses")
            self._named = topic
            self._topic, self._tf_requested = (None, True) if topic in tf_topics else (topic, False)
        needs_tf = options.poses is None or options.body_frame is not None
        self.topics = [*(topics_to_read(tf_topics, self._named) if needs_tf else ()), *filter(None, [self._topic])]

    def add(self, message: Message) -> None:
        """Stores a message from one of `topics`."""
        decoded = self._bag.decode(message)
        if message.topic == self._topic:
            self._parent, self._child = frame_of(decoded), getattr(decoded, "child_frame_id", "").lstrip("/")
            self._children.add(self._child)
            self._track.add(self._bag.stamp(message), *position_and_turn(decoded))
        else:
            self._trees[message.topic].add_message(decoded, is_static(message.topic), message.time_ns / 1e9)

    @cached_property
    def _tree(self) -> Tree:
        return joined(self._trees, self._named)

    def is_world(self, frame: str) -> bool:
        """Whether a frame is one that the bag's own poses are in, and so not a sensor's."""
        if self._options.poses is not None or not frame:
            return False
        if frame == self._parent and self._child not in ("", frame):
            return True
        holds_motion = frame == self._parent or bool(self._tree.moving_children(frame))
        return frame in (self._options.world_frame, *WORLD_NAMES) or bool(holds_motion and USUAL_WORLD.fullmatch(frame))

    def pair_registered(self, world: str, stamps: Floats, remarks: Remarks) -> Posed:
        """For clouds in the frame `world`: finds the pose, in that frame, of the body that their rays began at."""
        options, body = self._options, self._options.body_frame
        if options.world_frame not in (None, world):
            raise ShiftError(f"the clouds are in the world's frame {world}, so --world-frame cannot be another")
        if options.invert_poses or options.quaternion_order:
            raise ShiftError("the clouds are registered by the poses as they are, so no flag may change those")
        if self._topic and body in (None, self._child) and (links := self._tree.links(world, self._parent)) is not None:
            links, origin = [*links, self._topic_link()], self._topic
        elif self._candidates and not (self._topic or self._tf_requested or body):
            raise self._several_topics()
        else:
            usual = [DEFAULT_BODY_FRAME] if self._tree.links(world, DEFAULT_BODY_FRAME) else []
            bodies = [body] if body else usual or self._innermost_moving(world)
            links = self._tree.links(world, bodies[0]) if len(bodies) == 1 else None
            if not links:
                how = "name the sensor's tf frame with --body-frame, or pick a --topic that is in that frame"
                text = f"the clouds are in the world's frame {world}, and nothing says where their rays began: {how}"
                raise ShiftError(text, "missing_poses")
            origin = f"tf, from {world} to {bodies[0]}"
        remarks.facts["poses"] = origin
        remarks.notes.append(
            f"the clouds are in the world's frame {world}, so their rays begin at the poses of {origin}; "
            "--sensor-offset or --body-frame says where the sensor is, if it is not there"
        )
        return replace(self._along(links, stamps), world=world)

    def pair(self, sensor: str, stamps: Floats, remarks: Remarks) -> Posed:
        """Finds the pose at each of the frames' `stamps`. `sensor` is the name of the sensor's tf frame."""
        options = self._options
        if options.poses is not None:
            posed = pair_with_poses(len(stamps), stamps, find_poses(options, self._bag.path), options, remarks)
            extrinsics = Chain(self._extrinsic_links(options.body_frame, sensor) if options.body_frame else [])
            if extrinsics.moving:
                raise ShiftError(f"{', '.join(extrinsics.moving)} move, so --body-frame cannot go with --poses")
            if USUAL_WORLD.fullmatch(sensor):
                remarks.warnings.append(
                    f"the frames are in {sensor}, which sounds like the world's frame, but --poses takes them as the "
                    "sensor's own; if they are registered already, leave it out"
                )
            return replace(posed, mount=np.asarray(extrinsics.at(0)))
        if options.quaternion_order is not None:
            raise ShiftError("--quaternion-order is for pose files: a ROS message names the parts of its quaternion")
        if sensor in WORLD_NAMES or (sensor and sensor == self._parent and self._child not in ("", sensor)):
            # Rays from the world's origin would carve through whatever stands between it and the points.
            text = f"the frames are in the world's frame {sensor}: pick a --topic that is in the sensor's own frame"
            raise ShiftError(text, "missing_poses")
        links = self._from_tf(sensor, remarks) if self._tf_requested or options.pose_topic is None else None
        if links is None:
            links = self._from_topic(sensor, remarks)
        posed = self._along(links, stamps)
        if not np.allclose(posed.mount, np.eye(4)):
            position = ", ".join(f"{value:.3g}" for value in posed.mount[:3, 3] + 0.0)
            remarks.notes.append(
                f"tf's fixed transforms put {sensor} at ({position}) on the body; --body-frame with --sensor-offset "
                "gives other extrinsics"
            )
        return replace(posed, world=self._world)

    def _along(self, links: Links, stamps: Floats) -> Posed:
        # The fixed links at the sensor's end are its extrinsics. The diagnosis needs them apart from the poses.
        count = 1 + max((index for index, (_, track, _) in enumerate(links) if track.fixed is None), default=0)
        is_still = all(track.fixed is not None for _, track, _ in links)
        chain = Chain(links[:count], timed=is_still and bool(links) and not links[0][1].is_static)
        posed = pair_by_stamp(stamps + self._options.time_offset, chain.at, chain.moving)
        return replace(posed, mount=np.asarray(Chain(links[count:]).at(0)), body=links[count - 1][0] if links else "")

    def _innermost_moving(self, frame: str) -> list[str]:
        """Follows the only moving frame inwards, as from map over odom to a body. Several mean that it is unclear."""
        children = self._tree.moving_children(frame)
        for _ in WORLD_NAMES:
            if len(children) == 1 and USUAL_WORLD.fullmatch(children[0]):
                children = self._tree.moving_children(children[0])
        return children

    def _from_tf(self, sensor: str, remarks: Remarks) -> Links | None:
        """The tf links from the world to the sensor, or None if tf holds only the extrinsics."""
        options = self._options
        inner = options.body_frame if options.body_frame and options.sensor_offset is not None else sensor
        line = self._tree.ancestry(inner, until=options.world_frame)
        root = line[-1]
        if _EARTH.fullmatch(root) and not options.world_frame and (local := list(filter(USUAL_WORLD.fullmatch, line))):
            remarks.notes.append(f"the map is in {local[-1]}, and not in tf's root; --world-frame {root} picks that")
            root = local[-1]
        for world in [options.world_frame] if options.world_frame else [root, *WORLD_NAMES]:
            links = self._tree.links(world, inner)
            if links is None:
                continue
            moves = any(track.fixed is None for _, track, _ in links)
            is_world = bool(re.search("|".join(WORLD_NAMES), world))
            # Motion alone does not identify the world frame: a gimbal moves on its body, and a robot may stand still.
            is_gimbal = (
                moves and not is_world and bool(self._candidates) and world == (self._child or DEFAULT_BODY_FRAME)
            )
            if options.world_frame or (moves and not is_gimbal) or (is_world and links and not self._candidates):
                if options.invert_poses:
                    links = [(name, track, invert != (track.fixed is None)) for name, track, invert in links]
                self._world, remarks.facts["poses"] = world, f"tf, from {world} to {inner}"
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

    def _from_topic(self, sensor: str, remarks: Remarks) -> Links:
        if self._topic is None:
            raise self._several_topics()
        options, topic, links = self._options, self._topic, [self._topic_link()]
        if options.world_frame is not None:
            remarks.notes.append(f"--world-frame is ignored: the map is in the frame of {topic}")
        self._world, remarks.facts["poses"] = self._parent, topic
        if options.sensor_offset is not None:
            return links
        if options.body_frame:
            return links + self._extrinsic_links(options.body_frame, sensor)
        body = self._child or DEFAULT_BODY_FRAME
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

    def _several_topics(self) -> ShiftError:
        text = f"{self._bag.path} has several topics of poses; pick one:"
        return ShiftError(text + choices(self._bag, self._candidates, "--pose-topic"), "missing_poses")

    def _topic_link(self) -> tuple[str, Track, bool]:
        if len(self._children) > 1:
            names = ", ".join(sorted(self._children)[:8])
            text = f"{self._topic} mixes the poses of {names}: give the sensor's with --poses FILE"
            raise ShiftError(text, "missing_poses")
        return f"the poses of {self._topic}", self._track, self._options.invert_poses

    def _extrinsic_links(self, body: str, sensor: str) -> Links:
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
