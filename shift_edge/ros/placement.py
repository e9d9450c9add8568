"""Where a sensor is: its pose in the world at a stamp, and its extrinsics on the vehicle."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ShiftError
from ..poses import Floats, body_pose
from ..recordings import Options
from ..recordings.poses.extrinsics import read_offset
from ..recordings.poses.pairing import no_time_overlap
from ..recordings.poses.rigid import inverted, turn_between
from ..recordings.ros.tf import USUAL_WORLD, WORLD_NAMES
from ..wire.protocol import Body
from .poses import Poses, PoseSource
from .transforms import Link, holds, product

_GRACE_S = 1.0  # for /tf_static to be discovered
_UPRIGHT = np.cos(np.radians(45))
_SAME_MOUNT = 0.02


class NotYet(ShiftError):
    """What a frame lacks may still come."""


class Mount(NamedTuple):
    """`offset` is the sensor's pose in the body's frame, for a sensor that has the axes `axes`."""

    offset: Floats
    axes: str


class Placement:
    """Places the sensor whose frames have the tf frame `frame`. `note` tells the user what it assumes."""

    def __init__(self, frame: str, options: Options, poses: Poses, note: Callable[[str], None]) -> None:
        self._frame, self._options, self._poses, self._note = frame, options, poses, note
        self._given = None if options.sensor_offset is None else read_offset(options.sensor_offset)
        self._grace_ends = time.monotonic() + _GRACE_S
        self._guess: Mount | None = None
        self._unposed: deque[tuple[float, float]] = deque(maxlen=32)  # stamps and arrivals

    def source(self) -> PoseSource:
        source = self._poses.find(self._frame, accept_still=time.monotonic() > self._grace_ends)
        if source is None:
            error = self._poses.why_none(self._frame)
            raise NotYet(error.message, error.code)
        return source

    @property
    def is_in_world(self) -> bool:
        source, frame = self._poses.source, self._frame
        if frame in WORLD_NAMES or (source and frame and frame == source.world != source.body):
            return True
        return bool(USUAL_WORLD.fullmatch(frame) and (self._poses.tree.children(frame) or frame == "camera_init"))

    def body_at(self, stamp: float) -> Floats | None:
        """The body's pose in the world, or None. Raises NotYet if the poses have not reached the stamp."""
        pose = _known(self.source().links, stamp, is_mount=False)
        return inverted(pose) if pose is not None and self._options.invert_poses else pose

    def frame_in_world(self, stamp: float) -> Floats | None:
        """For a cloud in a world's frame: the pose of that frame in the map's."""
        world = self.source().world
        if (links := self._poses.tree.path(world or self._frame, self._frame)) is None:
            text = f"the clouds are in the world's frame {self._frame}, and tf does not link that to the poses' {world}"
            raise NotYet(f"{text}, so nothing says where their rays began", "missing_poses")
        return _known(links, stamp, is_mount=True)

    def mount_at(self, stamp: float, stored_axes: str, configured: Body | None, sensor: str) -> Mount | None:
        """The mount from the parameters, or else from tf, or else from the service's settings for `sensor`."""
        axes = self._options.pose_axes
        if self._given is not None:
            return Mount(self._given, axes or stored_axes)
        body = self._poses.body
        if not self.is_in_world and (links := self._links_from(body)) is not None:
            offset = _known(links, stamp, is_mount=True)
            return None if offset is None else self._replace_guess(Mount(offset, axes or stored_axes))
        if not self.is_in_world and configured is None and time.monotonic() < self._grace_ends:
            raise NotYet("tf does not link the body to the sensor", "missing_poses")
        mount = Mount(as_matrix(configured), axes or "body")
        if self._guess is None:
            cause = f"nothing links {body} to the sensor's frame {self._frame}"
            if self.is_in_world:
                cause = f"the clouds are in the world's frame {self._frame}"
            place = "the sensor's mount is that of" if configured else "the sensor is at the body's origin, for want of"
            self._note(f"{cause}, so {place} sensors.{sensor}.position and rpy_deg in the service's settings")
        self._guess = mount
        return mount

    def extrinsics(self, body: Floats, in_body: Floats, sensor_axes: str, configured: Body | None) -> Floats | None:
        """The sensor's pose on the vehicle, or None for that of the service's settings.

        The body's frame stands for the vehicle only if it is upright: a VIO's is often the camera's own.
        """
        usual = as_matrix(configured) @ turn_between(sensor_axes, "body")
        if self._poses.vehicle_in_body is None:
            is_vehicle = configured is None and body[2, 2] > _UPRIGHT and self._frame != self._poses.body
            self._poses.vehicle_in_body = np.eye(4) if is_vehicle else in_body @ inverted(usual)
        if configured is not None:
            return None
        found = np.asarray(np.linalg.solve(self._poses.vehicle_in_body, in_body), np.float64)
        return None if np.abs(found - usual).max() < 1e-9 else found

    def why_unposed(self, stamp: float, arrival: float) -> ShiftError:
        """The error for a frame whose stamp the poses do not cover."""
        if self._unposed and not 0 <= arrival - self._unposed[-1][1] < _GRACE_S:
            self._unposed.clear()
        self._unposed.append((stamp, arrival))
        source = self.source()
        links = source.links + (self._links_from(source.body) or [])
        timed = source.timed | {link[0]: link[1] for link in links if not holds(link, is_mount=True)}
        if silent := [name for name, track in timed.items() if track.silence_s > 2 * _GRACE_S]:
            return ShiftError(f"no frame has a pose: {', '.join(silent)} have stopped", "missing_poses")
        parts = {name: track.since(self._unposed[0][1]) for name, track in timed.items()}
        if not parts:
            return ShiftError("no frame has a pose: tf holds no valid transform for it", "missing_poses")
        return no_time_overlap(np.array([each for each, _ in self._unposed]), parts)

    def _links_from(self, body: str) -> list[Link] | None:
        tree, source = self._poses.tree, self._poses.source
        if (links := tree.path(body, self._frame)) is not None or source is None:
            return links
        # A PoseStamped does not name its body, so tf may reach the sensor only from the world.
        links = tree.path(source.world, self._frame)
        if not links or all(track.is_static for _, track, _ in links):
            return None
        return [(name, track, not invert) for name, track, invert in reversed(source.links)] + links

    def _replace_guess(self, mount: Mount) -> Mount:
        guess, self._guess = self._guess, None
        if guess is not None:
            old, new = (each.offset @ turn_between("body", each.axes) for each in (guess, mount))
            if np.abs(old - new).max() > _SAME_MOUNT:
                self._poses.vehicle_in_body = None
                self._poses.on_new_world(f"tf now puts {self._frame} elsewhere than its earlier frames assumed")
        return mount


def as_matrix(configured: Body | None) -> Floats:
    """A mount of the service's status, with a body's axes."""
    if configured is None:
        return np.eye(4)
    return body_pose(configured["position"], *configured["rpy_deg"][::-1])


def _known(links: list[Link], stamp: float, is_mount: bool) -> Floats | None:
    pose = product(links, stamp, is_mount)
    if pose is None and any(not holds(link, is_mount) and link[1].stamps[-1:] < [stamp] for link in links):
        raise NotYet("the poses have not reached its stamp", "late_poses")
    return pose
