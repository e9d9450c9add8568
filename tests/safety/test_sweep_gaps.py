"""A LiDAR that moves during its sweep leaves some directions out. Those are no evidence of open sky."""

import numpy as np
import pytest
from rig import SKY

from shift_edge import Config, Lidar, Mapper
from shift_edge.evaluation.scenes import Plane, Room, Scene, body_pose


def swept(scene, pose_at, seam_deg, spin):
    """A spinning LiDAR's scan, as it moves by `pose_at(time)`. Returns its points and their times."""
    up, times = np.radians(np.linspace(20, -22, 32)), np.arange(360) / 360
    columns = []
    for time in times:
        azimuth = np.radians(seam_deg + spin * 360 * time)
        columns.append(
            scene.scan(
                pose_at(time), np.column_stack([*np.outer([np.cos(azimuth), np.sin(azimuth)], up * 0 + 1), np.tan(up)])
            )
        )
    return np.concatenate(columns), np.repeat(times, [len(column) for column in columns])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seam_deg", "spin", "step", "turn_deg"),
    [
        (180, -1, (0, 0, 0), (30, 0, 0)),
        (70, 1, (0, 0, 0), (-12, 0, 0)),
        (0, -1, (0, 0.8, 0), (0, 0, 0)),
        (180, -1, (0, 0, 0), (0, 16, 0)),
    ],
)
def test_what_a_sweep_in_motion_leaves_out_is_no_sky_and_the_real_sky_is(seam_deg, spin, step, turn_deg):
    def pose_at(time):
        return body_pose(np.multiply(step, time - 0.5), *np.multiply(turn_deg, time - 0.5))

    def share_known(scene, radius, height):
        mapper = Mapper(Config.load("lidar", SKY | {"map.max_range": 10, "map.memory_mb": 16}))
        points, times = swept(scene, pose_at, seam_deg, spin)
        for _ in range(3):
            mapper.integrate_scan(points, pose_at(0), Lidar(32, 360, 20, -22), times=times, end_pose=pose_at(1))
        mapper.update_esdf()
        around = np.radians(np.arange(360))
        return mapper.query([(radius * np.cos(a), radius * np.sin(a), z) for a in around for z in height]).known.mean()

    assert share_known(Scene([Room((0, 0, 0), (6, 6, 20))]), 7, np.arange(0, 3, 0.2)) == 0
    assert share_known(Scene([Plane((0, 0, -1.5), (0, 0, 1))]), 5, [0.6]) > 0.8
