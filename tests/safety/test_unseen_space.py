import numpy as np
import pytest
from rig import QVGA, SPINNER, Rig
from scipy.spatial import cKDTree

from shift_edge import Camera
from shift_edge.evaluation.scenes import Scene

pytestmark = pytest.mark.parametrize("noisy", [False, True])


def is_clear(rig, waypoints, radius, unknown="blocked"):
    return rig.mapper.check_path(rig.world(waypoints), radius, unknown).clear


@pytest.mark.parametrize("voxel", [0.05, 0.1, 0.15])
def test_a_forward_camera_can_leave_its_start_but_not_its_frustum(voxel, noisy):
    rig = Rig(QVGA, voxel, noisy)
    rig.hover([rig.wall(4.5)], 4)
    assert is_clear(rig, [(0, 0, 0), (3.5, 0, 0)], 0.3)
    assert not is_clear(rig, [(0, 0, 0), (-1.5, 0, 0)], 0.3)
    # The line itself is in view, but not all of the sphere around it.
    near_the_rim = [(3, 0, 0), (3, 1.55, 0)]
    assert rig.mapper.query(rig.world(near_the_rim)).known.all()
    assert not is_clear(rig, near_the_rim, 0.4)
    assert is_clear(rig, near_the_rim, 0.4, "free")


def test_flown_space_counts_as_seen_and_a_jump_does_not(noisy):
    rig = Rig(QVGA, 0.1, noisy, seed=1)
    for y in [*np.linspace(0, 4, 21), 9]:
        rig.hover([rig.wall(3.0)], 1, rig.pose((0, y, 0)))
    assert is_clear(rig, [(0, 4, 0), (0, 0, 0)], 0.3)
    assert not is_clear(rig, [(0, 4, 0), (0, 0, 0)], 0.6)
    assert not is_clear(rig, [(0, 4, 0), (0, 9, 0)], 0.1)


def test_the_start_and_the_flown_space_erase_no_obstacle(noisy):
    rig = Rig(QVGA, 0.1, noisy, seed=2)
    shapes = [rig.wall(3.0), rig.rod((0.6, 0.2, -1), (0.6, 0.2, 1), 0.02)]
    rig.hover(shapes, 4)
    for x in np.linspace(0.6, 1.2, 8):
        rig.hover(shapes, 1, rig.pose((x, 0, 0)))
    assert not is_clear(rig, [(0, 0, 0), (1.2, 0, 0)], 0.3)
    assert rig.share_right(shapes, rig.world([(0.6, 0, 0)]), 0.1) == 1


@pytest.mark.parametrize(("sensor", "voxel"), [(QVGA, 0.1), (SPINNER, 0.25)])
def test_a_clear_path_has_true_clearance_and_touches_no_unseen_voxel(sensor, voxel, noisy):
    rig = Rig(
        sensor, voxel, noisy, seed=3, settings={"map.max_range": 6, "vehicle.start_radius": 0, "vehicle.radius": 0}
    )
    places = rig.random.uniform((2, -2, -0.8), (5, 2, 0.8), (9, 3))
    shapes = [rig.wall(5.5), *(rig.box(place, rig.random.uniform(0.05, 0.5, 3)) for place in places)]
    for y in np.linspace(-0.5, 0.5, 6):
        rig.hover(shapes, 1, rig.pose((0, y, 0)))
    known = cKDTree(rig.mapper.arrays()["esdf_points"])
    cleared = 0
    for _ in range(600):
        start, radius = rig.scatter((1, -1.5, -0.6), (5, 1.5, 0.6), 1)[0], rig.random.uniform(0, 0.4)
        end = start + rig.random.uniform(-0.7, 0.7, 3)
        if not rig.mapper.check_path([start, end], radius).clear:
            continue
        cleared += 1
        line = np.linspace(start, end, 100)
        assert Scene(shapes).distance(line).min() >= radius - voxel
        rim = rig.random.normal(size=line.shape)
        swept = line + radius * rim / np.linalg.norm(rim, axis=1, keepdims=True)
        assert known.query(swept, p=np.inf)[0].max() <= voxel / 2 + 1e-6
    assert cleared >= 30


@pytest.mark.parametrize(("radius", "step"), [(0.3, 0.03), (0.2, 0.1), (0.0, 0.2), (0.35, 0.02)])
@pytest.mark.parametrize("direction", [(-1, 0, 0), (0, 1, 0)])
def test_short_steps_cannot_creep_into_unseen_space(radius, step, direction, noisy):
    rig = Rig(Camera(80, 60, 66, 66, 39.5, 29.5), 0.1, noisy, seed=4, settings={"map.memory_mb": 16})
    here, ahead = np.zeros(3), step * np.array(direction)
    for _ in range(100):
        rig.hover([rig.wall(3.0)], 1, rig.pose(here))
        if not is_clear(rig, [here, here + ahead], radius):
            break
        here += ahead
    start_radius = rig.mapper.config["vehicle.start_radius"]
    assert start_radius - 0.25 <= np.linalg.norm(here) + radius <= start_radius + rig.voxel
    assert is_clear(rig, [here, (0, 0, 0)], radius)
