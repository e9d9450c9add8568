"""The tf tree: the transforms between named frames, over time."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import ShiftError
from ...poses import Floats
from ..poses.rigid import from_quaternions, has_unit_quaternion, inverted
from ..poses.trajectory import Trajectory
from .messages import frame_of, stamp_of

WORLD_NAMES = ("map", "world", "odom")
USUAL_WORLD = re.compile(r"(.*[/_])?(map|world|odom|camera_init)(_ned|_enu)?")  # also of a vehicle, and FAST-LIO's
DEFAULT_BODY_FRAME = "base_link"


class Track:
    """The published poses of one tf frame in its parent frame."""

    def __init__(self) -> None:
        self.values = array("d")  # rows of a stamp, a position and a quaternion
        self.is_static = False

    def add(self, stamp: float, position: Any, turn: Any) -> None:
        """Appends a pose. `position` has the fields x, y and z, and the quaternion `turn` also has w."""
        self.values.extend((stamp, position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))
        for cached in ("rows", "fixed"):
            self.__dict__.pop(cached, None)

    @cached_property
    def rows(self) -> Floats:
        """The valid poses as rows of `stamp x y z qx qy qz qw`. A lost tracker's zeros and NaNs are left out."""
        rows = np.frombuffer(self.values).reshape(-1, 8)
        return rows[np.isfinite(rows).all(axis=1) & has_unit_quaternion(rows[:, 1:])]

    @cached_property
    def fixed(self) -> Floats | None:
        """The 4x4 pose if it never changes, or else None. ROS 1 repeats its static transforms on /tf."""
        never_changes = self.is_static or (self.rows[:, 1:] == self.rows[-1:, 1:]).all()
        return from_quaternions(self.rows[-1:, 1:])[0] if len(self.rows) and never_changes else None

    def agrees_with(self, other: "Track") -> bool:
        """Whether both hold the same poses, as when a topic is relayed."""
        if self.fixed is None or other.fixed is None:
            return np.array_equal(self.rows, other.rows)
        return np.allclose(self.fixed, other.fixed, rtol=0, atol=1e-6)

    def trajectory(self, invert: bool = False) -> Trajectory:
        """The poses, or their inverses, as a Trajectory that interpolates them."""
        poses = from_quaternions(self.rows[:, 1:])
        return Trajectory(self.rows[:, 0], inverted(poses) if invert else poses)


class Chain:
    """The product of the transforms between two frames, as they are when the chain is built."""

    def __init__(self, links: Iterable[tuple[str, Track, bool]], timed: bool = False) -> None:
        """Each link is a name, a track, and whether to invert it.

        With `timed`, the first link is valid only during its stamps, even if it never changes.
        """
        self._factors: list[Floats | Trajectory] = []
        self.moving: dict[str, Trajectory] = {}
        for name, track, invert in links:
            if not len(track.rows):
                raise ShiftError(f"none of {name} is a finite position with a unit quaternion", "missing_poses")
            if track.fixed is None or (timed and not self._factors):
                self._factors.append(self.moving.setdefault(name, track.trajectory(invert)))
            else:
                self._factors.append(inverted(track.fixed) if invert else track.fixed)

    def at(self, stamp: float) -> Floats | None:
        """The 4x4 product at a stamp in seconds, or None if a moving link is not known then."""
        product = np.eye(4)
        for factor in self._factors:
            pose = factor.at(stamp) if isinstance(factor, Trajectory) else factor
            if pose is None:
                return None
            product = product @ pose
        return product


class Tree:
    """The tf frames, with a Track from each to its parent."""

    def __init__(self, track_type: type[Track] = Track) -> None:
        self._parents: dict[str, dict[str, Track]] = defaultdict(lambda: defaultdict(track_type))  # by child, by parent
        self._rivals: dict[str, list[str]] = {}  # by child: the topics that disagree about it

    def add(self, parent: str, child: str, is_static: bool) -> Track:
        """Returns the track of `child` in `parent`, and creates it if it is new."""
        track = self._parents[child][parent]
        track.is_static |= is_static
        return track

    def add_message(self, message: Any, is_static: bool, arrival: float) -> None:
        """Adds the transforms of a TFMessage. One without a stamp gets `arrival`, in seconds."""
        for each in message.transforms:
            track = self.add(frame_of(each), each.child_frame_id.lstrip("/"), is_static)
            track.add(stamp_of(each) or arrival, each.transform.translation, each.transform.rotation)

    def adopt(self, trees: Mapping[str, "Tree"]) -> None:
        """Adds the frames that it lacks from these trees, by topic. One that they disagree about cannot be used."""
        topics_of = defaultdict(list)
        for topic, tree in trees.items():
            for child in tree._parents.keys() - self._parents.keys():
                topics_of[child].append(topic)
        for child, topics in topics_of.items():
            first, *others = (trees[topic]._parents[child] for topic in topics)
            self._parents[child] = first
            for other in others:
                if other.keys() != first.keys() or not all(other[key].agrees_with(first[key]) for key in first):
                    self._rivals[child] = topics

    def moving_children(self, frame: str) -> list[str]:
        """The frames that move directly in this one."""
        return [child for child, tracks in self._parents.items() if frame in tracks and tracks[frame].fixed is None]

    def frames(self) -> list[str]:
        """The names of all frames, sorted."""
        return sorted({*self._parents, *(parent for parents in self._parents.values() for parent in parents)})

    def ancestry(self, frame: str, until: str | None = None) -> list[str]:
        """Lists a frame, its parent, and so on up to the root or to `until`."""
        line, seen = [frame], {frame}
        while line[-1] != until and (parents := list(self._parents.get(line[-1], ()))):
            if topics := self._rivals.get(line[-1]):
                fault = f"{' and '.join(topics[:8])} each publish the frame {line[-1]}, and disagree"
                raise ShiftError(f"{fault}: name the one with the sensor's poses with --pose-topic", "missing_poses")
            if len(parents) > 1 or parents[0] in seen:
                fault = f"several parents ({', '.join(parents)})" if len(parents) > 1 else "itself as an ancestor"
                how = "give --pose-topic with --sensor-offset, or --poses"
                raise ShiftError(f"in tf, the frame {line[-1]} has {fault}: {how}", "missing_poses")
            line.append(parents[0])
            seen.add(parents[0])
        return line

    def links(self, outer: str, inner: str) -> list[tuple[str, Track, bool]] | None:
        """The links of a Chain for the pose of `inner` in `outer`, or None if the frames are not connected."""
        up = self.ancestry(inner, until=outer)
        down = [outer] if up[-1] == outer else self.ancestry(outer)
        shared = next(filter(set(down).__contains__, up), None)
        if shared is None:
            return None
        steps = [(child, True) for child in down[: down.index(shared)]]
        steps += [(child, False) for child in reversed(up[: up.index(shared)])]
        return [
            (f"the transforms {parent} > {child}", track, invert)
            for child, invert in steps
            for parent, track in self._parents[child].items()
        ]
