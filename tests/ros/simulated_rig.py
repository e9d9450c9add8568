"""The scenes and the sensors of the ROS tests."""

import functools
import time

import numpy as np

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.scenes import Box, Room, Scene
from shift_edge.poses import body_pose, camera_pose

CAMERA = Camera(160, 120, 110.0, 110.0, 79.5, 59.5)
MOUNT = camera_pose((0.3, 0.1, -0.1), 20, 10)
# A hall with a pillar ahead and to the left of a vehicle at (0, 0, 1.5).
HALL = Scene([Room((0.02, 0.03, 1.51), (7.0, 6.0, 3.0)), Box((2.02, 1.03, 1.5), (0.4, 0.4, 3.0))])
HALL_PROBES = np.array([(2.9, -0.5, 1.4), (1.4, 0.9, 1.4), (2.4, 0.0, 1.3)])


@functools.cache
def room():
    """A flight, and its frames."""
    flight = room_flight(48, CAMERA)
    return flight, list(flight)


def hall_poses(count=10):
    """The body's, as it moves a little and turns left."""
    return [body_pose((0.02 * step, 0, 1.5), -20 + 2 * step) for step in range(count)]


def paced(items, period_s=0.05):
    """Yields each item with the time at which it is due."""
    for item in items:
        time.sleep(period_s)
        yield time.time(), item
