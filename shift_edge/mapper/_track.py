"""Decides which poses to believe, and tells the core what space the vehicle has occupied."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config import Config
from ._native import Pointer, ffi, lib, pointer

Pose = NDArray[np.float64]

_STEADY_STEPS = 3  # after this many that agree, a jump puts the pose in doubt
_DOUBT_FRAMES = 5
_PROVISIONAL_FRAMES = 10  # in which a second jump takes back the space that the first one marked
_TRUSTED_STEPS = 6  # only a run of more smooth steps than this erases obstacles
_SMOOTH_M = 0.1
_MAX_TURN = math.radians(15)  # more than in the step before
_MAX_FRAMES_DROPPED = 4
_REMEMBERED_STEPS = 64
_START_FIELDS = ("centre", "up", "radius", "lowest", "slope", "has_climbed")


def _turn(before: Pose, after: Pose) -> float:
    return math.acos(max(min((float(np.vdot(before[:3, :3], after[:3, :3])) - 1) / 2, 1), -1))


@dataclass
class _Jump:
    """A step that the motion before it does not explain."""

    origin: Pose  # the last pose before it
    velocity: NDArray[np.float64] | None  # there, in metres per frame
    start: Pointer
    is_first_step: bool
    frames: int = 0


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
        self._pose: Pose | None = None
        self._before: Pose | None = None  # the pose before that, unless there was a jump between
        self._restored: Pose | None = None  # the last position of a loaded map
        self._carried: tuple[Pointer, Pose, Pose | None] | None = None
        self._jump: _Jump | None = None
        self._steps: deque[tuple[list[float], list[float]]] = deque(maxlen=_REMEMBERED_STEPS)
        self._steady = self._smooth = self._doubt = 0

    @property
    def position(self) -> tuple[float, ...] | None:
        pose = self._restored if self._pose is None else self._pose
        return None if pose is None else tuple(pose[:3, 3].tolist())

    def doubts(self, pose: Pose) -> bool:
        """Whether a frame at this body pose should remove no obstacle."""
        if self._pose is None or self._confirms_jump(pose) or self._returns_from_jump(pose):
            return False
        if self._is_plausible(pose) and not self._turns_suddenly(pose):
            return self._doubt > 0
        return self._doubt > 0 or self._steady >= _STEADY_STEPS

    def add(self, pose: Pose) -> None:
        last = self._pose
        if last is None:
            self._begin(pose)
            self._pose = pose
            return
        in_doubt, jump = self.doubts(pose), self._jump
        self._doubt = (self._doubt or _DOUBT_FRAMES) - 1 if in_doubt else 0
        velocity = self._velocity()
        surprise = math.inf if velocity is None else math.dist(pose[:3, 3], last[:3, 3] + velocity)
        self._smooth = self._smooth + 1 if surprise <= _SMOOTH_M and not in_doubt else 0
        self._steady = 0 if in_doubt else self._steady + 1
        before: Pose | None = last
        if jump is not None and self._confirms_jump(pose):
            self._jump = None
            self._mark(jump.origin, last)
            self._mark(last, pose)
        elif jump is not None and self._returns_from_jump(pose):
            self._take_back(jump)
            self._mark(jump.origin, pose)
            before = None
        elif self._is_plausible(pose):
            self._mark(last, pose)
            if jump is not None:
                jump.frames += 1
                self._jump = jump if jump.frames < _PROVISIONAL_FRAMES else None
        else:
            self._note_jump(last, pose, velocity)
            before = None
        self._before, self._pose = before, pose
        if self._smooth > _TRUSTED_STEPS:
            count = _TRUSTED_STEPS + 1 if self._smooth == _TRUSTED_STEPS + 1 else 1
            for back in range(min(count, len(self._steps))):
                lib.shift_erase_missed(self._handle, *self._steps[-1 - back], self._radius)

    def reset(self, at_start: bool) -> None:
        """Resets the core's map. Unless `at_start`, the next frame brings back the clear space around the body."""
        carried = self._carried
        if self._pose is not None:
            surroundings = ffi.new("shift_surroundings *")
            lib.shift_read_surroundings(self._handle, pointer("double", self._pose), surroundings)
            carried = surroundings, self._pose, self._before
        lib.shift_reset(self._handle)
        self._restart()
        self._carried = None if at_start else carried

    def move(self, new_from_old: Pose) -> None:
        """Follows a change of the world frame."""
        self._pose, self._before, self._restored = (
            None if pose is None else new_from_old @ pose for pose in (self._pose, self._before, self._restored)
        )
        moved = np.reshape(self._steps, (-1, 2, 3)) @ new_from_old[:3, :3].T + new_from_old[:3, 3]
        self._steps = deque(((start, end) for start, end in moved.tolist()), _REMEMBERED_STEPS)
        if jump := self._jump:
            jump.origin = new_from_old @ jump.origin
            jump.velocity = None if jump.velocity is None else new_from_old[:3, :3] @ jump.velocity

    def state(self) -> dict[str, Any]:
        """The `track` object of a map file's header."""
        start = self._start()
        fields = {name: getattr(start, name) for name in _START_FIELDS}
        return {"start": fields | {"centre": list(start.centre), "up": [list(up) for up in start.up]}}

    def restore(self, state: dict[str, Any], position: tuple[float, ...] | None) -> None:
        """Takes a `state`, which is empty before format version 3. Raises ValueError if it is malformed."""
        if position is not None:
            self._restored = np.eye(4)
            self._restored[:3, 3] = position
        if "start" not in state:
            return
        try:
            start = ffi.new("shift_start *", {name: state["start"][name] for name in _START_FIELDS})
        except (IndexError, OverflowError) as error:
            raise ValueError(str(error)) from None
        if lib.shift_restore_start(self._handle, start) != lib.SHIFT_OK:
            raise ValueError("a number of its start is outside its range")

    def _begin(self, pose: Pose) -> None:
        if self._restored is not None:
            self._note_jump(self._restored, pose, None)
            self._restored = None
            return
        if self._carried is not None:
            surroundings, last, before = self._carried
            step = np.eye(4) if before is None else np.linalg.inv(before) @ last
            measured = np.linalg.inv(last) @ pose  # true, if the world frame has not changed
            farthest = _MAX_FRAMES_DROPPED * math.hypot(*step[:3, 3]) + _SMOOTH_M
            if math.hypot(*measured[:3, 3]) <= farthest and _turn(last, pose) <= _MAX_TURN:
                step = measured
            radius = max(self._start_radius, self._radius)
            lib.shift_assume_surroundings(
                self._handle, surroundings, pointer("double", pose), pointer("double", step), radius
            )
            self._carried = None
        elif self._start_radius > 0:
            lib.shift_assume_start(self._handle, pointer("double", pose), self._start_radius)
        self._mark(pose, pose)

    def _velocity(self) -> NDArray[np.float64] | None:
        return None if self._pose is None or self._before is None else self._pose[:3, 3] - self._before[:3, 3]

    def _is_plausible(self, pose: Pose) -> bool:
        """Whether the step is short, or no faster than the last, or the last one again over a few dropped frames."""
        assert self._pose is not None
        step, velocity = pose[:3, 3] - self._pose[:3, 3], self._velocity()
        length, speed = math.hypot(*step), 0 if velocity is None else math.hypot(*velocity)
        if length > self._max_step or length <= max(self._tolerance, 1.5 * speed):
            return length <= self._max_step
        if velocity is None or speed == 0:
            return False
        frames = min(max(float(step @ velocity) / speed**2, 0), _MAX_FRAMES_DROPPED)
        return math.dist(step, frames * velocity) <= self._tolerance

    def _turns_suddenly(self, pose: Pose) -> bool:
        assert self._pose is not None
        turn = _turn(self._pose, pose)
        return turn > _MAX_TURN and (self._before is None or turn > _MAX_TURN + _turn(self._before, self._pose))

    def _confirms_jump(self, pose: Pose) -> bool:
        """Whether the vehicle goes on as it jumped: then it has only become faster."""
        if self._jump is None or self._jump.frames > 0 or self._pose is None:
            return False
        jumped, step = self._pose[:3, 3] - self._jump.origin[:3, 3], pose[:3, 3] - self._pose[:3, 3]
        length = math.hypot(*jumped)
        return max(length, math.hypot(*step)) <= self._max_step and math.dist(step, jumped) <= length / 2

    def _returns_from_jump(self, pose: Pose) -> bool:
        if (jump := self._jump) is None or self._is_plausible(pose):
            return False
        flown = 0 if jump.velocity is None else (jump.frames + 2) * jump.velocity
        return math.dist(pose[:3, 3], jump.origin[:3, 3] + flown) <= self._tolerance

    def _note_jump(self, last: Pose, pose: Pose, velocity: NDArray[np.float64] | None) -> None:
        # The first step has no motion before it to disagree with.
        is_first = len(self._steps) <= 1 and math.dist(last[:3, 3], pose[:3, 3]) <= self._max_step
        if self._jump is not None and not self._jump.is_first_step:
            self._take_back(self._jump)
        self._jump, self._steady = _Jump(last, velocity, self._start(), is_first), 0
        self._mark(last if is_first else pose, pose)

    def _take_back(self, jump: _Jump) -> None:
        for _ in range(min(jump.frames + 1, len(self._steps))):
            lib.shift_forget_track(self._handle, *self._steps.pop(), self._radius)
        lib.shift_restore_start(self._handle, jump.start)
        for step in self._steps:  # where the real track ran through the same space
            lib.shift_mark_track(self._handle, *step, self._radius)
        self._jump = None

    def _mark(self, start: Pose, end: Pose) -> None:
        if self._radius == 0:
            return
        step = start[:3, 3].tolist(), end[:3, 3].tolist()
        if math.dist(*step) > self._max_step:
            step = step[1], step[1]
        if not self._steps or self._steps[-1] != step:
            lib.shift_mark_track(self._handle, *step, self._radius)
        self._steps.append(step)

    def _start(self) -> Pointer:
        start = ffi.new("shift_start *")
        lib.shift_get_start(self._handle, start)
        return start
