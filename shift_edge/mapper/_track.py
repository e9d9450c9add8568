"""Decides which poses to believe, and tells the core what space the vehicle has occupied."""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config import Config
from ..poses import body_pose, transform
from ._native import Pointer, ffi, lib, pointer

Vector = tuple[float, ...]

_STEADY_STEPS = 3  # after this many that agree, a jump puts the pose in doubt
_DOUBT_FRAMES = 5
_PROVISIONAL_FRAMES = 10  # in which a second jump takes back the space that the first one marked
_TRUSTED_STEPS = 6  # only a run of more smooth steps than this erases obstacles
_SMOOTH_M = 0.1
_MAX_TURN = math.radians(15)  # more than in the step before
_MAX_FRAMES_DROPPED = 4
_MAX_TILT_CHANGE = math.radians(60)  # a larger one during a reset means that the new world has another vertical
_REMEMBERED_STEPS = 32
_MAX_COORDINATE = 1e15
_START_FIELDS = ("centre", "up", "radius", "lowest", "slope", "has_climbed")


class BodyPose:
    """A pose, with its parts as plain numbers: NumPy is slow on so few."""

    __slots__ = ("matrix", "position", "rotation")

    def __init__(self, matrix: NDArray[np.float64]) -> None:
        self.place(matrix)

    def place(self, matrix: NDArray[np.float64]) -> None:
        self.matrix = matrix
        x, y, z, _ = matrix.tolist()
        self.position: Vector = (x[3], y[3], z[3])
        self.rotation: list[float] = x[:3] + y[:3] + z[:3]

    def step_from(self, other: "BodyPose") -> Vector:
        return _along(self.position, other.position, -1)

    def turn_from(self, other: "BodyPose") -> float:
        return 2 * math.asin(min(math.dist(self.rotation, other.rotation) / math.sqrt(8), 1))


def _along(start: Vector, direction: Vector, times: float) -> Vector:
    return start[0] + times * direction[0], start[1] + times * direction[1], start[2] + times * direction[2]


def _guess_step(before: BodyPose, last: BodyPose, pose: BodyPose) -> NDArray[np.float64]:
    """The body's motion from `last` to `pose`, which is in a new world frame. It is in the body's frame at `last`.

    The heading and the velocity are taken to go on, for two frames: the one in transit is usually lost. The tilt is
    measured, since an estimator keeps its z axis vertical, and a vehicle that brakes tilts far in one frame.
    """
    old, new = last.matrix[:3, :3], pose.matrix[:3, :3]
    step = np.eye(4)
    step[:3, :3], step[:3, 3] = before.matrix[:3, :3].T @ old, 2 * old.T @ last.step_from(before)
    change = new @ (old @ step[:3, :3]).T
    if change[2, 2] > math.cos(_MAX_TILT_CHANGE):
        yaw_deg = math.degrees(math.atan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1]))
        step[:3, :3] = old.T @ body_pose((0, 0, 0), -yaw_deg)[:3, :3] @ new
    return step


class _Step(Enum):
    PLAUSIBLE = auto()
    JUMP = auto()  # the motion before it does not explain it
    CONFIRMS_JUMP = auto()  # it goes on as the jump did, so the vehicle has only become faster
    ENDS_JUMP = auto()  # back to where the vehicle would be without the jump


class Verdict(NamedTuple):
    """What the track makes of a frame's pose."""

    pose: BodyPose
    step: _Step
    in_doubt: bool  # the frame should remove no obstacle


@dataclass
class _Jump:
    origin: BodyPose  # the last pose before it
    before: BodyPose | None  # the one before that
    start: Pointer
    is_first_step: bool
    frames: int = 0


def _pack_poses(*poses: BodyPose | None) -> list[list[float]]:
    return [pose.matrix.ravel().tolist() for pose in poses if pose]


def _unpack_poses(packed: list[list[float]]) -> list[BodyPose | None]:
    matrices = np.array(packed, float).reshape(-1, 4, 4)
    if not (np.abs(matrices) < _MAX_COORDINATE).all():
        raise ValueError("a pose is not finite")
    return [*map(BodyPose, matrices), *[None] * (2 - len(matrices))]


def _pack_start(start: Pointer) -> dict[str, Any]:
    fields = {name: getattr(start, name) for name in _START_FIELDS}
    return fields | {"centre": list(start.centre), "up": [list(up) for up in start.up]}


def _unpack_start(packed: dict[str, Any]) -> Pointer:
    try:
        return ffi.new("shift_start *", {name: packed[name] for name in _START_FIELDS})
    except (IndexError, OverflowError) as error:
        raise ValueError(str(error)) from None


def _count(value: object) -> int:
    if not (isinstance(value, int) and 0 <= value < _MAX_COORDINATE):
        raise ValueError("a count is not a whole number")
    return value


class Track:
    """The body's poses, one for each frame that gave evidence.

    A failure to mark space is ignored: the frame is already fused, and the space stays unknown, which is safe.
    """

    def __init__(self, handle: Pointer, config: Config) -> None:
        self._handle = handle
        self._radius: float = config["vehicle.radius"]
        self._start_radius: float = config["vehicle.start_radius"]
        self._max_step: float = config["vehicle.max_step"]
        self._tolerance: float = max(self._radius / 2, config["map.voxel_size"])
        self._restart()

    def _restart(self) -> None:
        self._pose: BodyPose | None = None
        self._before: BodyPose | None = None  # the pose before that, unless there was a jump between
        self._is_live = False  # a loaded map's last pose may be long ago
        self._carried: tuple[Pointer, BodyPose, BodyPose | None] | None = None
        self._is_lost = False  # the first pose is no start
        self._jump: _Jump | None = None
        self._steps: deque[tuple[Vector, Vector]] = deque(maxlen=_REMEMBERED_STEPS)
        self._steady = self._smooth = self._doubt = 0

    @property
    def position(self) -> Vector | None:
        return self._pose.position if self._pose else None

    def judge(self, matrix: NDArray[np.float64]) -> Verdict:
        """Compares a body pose with the motion so far, before its frame is fused."""
        pose, last = BodyPose(matrix), self._pose
        if last is None:
            return Verdict(pose, _Step.JUMP, False)
        step = self._classify(last, pose)
        if step in (_Step.CONFIRMS_JUMP, _Step.ENDS_JUMP):
            return Verdict(pose, step, False)
        turn = pose.turn_from(last)
        is_sudden = turn > _MAX_TURN and turn > _MAX_TURN + (last.turn_from(self._before) if self._before else 0)
        surprises = (step is _Step.JUMP or is_sudden) and self._steady >= _STEADY_STEPS
        return Verdict(pose, step, surprises or self._doubt > 0)

    def add(self, verdict: Verdict) -> None:
        """Extends the track, once the frame has been fused."""
        (pose, step, in_doubt), last, before, jump = verdict, self._pose, self._before, self._jump
        self._pose, self._before = pose, last if step in (_Step.PLAUSIBLE, _Step.CONFIRMS_JUMP) else None
        self._is_live = True
        if last is None:
            self._begin(pose)
            return
        self._doubt = (self._doubt or _DOUBT_FRAMES) - 1 if in_doubt else 0
        self._steady = 0 if in_doubt else self._steady + 1
        is_smooth = before is not None and math.dist(pose.step_from(last), last.step_from(before)) <= _SMOOTH_M
        self._smooth = self._smooth + 1 if is_smooth and not in_doubt else 0
        if step is _Step.JUMP:
            self._note_jump(last, before, pose)
        elif jump and step is _Step.ENDS_JUMP:
            self._take_back(jump)
            self._mark(jump.origin, pose)
        else:
            if jump and step is _Step.CONFIRMS_JUMP:
                self._mark(jump.origin, last)
            self._mark(last, pose)
            if jump:
                jump.frames += 1
                self._jump = jump if step is _Step.PLAUSIBLE and jump.frames < _PROVISIONAL_FRAMES else None
        if self._smooth > _TRUSTED_STEPS:
            count = self._smooth if self._smooth == _TRUSTED_STEPS + 1 else 1
            for back in range(min(count, len(self._steps)), 0, -1):
                lib.shift_erase_missed(self._handle, *self._steps[-back], self._radius)

    def reset(self, at_start: bool, lost: bool) -> None:
        """Resets the core's map. With neither flag, the next frame brings back the clear space around the body."""
        carried, lost = self._carried, lost or (self._is_lost and not at_start)
        if self._pose is not None and self._is_live:
            surroundings = ffi.new("shift_surroundings *")
            lib.shift_read_surroundings(self._handle, pointer("double", self._pose.matrix), surroundings)
            carried = surroundings, self._pose, self._before
        lib.shift_reset(self._handle)
        self._restart()
        self._carried, self._is_lost = None if at_start or lost else carried, lost

    def move(self, new_from_old: NDArray[np.float64]) -> None:
        """Follows a change of the world frame."""
        poses = [
            self._pose,
            self._before,
            *((self._jump.origin, self._jump.before) if self._jump else ()),
        ]
        for pose in set(filter(None, poses)):
            pose.place(new_from_old @ pose.matrix)
        moved = transform(new_from_old, np.reshape(self._steps, (-1, 3))).reshape(-1, 2, 3).tolist()
        self._steps = deque(((tuple(start), tuple(end)) for start, end in moved), _REMEMBERED_STEPS)

    def state(self) -> dict[str, Any]:
        """The `track` object of a map file's header."""
        jump = self._jump and {
            "poses": _pack_poses(self._jump.origin, self._jump.before),
            "start": _pack_start(self._jump.start),
            "is_first_step": self._jump.is_first_step,
            "frames": self._jump.frames,
        }
        return {
            "start": _pack_start(self._start()),
            "poses": _pack_poses(self._pose, self._before),
            "steps": [[*start, *end] for start, end in self._steps],
            "counts": [self._steady, self._smooth, self._doubt],
            "jump": jump,
        }

    def restore(self, state: dict[str, Any], position: Vector | None) -> None:
        """Takes a `state`, which is empty before format version 3. Raises ValueError if it is malformed."""
        if state:
            self._pose, self._before = _unpack_poses(state["poses"])
            steps = np.array(state["steps"], float).reshape(-1, 2, 3).tolist()
            self._steps.extend((tuple(start), tuple(end)) for start, end in steps)
            self._steady, self._smooth, self._doubt = map(_count, state["counts"])
            if jump := state["jump"]:
                origin, before = _unpack_poses(jump["poses"])
                if origin is None:
                    raise ValueError("its jump has no pose")
                start = _unpack_start(jump["start"])
                self._jump = _Jump(origin, before, start, bool(jump["is_first_step"]), _count(jump["frames"]))
            if lib.shift_restore_start(self._handle, _unpack_start(state["start"])) != lib.SHIFT_OK:
                raise ValueError("a number of its start is outside its range")
        if self._pose is None and position is not None:
            matrix = np.eye(4)
            matrix[:3, 3] = position
            self._pose = BodyPose(matrix)

    def _begin(self, pose: BodyPose) -> None:
        if self._carried is not None:
            self._assume_surroundings(*self._carried, pose)
        elif self._start_radius > 0 and not self._is_lost:
            lib.shift_assume_start(self._handle, pointer("double", pose.matrix), self._start_radius)
        self._carried, self._is_lost = None, False
        self._mark(pose, pose)

    def _assume_surroundings(
        self, surroundings: Pointer, last: BodyPose, before: BodyPose | None, pose: BodyPose
    ) -> None:
        before = before or last
        farthest = _MAX_FRAMES_DROPPED * math.dist(before.position, last.position) + _SMOOTH_M
        is_same_world = math.dist(last.position, pose.position) <= farthest and pose.turn_from(last) <= _MAX_TURN
        step = np.linalg.inv(last.matrix) @ pose.matrix if is_same_world else _guess_step(before, last, pose)
        radius = max(self._start_radius, self._radius)
        lib.shift_assume_surroundings(
            self._handle, surroundings, pointer("double", pose.matrix), pointer("double", step), radius
        )

    def _classify(self, last: BodyPose, pose: BodyPose) -> _Step:
        step, jump = pose.step_from(last), self._jump
        length = math.hypot(*step)
        if jump and jump.frames == 0:
            jumped = last.step_from(jump.origin)
            if max(length, size := math.hypot(*jumped)) <= self._max_step and math.dist(step, jumped) <= size / 2:
                return _Step.CONFIRMS_JUMP
        if length <= self._max_step and (length <= self._tolerance or self._keeps_speed(last, step)):
            return _Step.PLAUSIBLE
        if jump:
            expected = _along(jump.origin.position, jump.origin.step_from(jump.before or jump.origin), jump.frames + 2)
            if math.dist(pose.position, expected) <= self._tolerance:
                return _Step.ENDS_JUMP
        return _Step.JUMP

    def _keeps_speed(self, last: BodyPose, step: Vector) -> bool:
        """Whether a step is not much longer than the last, or is the last one again over a few dropped frames."""
        velocity = last.step_from(self._before or last)
        if (speed := math.hypot(*velocity)) == 0:
            return False
        frames = min(max(float(np.dot(step, velocity)) / speed / speed, 0), _MAX_FRAMES_DROPPED)
        return math.hypot(*step) <= 1.5 * speed or math.hypot(*_along(step, velocity, -frames)) <= self._tolerance

    def _note_jump(self, last: BodyPose, before: BodyPose | None, pose: BodyPose) -> None:
        # The first step has no motion before it to disagree with.
        is_first = len(self._steps) <= 1 and math.dist(last.position, pose.position) <= self._max_step
        if self._jump is not None and not self._jump.is_first_step:
            self._take_back(self._jump)
        self._jump, self._steady = _Jump(last, before, self._start(), is_first), 0
        self._mark(last if is_first else pose, pose)

    def _take_back(self, jump: _Jump) -> None:
        for _ in range(min(jump.frames + 1, len(self._steps))):
            lib.shift_forget_track(self._handle, *self._steps.pop(), self._radius)
        lib.shift_restore_start(self._handle, jump.start)
        for step in self._steps:  # where the real track ran through the same space
            lib.shift_mark_track(self._handle, *step, self._radius)
        self._jump = None

    def _mark(self, start: BodyPose, end: BodyPose) -> None:
        if self._radius == 0:
            return
        is_too_long = math.dist(start.position, end.position) > self._max_step
        step = end.position if is_too_long else start.position, end.position
        if not self._steps or self._steps[-1] != step:
            lib.shift_mark_track(self._handle, *step, self._radius)
        self._steps.append(step)

    def _start(self) -> Pointer:
        start = ffi.new("shift_start *")
        lib.shift_get_start(self._handle, start)
        return start
