"""The pilot. It knows the mission, the estimated state and the map's public answers, and nothing of the truth.

Its rule: it changes its velocity only if that tick's motion, and a full stop after it, are clear. Otherwise it brakes,
along the path that it checked before.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .routes import Router
from .vehicle import RADIUS, TICK, Setpoint, transform, wrap

MAX_SPEED, SLOW_SPEED, ACCELERATION, YAW_RATE = 3.0, 1.0, 3.5, np.radians(120)
TRACKING_ERROR = 0.08
TAKE_OFF_HEIGHTS = (0.9, 0.75, 0.6, 0.5)  # above the start; it takes the highest that is clear
SHORTEST_STEP, AT_GOAL, HEADWAY = 0.15, 0.3, 0.5
TICKS_PER_PLAN, TICKS_OF_PATIENCE, TICKS_AFTER_RESET = 7, 15, 15
SIDESTEPS = np.array([(x, y, z) for x in (-1, 0, 1) for y in (-1, 0, 1) for z in (-1, 0, 1) if x or y or z])


class Mission(NamedTuple):
    start: np.ndarray  # both at the cruise height
    goal: np.ndarray
    fence: np.ndarray


class Refusal(NamedTuple):
    point: np.ndarray
    unseen: bool  # and otherwise an obstacle


class Pilot:
    def __init__(self, mapper, mission, state, random):
        self.mapper, self._random = mapper, random
        self.clearance = RADIUS + TRACKING_ERROR + mapper.config["map.voxel_size"]
        self.phase, self.refusal, self._pad = "take-off", None, state.position
        self._begin(mission, state)

    def reanchor(self, new_from_old):
        """The estimator jumped, and said by how much."""
        self.mapper.reanchor(new_from_old)
        self._router.reanchor(new_from_old)
        self._state = self._state.moved(new_from_old)
        self._goal, self._waiting_at = transform(new_from_old, np.array([self._goal, self._waiting_at]))
        self._sidestep = None

    def restart(self, mission, state):
        """The estimator jumped by an unknown amount, so the map is worthless. The mission is given anew."""
        self.mapper.reset()
        self._begin(mission, state)
        self._hold_until = TICKS_AFTER_RESET  # a few frames may miss a wire that the old map had

    def decide(self):
        """Returns the setpoint for the next tick."""
        position, velocity, _, yaw = self._state
        self._ticks += 1
        if self.phase == "cruise" and norm((self._goal - position)[:2]) < AT_GOAL and norm(velocity) < 0.5:
            self.phase = "landing"
        if self.phase == "landing":  # a plain descent, as an autopilot's: none of the sensors sees straight down
            acceleration, heading = self._towards(np.array([0, 0, -SLOW_SPEED])), yaw
        else:
            aim, speed, heading = self._take_off() if self.phase == "take-off" else self._cruise()
            acceleration = self._checked_acceleration(aim, speed)
        yaw += np.clip(wrap(heading - yaw), -YAW_RATE * TICK, YAW_RATE * TICK)
        self._state = Setpoint(*self._after_tick(acceleration), np.zeros(3), yaw)
        return Setpoint(position, velocity, acceleration, yaw)

    def _begin(self, mission, state):
        self._state, self._goal = state, mission.goal
        self._router = Router(*mission, self.clearance)
        self._ticks = self._next_plan = self._waited = self._hold_until = 0
        self._sidestep, self._waiting_at = None, state.position

    # Each phase returns a point to fly at, a speed and a heading.

    def _take_off(self):
        position, heading = self._state.position, self._bearing(self._goal)
        for height in TAKE_OFF_HEIGHTS:
            top = self._pad + np.array([0, 0, height])
            if top[2] - position[2] < 0.05:
                self.phase = "cruise"
                break
            if self._is_clear([position, top]):
                return top, min(_stopping_speed(top[2] - position[2]), SLOW_SPEED), heading
        return position, 0, heading

    def _cruise(self):
        position = self._state.position
        if self._ticks <= self._hold_until:
            return position, 0, self._state.yaw
        if self._ticks >= self._next_plan:
            self._router.plan(self.mapper, position)
            self._next_plan = self._ticks + TICKS_PER_PLAN
        route = self._router.ahead(self.mapper, position)
        heading = self._bearing(route[min(4, len(route) - 1)])
        self._waited += 1
        if norm(position - self._waiting_at) > HEADWAY:
            self._waiting_at, self._waited = position, 0
        elif self._waited % TICKS_OF_PATIENCE == 0:
            self._router.refuse(route[min(2, len(route) - 1)])
            self._sidestep, self._next_plan = self._any_clear_step(), 0

        if self._sidestep is not None:
            left = norm(self._sidestep - position)
            if left > 0.05 and self._is_clear([position, self._sidestep]):
                return self._sidestep, min(_stopping_speed(left), SLOW_SPEED), heading
            self._sidestep = None
        aim, length = self._longest_run(route)
        if length > SHORTEST_STEP:
            return aim, _stopping_speed(length), self._bearing(aim)
        self._next_plan -= 1
        return position, 0, heading + 0.7 * np.sin(0.4 * self._waited)  # looks to both sides

    def _longest_run(self, route):
        """The point of the route, or level with it, towards which the way is clear for longest. And that length."""
        position, best = self._state.position, (route[-1], 0)
        for point in route[:0:-1] if len(route) > 1 else route:
            if norm(point - position) <= best[1]:
                break
            for aim in (point, np.array([*point[:2], position[2]])):
                if self._avoids_obstacles([position, aim]):
                    seen = self._avoids_unseen([position, aim])
                    length = norm(aim - position) if seen else norm(self.refusal.point - position) - 0.05
                    if seen or length > 1:
                        return (aim, length) if length > best[1] else best
                    best = max(best, (aim, length), key=lambda run: run[1])
        return best

    def _any_clear_step(self):
        """A move in a random direction gives the sensor another view."""
        position = self._state.position
        for length in (0.7, 0.35, 0.15):
            for way in self._random.permutation(SIDESTEPS):
                end = position + way * (length / norm(way))
                if abs(end[2] - self._goal[2]) < 1 and self._is_clear([position, end], remember=False):
                    return end
        return None

    def _checked_acceleration(self, aim, speed):
        position = self._state.position
        way = (aim - position) / (norm(aim - position) or 1)
        escaping = not self.mapper.check_path(position, self.clearance, "free")
        for share in (1, 0.5) if speed else ():
            acceleration = self._towards(way * min(speed, SLOW_SPEED if escaping else MAX_SPEED) * share)
            after, velocity = self._after_tick(acceleration)
            stop = after + velocity * (norm(velocity) / (2 * ACCELERATION) + TICK / 2)
            # One tick of an escape may gain too little clearance to count, so it is also checked as a whole.
            if self._is_clear([position, after, stop]) or (escaping and self._is_clear([position, after, stop, aim])):
                return acceleration
        return self._towards(np.zeros(3))

    def _towards(self, velocity):
        wanted = (velocity - self._state.velocity) / TICK
        return wanted * (ACCELERATION / max(norm(wanted), ACCELERATION))

    def _after_tick(self, acceleration):
        position, velocity, _, _ = self._state
        return position + (velocity + acceleration * TICK / 2) * TICK, velocity + acceleration * TICK

    def _bearing(self, point):
        x, y, _ = point - self._state.position
        return np.arctan2(y, x) if np.hypot(x, y) > 0.2 else self._state.yaw

    def _is_clear(self, path, remember=True):
        refusal = self.refusal
        clear = self._avoids_obstacles(path) and self._avoids_unseen(path)
        self.refusal = self.refusal if remember else refusal
        return clear

    def _avoids_obstacles(self, path):
        """The pad is kept clear, so a take-off needs no margin for the map's errors."""
        return self._check(path, RADIUS + TRACKING_ERROR if self.phase == "take-off" else self.clearance, "free")

    def _avoids_unseen(self, path):
        """The check itself counts a whole unseen voxel as solid, so this adds no margin."""
        return self._check(path, RADIUS, "blocked")

    def _check(self, path, radius, unknown):
        result = self.mapper.check_path(np.array(path), radius, unknown, escape=True)
        if not result.clear:
            self.refusal = Refusal(result.first_blocked, unknown == "blocked")
        return result.clear


def _stopping_speed(length):
    """The speed from which the vehicle stops within `length`, if it starts to brake 1.5 ticks late."""
    late = 1.5 * TICK * ACCELERATION
    return np.sqrt(late**2 + 2 * ACCELERATION * length) - late
