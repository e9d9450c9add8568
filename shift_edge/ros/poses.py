"""Chooses where the body's poses come from: a topic of poses, or else tf."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import ShiftError
from ..poses import Floats
from ..recordings.ros.messages import frame_of, position_and_turn, stamp_of
from ..recordings.ros.tf import DEFAULT_BODY_FRAME, USUAL_WORLD
from .notices import Notices
from .transforms import JUMP_BACK_S, SILENT_S, Link, LiveTrack, LiveTree, holds, product


@dataclass(frozen=True)
class PoseSource:
    """The links that give the pose of the frame `body` in `world`."""

    origin: str
    world: str
    body: str
    links: list[Link]

    @property
    def timed(self) -> dict[str, LiveTrack]:
        """The tracks that must keep coming, by name."""
        return {link[0]: link[1] for link in self.links if not holds(link, is_mount=False)}

    @property
    def silence_s(self) -> float:
        """The time since the last pose came. It is 0 for a body that only fixed transforms place."""
        return max((track.silence_s for track in self.timed.values()), default=0.0)


class Vehicle(NamedTuple):
    """The newest pose of the vehicle, whose x is forward and z up."""

    pose: Floats
    frame: str
    stamp: float
    silence_s: float


@dataclass
class _Topic:
    parent: str
    child: str
    track: LiveTrack = field(default_factory=LiveTrack)


class Poses:
    """Keeps tf and the pose topics. Hold `lock` to use it.

    `on_new_world` is called with a reason when the poses no longer fit the map.
    """

    def __init__(self, world: str, body: str, notices: Notices, on_new_world: Callable[[str], None]) -> None:
        self._world, self._body = world.lstrip("/"), body.lstrip("/")
        self._notices, self.on_new_world = notices, on_new_world
        self.lock = threading.RLock()
        self.tree = LiveTree()
        self._topics: dict[str, _Topic] = {}
        self.source: PoseSource | None = None
        self._restarts = 0
        self.vehicle_in_body: Floats | None = None  # the first sensor sets it

    @property
    def world(self) -> str:
        """The frame of the map."""
        return (self.source and self.source.world) or self._world or "map"

    @property
    def body(self) -> str:
        return self.source.body if self.source else self._body or DEFAULT_BODY_FRAME

    def add_pose(self, topic: str, message: Any, now: Callable[[], float]) -> None:
        """Stores an Odometry, a PoseStamped or the like. One without a stamp gets the time now."""
        frames = frame_of(message), getattr(message, "child_frame_id", "").lstrip("/")
        known = self._topics.get(topic)
        if known is None or (known.parent, known.child) != frames:
            if known and known.track.silence_s < SILENT_S:
                names = f"{known.child or 'a body'} in {known.parent} and {frames[1] or 'a body'} in {frames[0]}"
                self._notices.warn(("mixed", topic), f"{topic} mixes the poses of {names}: the first count", False)
                return
            known = self._topics[topic] = _Topic(*frames)
        stamp = stamp_of(message) or now()
        if known.track.stamps and stamp < known.track.stamps[-1] - JUMP_BACK_S:
            self.rewind(stamp)
        known.track.add(stamp, *position_and_turn(message))

    def add_tf(self, message: Any, is_static: bool, now: Callable[[], float]) -> None:
        for each in message.transforms:
            track = self.tree.add(frame_of(each), each.child_frame_id.lstrip("/"), is_static)
            assert isinstance(track, LiveTrack)
            stamp = stamp_of(each) or now()
            if not track.is_static and track.stamps and stamp < track.stamps[-1] - JUMP_BACK_S:
                track.forget()
            track.add(stamp, each.transform.translation, each.transform.rotation)

    def rewind(self, stamp: float) -> None:
        """Forgets the poses from before time went back to `stamp`, as it does when a bag loops."""
        for track in [*self.tree.tracks(), *(topic.track for topic in self._topics.values())]:
            if not track.is_static and track.stamps and track.stamps[-1] > stamp + JUMP_BACK_S:
                track.forget()

    def find(self, sensor: str, accept_still: bool = False) -> PoseSource | None:
        """The source of poses. It changes only once it is silent. `sensor` is a frame to look for in tf.

        A body that only fixed transforms place needs `accept_still`, since its real poses may be about to come.
        """
        last = self.source
        if last is None or last.silence_s > SILENT_S or not last.timed:
            topics = sorted(self._topics, key=lambda name: not self._topics[name].child)  # Odometry names its body
            found = [*map(self._from_topic, topics), self._from_tf(sensor)]
            live = [each for each in found if each and each.silence_s <= SILENT_S and (each.timed or accept_still)]
            if live and live[0] != last:
                self._adopt(live[0])
        if self.source and (restarts := _restarts(self.source)) != self._restarts:
            self._restarts = restarts
            self.on_new_world(f"the poses of {self.source.origin} began again at their origin, as after a restart")
        return self.source

    def vehicle(self) -> Vehicle | None:
        with self.lock:
            try:
                source = self.source or self.find(self.body)
            except ShiftError:  # a sensor's frames report it
                return None
            if source is None or not all(track.stamps for track in source.timed.values()):
                return None
            stamp = min((track.stamps[-1] for track in source.timed.values()), default=np.inf)
            if (pose := product(source.links, stamp)) is None:
                return None
            in_body = self.vehicle_in_body
            if in_body is None or np.allclose(in_body[:3, :3], np.eye(3), atol=0.02):
                return Vehicle(pose, source.body, stamp, source.silence_s)
            return Vehicle(pose @ in_body, DEFAULT_BODY_FRAME, stamp, source.silence_s)

    def why_none(self, sensor: str) -> ShiftError:
        frames = ", ".join(self.tree.frames()[:40])
        if self._topics and self._world:
            parents = ", ".join(topic.parent for topic in self._topics.values())
            text = f"the poses are in {parents}, and tf does not link that to the world_frame {self._world}"
        elif self._topics:
            text = f"none of {', '.join(self._topics)} is a finite position with a unit quaternion"
        elif frames:
            text = (
                f"tf does not link the sensor's frame {sensor!r} to {self._world or 'a world'}; its frames are "
                f"{frames}: publish that link, or remap odom or pose to a topic of poses"
            )
        else:
            text = "no poses have come (tf, Odometry or PoseStamped): remap odom or pose to a topic of poses"
        return ShiftError(text, "missing_poses")

    def _adopt(self, source: PoseSource) -> None:
        last, self.source, self._restarts = self.source, source, _restarts(source)
        self._notices.note(f"the poses of {source.body} in {source.world} are those of {source.origin}")
        if last and last.body != source.body:
            self.vehicle_in_body = None
        if last and last.world != source.world:
            self.on_new_world(f"the poses were in {last.world}, and are now in {source.world}")

    def _from_topic(self, name: str) -> PoseSource | None:
        topic = self._topics[name]
        world = self._world or topic.parent
        if (links := self.tree.path(world, topic.parent or world)) is None:
            return None
        body = self._body or topic.child or DEFAULT_BODY_FRAME
        return PoseSource(name, world, body, [*links, (f"the poses of {name}", topic.track, False)])

    def _from_tf(self, sensor: str) -> PoseSource | None:
        """By default the world is the innermost one, such as odom: a jump of map in a loop closure would blur walls."""
        line = self.tree.ancestry(self._body or self._mover_in(sensor))
        usual = [frame for frame in line[1:] if USUAL_WORLD.fullmatch(frame)]
        world = self._world or (usual or line[::-1])[0]
        within = line[: line.index(world)] if world in line else line
        moving = [frame for frame, parent in zip(within, line[1:], strict=False) if frame in self.tree.children(parent)]
        bodies = [self._body] if self._body else [frame for frame in within if frame == DEFAULT_BODY_FRAME]
        bodies += [frame for frame in reversed(moving) if frame not in usual] + within[:1]
        links = self.tree.path(world, bodies[0]) if bodies else None
        if not links:
            return None
        source = PoseSource("tf", world, bodies[0], links)
        has_moved = any(not track.is_constant and len(track.stamps) > 1 for track in source.timed.values())
        return source if usual or self._world or (has_moved and world != DEFAULT_BODY_FRAME) else None

    def _mover_in(self, frame: str) -> str:
        """The body that clouds in a world's frame were taken from. Any other frame is a sensor's own."""
        while USUAL_WORLD.fullmatch(frame):
            if self.tree.path(frame, DEFAULT_BODY_FRAME):
                return DEFAULT_BODY_FRAME
            if len(children := self.tree.children(frame)) != 1 or children[0] in self.tree.ancestry(frame):
                break
            frame = children[0]
        return frame


def _restarts(source: PoseSource) -> int:
    return sum(track.restarts for track in source.timed.values())
