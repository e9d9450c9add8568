"""Decides what becomes of the map when the autopilot's estimate is reset: it is carried across, or started afresh."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...poses import Pose, transform
from . import motion
from .motion import State

_MAX_INTERVAL_S = 0.25  # for which the rates predict the motion to within a voxel or so
# A reset counter may come seconds after its step. What was fused in between then moves too, so the step must be small.
_MAX_LATE_S, _MAX_LATE_STEP_M, _LEVER_M = 2.5, 0.3, 4.0
_STATES_KEPT = 128
_STEADY_STATES = 3  # before a jump. One that follows another is no reset: the velocity and the position disagree


class Break(NamedTuple):
    """A change of the autopilot's world frame. `new_from_old` is None if it cannot be measured."""

    reason: str
    new_from_old: Pose | None = None
    rebooted: bool = False


class Continuity:
    """Is told of resets as they show, and measures each at the first complete state after it."""

    def __init__(self) -> None:
        self._states: deque[State] = deque(maxlen=_STATES_KEPT)  # all in one frame
        self._reason: str | None = None
        self._is_lost = False
        self._counted_since = math.inf

    def note_jump(self, reason: str) -> None:
        self._reason = self._reason or reason

    def note_counter(self, reason: str, last_read: float) -> None:
        """The estimate was reset at some time after the stamp `last_read`."""
        self._reason, self._counted_since = self._reason or reason, min(self._counted_since, last_read)

    def note_loss(self, reason: str) -> None:
        if not self._is_lost:
            self._reason, self._is_lost = reason, True

    def forget(self) -> None:
        self._states.clear()
        self._reason, self._is_lost, self._counted_since = None, False, math.inf

    def add(self, state: State) -> Break | None:
        """Returns the break that lies before this state, if there is one."""
        found = None
        if self._reason:
            found = Break(self._reason, None if self._is_lost else self._measure(state))
            self.forget()
        self._states.append(state)
        return found

    def _measure(self, state: State) -> Pose | None:
        """Returns the largest step since the reset can have happened."""
        if self._counted_since == math.inf and len(self._states) < _STEADY_STATES:
            return None
        since = min(self._counted_since, state.position.stamp)
        pairs = [
            pair for pair in pairwise([*self._states, state]) if pair[1].position.stamp > since or pair[1] is state
        ]
        if not pairs or state.position.stamp - since > _MAX_LATE_S:
            return None
        steps = []
        for before, after in pairs:
            if after.position.stamp - before.position.stamp > _MAX_INTERVAL_S:
                return None
            if (step := after.step_from(before)) is None:
                return None
            steps.append((_size_m(step, after), after is state, step))
        size_m, is_last, step = max(steps, key=lambda entry: entry[0])
        return step if is_last or size_m <= _MAX_LATE_STEP_M else None


def _size_m(step: Pose, state: State) -> float:
    """How far a step moves what is near the vehicle."""
    position = motion.enu_pose(state.position.xyz, state.attitude.quaternion)[:3, 3]
    return float(np.linalg.norm(transform(step, position) - position)) + _LEVER_M * abs(motion.heading(step))
