"""A state estimator that drifts, and now and then jumps to a new world frame."""

import numpy as np

from shift_edge.poses import body_pose

DRIFT, YAW_DRIFT_DEG = 0.01, 0.1  # for each metre flown
JITTER, JITTER_DEG = 0.005, 0.1  # of each pose that goes with a frame
ANNOUNCED_SHARE, UNMEASURED_SHARE = 0.6, 0.25  # of the flights have such a reset


class Estimator:
    """`frame` takes true coordinates to estimated ones. It starts anywhere, so nothing lines up with the voxels."""

    def __init__(self, random):
        self.frame = body_pose(random.uniform(-20, 20, 3), random.uniform(0, 360))
        way = random.normal(size=3)
        self._drift, self._yaw_drift = DRIFT * way / np.linalg.norm(way), YAW_DRIFT_DEG * random.choice((-1, 1))
        kinds = ((True, ANNOUNCED_SHARE), (False, UNMEASURED_SHARE))
        self._resets = sorted((random.uniform(2, 14), known) for known, share in kinds if random.random() < share)
        self._random, self._metres = random, 0.0

    def advance(self, position, metres):
        """Drifts for a step of this length, which ended at this true position."""
        self._metres += metres
        self.frame = self.frame @ _turn_about(position, self._yaw_drift * metres, self._drift * metres)

    def pose(self, true_pose):
        shift, angles = self._random.normal(0, JITTER, 3), self._random.normal(0, JITTER_DEG, 3)
        return self.frame @ true_pose @ body_pose(shift, *angles)

    def reset_if_due(self, position):
        """Returns None, or the jump as new_from_old and whether the estimator can say what it was."""
        if not self._resets or self._metres < self._resets[0][0]:
            return None
        old = self.frame
        self.frame = old @ _turn_about(position, self._random.uniform(-45, 45), self._random.uniform(-2, 2, 3))
        return self.frame @ np.linalg.inv(old), self._resets.pop(0)[1]


def _turn_about(point, yaw_deg, shift):
    pose = body_pose(point + shift, yaw_deg)
    pose[:3, 3] -= pose[:3, :3] @ point
    return pose
