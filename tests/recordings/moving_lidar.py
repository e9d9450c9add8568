"""A LiDAR that turns and flies during each sweep, in a room whose surfaces are known exactly."""

import numpy as np

from shift_edge import Lidar
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.scenes import body_pose, lidar_directions
from shift_edge.poses import transform

SCENE, SWEEP_S = room_flight(1).scene, 0.1
MOUNT = body_pose((0.2, -0.1, 0.15), 40, 10)
_SECTORS = 24


def body_at(time_s):
    return body_pose((-0.8 + 1.5 * time_s, 0.3 * time_s, 1.4), 60 * time_s)


def scan(start_s, sweep_s=SWEEP_S, lidar=Lidar(16, 120, 30, -30), mount=MOUNT, body_at=body_at):  # noqa: B008
    """The points in the sensor's frame as it is when each is measured, and their times after `start_s`."""
    rays = lidar_directions(lidar).reshape(-1, 3)
    sectors = np.array_split(rays[np.argsort(np.arctan2(rays[:, 1], rays[:, 0]))], _SECTORS)
    delays = np.linspace(0, sweep_s, _SECTORS)
    parts = [SCENE.scan(body_at(start_s + delay) @ mount, each) for each, delay in zip(sectors, delays, strict=True)]
    return np.concatenate(parts), np.repeat(delays, list(map(len, parts)))


def records(points, **fields):
    return np.rec.fromarrays([*points.T, *fields.values()], names=[*"xyz", *fields])


def worst_error(frames):
    """The largest distance from a point of the frames to the room's true surfaces."""
    return max(np.abs(SCENE.distance(transform(frame.pose, frame.points()))).max() for frame in frames)
