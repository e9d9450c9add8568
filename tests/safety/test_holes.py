import numpy as np
import pytest
from rig import QVGA, SPINNER, VGA, Rig

from shift_edge import Lidar

pytestmark = pytest.mark.parametrize("noisy", [False, True])


@pytest.mark.parametrize(("distance", "voxel", "yaw"), [(4, 0.05, 0), (4, 0.05, 12), (2.5, 0.03, -20), (4.2, 0.1, 5)])
def test_a_camera_leaves_no_holes_in_a_wall(distance, voxel, yaw, noisy):
    rig = Rig(VGA, voxel, noisy, seed=yaw + 20)
    wall = [rig.wall(distance)]
    rig.hover(wall, 5, rig.pose(yaw=yaw))
    middle, half = distance * np.tan(np.radians(yaw)), 0.33 * distance
    points = rig.scatter((distance - 4 * voxel, middle - half, -half), (distance - 0.2 * voxel, middle + half, half))
    assert rig.share_right(wall, points, 0.6 * voxel) >= 0.995


@pytest.mark.parametrize(
    ("distance", "voxel", "seed"), [(14, 0.25, 1), (14, 0.25, 1000), (14, 0.25, 1001), (7, 0.15, 3), (20, 0.4, 4)]
)
def test_a_lidar_leaves_no_holes_in_a_wall(distance, voxel, seed, noisy):
    rig = Rig(SPINNER, voxel, noisy, seed, settings={"map.max_range": 2 * distance})
    wall = [rig.wall(distance)]
    rig.hover(wall, 5)
    half = 0.33 * distance
    points = rig.scatter((distance - 4 * voxel, -half, -half), (distance - 0.2 * voxel, half, half))
    assert rig.share_right(wall, points, voxel / 2) >= 0.995


@pytest.mark.parametrize(
    ("sensor", "voxel", "height"),
    [(VGA, 0.1, 0.3), (VGA, 0.05, 0.5), (QVGA, 0.1, 0.4), (SPINNER, 0.25, 1.0), (SPINNER, 0.4, 2.0)],
)
def test_a_grazing_floor_is_whole_while_its_returns_are_under_a_voxel_apart(sensor, voxel, height, noisy):
    rig = Rig(sensor, voxel, noisy, seed=5)
    floor = [rig.floor(-height)]
    rig.hover(floor, 5)
    row_angle = np.radians(45 / 63) if sensor is SPINNER else 1 / sensor.fy
    far = np.sqrt(voxel * height / row_angle - height**2) - voxel
    near = 2.5 * height + 2 * voxel
    points = rig.scatter((near, -0.3 * near, -height + 0.2 * voxel), (far, 0.3 * near, -height + voxel))
    assert rig.share_right(floor, points, 0.6 * voxel) >= 0.995


def test_nothing_is_invented_between_distant_rings(noisy):
    rig = Rig(Lidar(16, 1024, 15, -15), 0.25, noisy, seed=6)
    floor = [rig.floor(-1.5)]
    rig.hover(floor, 6)
    rings = 1.5 / np.tan(np.radians([3, 5, 7, 9, 11, 13, 15]))
    vertices = (rig.mapper.mesh()[0] - rig.site[:3, 3]) @ rig.site[:3, :3]
    from_ring = np.abs(np.hypot(vertices[:, 0], vertices[:, 1])[:, None] - rings).min(axis=1)
    assert len(vertices) > 100
    assert from_ring.max() <= 3 * rig.voxel
    between = rig.world([((rings[0] + rings[1]) / 2, 0, -1.5 - 0.1)])
    assert not rig.mapper.query(between).known.any()
