"""A flight whose map tells its own age: each frame uncovers a little more of a line beside an endless wall."""

import itertools
import time

import numpy as np

from shift_edge import Client, Config, Mapper
from shift_edge.evaluation.scenes import Plane, Scene, camera_pose

from .load import FORK

SENSOR, RATE_HZ, VOXEL_SIZE = "front", 30, 0.1
STEP = 2 * VOXEL_SIZE  # of the camera in a frame, and between probes. The edge of what is known wavers by as much
_PROBES = np.arange(-85, 15)  # in steps from the camera
_TRIAL_FRAMES = 100


class TimedFlight:
    """The camera flies sideways. Make it before forking: the capture times are shared."""

    def __init__(self, camera, longest_s):
        self.camera = camera
        scene = Scene([Plane((0, 2.5, 0), (0, -1, 0)), Plane((0, 0, 0), (0, 0, 1))])
        self.image = scene.depth_u16(self.pose(0), camera, 0.001, 0)
        self.captured = np.frombuffer(FORK.RawArray("d", int(longest_s * RATE_HZ)))
        self.sent = FORK.Value("q", 0, lock=False)
        self._lead = self._measure_lead()

    @staticmethod
    def pose(number):
        return camera_pose((number * STEP, 0, 1.5), 90, 0)

    def fly(self, stop, address):
        with Client(address) as client:
            due = time.monotonic()
            for number in itertools.count():
                if stop.wait(max(0, due - time.monotonic())):
                    return
                self.captured[number], stamp_ns = time.monotonic(), time.time_ns()
                client.send_depth(self.image, self.pose(number), self.camera, SENSOR, stamp_ns)
                self.sent.value = number + 1
                due = max(due + 1 / RATE_HZ, time.monotonic() + 0.5 / RATE_HZ)

    @staticmethod
    def probes(number):
        """100 points of the line, around the camera of this frame."""
        x = (number + _PROBES) * STEP + VOXEL_SIZE / 2
        return np.column_stack([x, np.full_like(x, 1.55), np.full_like(x, 1.55)])

    def true_age_s(self, number, known, now):
        """The age of the newest frame in an answer to `probes(number)`, from where its known points end.

        It is too high by up to one frame, and so errs against the service.
        """
        newest = self._last_known(number, known) - self._lead
        return now - self.captured[np.clip(newest, 0, self.sent.value - 1)]

    @staticmethod
    def _last_known(number, known):
        return number + _PROBES[known].max(initial=_PROBES[0] - 1)

    def _measure_lead(self):
        """How many steps ahead of its camera a frame uncovers the line, at most."""
        mapper, leads = Mapper(Config.load("rgbd", {"map.voxel_size": VOXEL_SIZE, "map.memory_mb": 16})), []
        for number in range(_TRIAL_FRAMES):
            mapper.integrate_depth(self.image, self.pose(number), self.camera)
            mapper.update_esdf()
            leads.append(self._last_known(number, mapper.query(self.probes(number)).known) - number)
        return max(leads)
