"""A multirotor with inertia. It tilts to accelerate, and tracks its setpoint with a lag, in gusts."""

from typing import NamedTuple

import numpy as np

RADIUS = 0.35  # to the propeller tips
STANDING_HEIGHT = 0.15  # of the body's centre, on its legs
TICK, SUBSTEPS = 0.1, 4  # seconds between frames and between decisions, and steps of the dynamics in each
GRAVITY, DRAG = 9.81, 0.3  # m/s^2, and m/s^2 for each m/s
THRUST_LAG = 0.06  # seconds
POSITION_GAIN, VELOCITY_GAIN = 16.0, 7.0
GUST_TIME = 1.0  # seconds


class Setpoint(NamedTuple):
    """The motion wanted for one tick: from a position and velocity, at a constant acceleration, to a heading."""

    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    yaw: float

    def moved(self, new_from_old):
        turn = new_from_old[:3, :3]
        position, yaw = transform(new_from_old, self.position), self.yaw + np.arctan2(turn[1, 0], turn[0, 0])
        return Setpoint(position, turn @ self.velocity, turn @ self.acceleration, yaw)


def transform(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Vehicle:
    def __init__(self, position, yaw, gust, random):
        """`gust` is the standard deviation of the wind's push along each axis, in m/s^2."""
        self.position, self.velocity, self.yaw = position.copy(), np.zeros(3), yaw
        self._thrust, self._wind, self._gust, self._random = np.zeros(3), np.zeros(3), gust, random
        self.pose = self._pose()

    def fly(self, setpoint):
        """Flies one tick. Returns the body's true poses, from its start to its end."""
        step, poses, turn = TICK / SUBSTEPS, [self.pose], wrap(setpoint.yaw - self.yaw) / SUBSTEPS
        fading = TICK / GUST_TIME
        self._wind += self._gust * np.sqrt(2 * fading) * self._random.normal(size=3) - fading * self._wind
        for time in step * np.arange(SUBSTEPS):
            velocity = setpoint.velocity + setpoint.acceleration * time
            position = setpoint.position + (setpoint.velocity + velocity) / 2 * time
            correction = POSITION_GAIN * (position - self.position) + VELOCITY_GAIN * (velocity - self.velocity)
            wanted = setpoint.acceleration + DRAG * velocity + correction
            self._thrust += (wanted - self._thrust) * (step / THRUST_LAG)
            change = (self._thrust + self._wind - DRAG * self.velocity) * step
            self.position = self.position + (self.velocity + change / 2) * step
            self.velocity = self.velocity + change
            if self.position[2] <= STANDING_HEIGHT:
                self.position[2], self.velocity = STANDING_HEIGHT, np.zeros(3)
            self.yaw += turn
            poses.append(self._pose())
        self.pose = poses[-1]
        return np.array(poses)

    def _pose(self):
        """The body's z axis lies along the thrust."""
        x, y, z = self._thrust + (0, 0, GRAVITY)  # noqa: RUF005
        cos, sin = np.cos(self.yaw), np.sin(self.yaw)
        ahead = np.array([cos * z, sin * z, -cos * x - sin * y])
        a, b, c = ahead
        axes = np.array([ahead, (y * c - z * b, z * a - x * c, x * b - y * a), (x, y, z)]).T
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = axes / np.sqrt((axes**2).sum(axis=0)), self.position
        return pose
