"""An endless street that repeats, so that a few rendered frames make a flight of any length."""

import numpy as np

from shift_edge.evaluation.scenes import Box, Cylinder, Plane, Scene, camera_pose, rotation
from shift_edge.recordings import Frame

PERIOD = 7.3  # with this heading, each period has a different alignment with the voxel grid
HEADING_DEG = 27.0
UTM = (465000.0, 5247000.0, 400.0)


class Street:
    """Two walls, the ground, pillars and crates. The camera weaves along it, and looks from side to side."""

    def __init__(self, camera, frames_per_period=24, origin=UTM):
        self.camera, self.step = camera, PERIOD / frames_per_period
        self._rotation, self._origin = rotation(HEADING_DEG), np.array(origin)
        shapes = [Plane((0, 0, 0), (0, 0, 1)), Plane((0, 2.2, 0), (0, -1, 0)), Plane((0, -2.0, 0), (0, 1, 0))]
        for x in PERIOD * np.arange(-1, 4):
            shapes += [Cylinder((x + 2, 1.6, 0), (x + 2, 1.6, 4), 0.25), Box((x + 5, -1.6, 0.5), (1.2, 0.8, 1.0))]
        self._scene = Scene(shapes)
        self._poses = [
            camera_pose((PERIOD * angle / (2 * np.pi), 0.2 * np.sin(angle), 1.4), 25 * np.sin(2 * angle), 10)
            for angle in np.linspace(0, 2 * np.pi, frames_per_period, endpoint=False)
        ]
        self._images = [self._scene.depth_u16(pose, camera, 0.001, seed) for seed, pose in enumerate(self._poses)]

    def frame(self, number):
        period, index = divmod(number, len(self._poses))
        pose = np.eye(4)
        pose[:3, :3] = self._rotation @ self._poses[index][:3, :3]
        pose[:3, 3] = self._to_world(self._poses[index][:3, 3], period)
        return Frame(self._images[index], pose, self.camera)

    def probes(self, number, random, count=100):
        """Free points within 2 m of the vehicle, and their true distances.

        Those nearest to the far side of a pillar or a crate are left out, since a camera that flies one way never
        sees it, and a distance is to what has been seen.
        """
        period, index = divmod(number, len(self._poses))
        points = self._poses[index][:3, 3] + random.uniform((-1, -1.3, -1.0), (1, 1.3, 0.2), (count, 3))
        true = self._scene.distance(points)
        further_on = self._scene.distance(np.add(points, (0.01, 0, 0)))
        kept = (true > 0.2) & (further_on <= true + 1e-9)
        return self._to_world(points[kept], period), true[kept]

    def _to_world(self, points, period):
        return np.add(points, (period * PERIOD, 0, 0)) @ self._rotation.T + self._origin
