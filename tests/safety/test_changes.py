import numpy as np
import pytest
from rig import QVGA, SPINNER, VGA, Rig

from shift_edge import Lidar
from shift_edge.evaluation.scenes import Scene

pytestmark = pytest.mark.parametrize("noisy", [False, True])
SMALL_SPINNER = Lidar(32, 256, 22.5, -22.5)


def background(rig):
    return [rig.wall(4.4), rig.floor(-1.0)]


def before_person(rig, x):
    return rig.scatter((x - 0.8, -0.3, -0.1), (x - 0.05, 0.3, 0.4), 500)


def surface_left(rig, shapes):
    """How far the mesh and the voxels behind a surface stand out from these shapes."""
    arrays = rig.mapper.arrays()
    return Scene(shapes).distance(np.vstack([arrays["vertices"], arrays["tsdf_points"][arrays["tsdf"] < 0]])).max()


@pytest.mark.parametrize(
    ("sensor", "voxel", "x", "wait"),
    [(QVGA, 0.1, 3.0, 900), (QVGA, 0.05, 3.2, 101), (VGA, 0.2, 3.0, 100), (SMALL_SPINNER, 0.25, 3.0, 901)],
)
@pytest.mark.slow
def test_a_person_shows_within_3_frames_and_is_gone_within_15(sensor, voxel, x, wait, noisy):
    rig = Rig(sensor, voxel, noisy, seed=wait, settings={"map.max_range": 6})
    empty = background(rig)
    with_person, points = empty + rig.person(x), before_person(rig, x)
    rig.hover(empty, wait)
    rig.hover(with_person, 3)
    assert rig.share_right(with_person, points, voxel) == 1
    rig.hover(with_person, wait)
    assert rig.share_right(with_person, points, voxel) == 1
    assert surface_left(rig, empty) > 1
    rig.hover(empty, 15)
    inside = rig.scatter((x, -0.2, -0.5), (x + 0.4, 0.2, 0.5), 500)
    assert rig.share_right(empty, np.vstack([points, inside]), voxel) == 1
    assert surface_left(rig, empty) <= 1.5 * voxel


@pytest.mark.slow
@pytest.mark.parametrize(("sensor", "voxel"), [(QVGA, 0.1), (SPINNER, 0.25)])
def test_a_walking_person_leaves_no_trail(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=2, settings={"map.max_range": 6})
    for y in np.linspace(-1.2, 1.2, 20):
        rig.hover(background(rig) + rig.person(2.6, y), 1)
    rig.hover(background(rig), 15)
    assert rig.share_right(background(rig), rig.scatter((2, -0.8, -0.5), (3.2, 0.8, 0.5)), voxel) == 1


@pytest.mark.parametrize("step", [-0.15, -0.07, 0.07, 0.15])
def test_a_frozen_wall_follows_when_it_moves(step, noisy):
    rig = Rig(QVGA, 0.1, noisy, seed=3)
    rig.hover([rig.wall(2.0)], 200)
    assert rig.fuse(rig.render([rig.wall(2.0)], rig.pose()), rig.pose())["voxels_skipped"] > 0
    moved = [rig.wall(2.0 + step)]
    rig.hover(moved, 15)
    arrays = rig.mapper.arrays()
    truth = Scene(moved).distance(arrays["tsdf_points"])
    ahead = (np.abs(truth) < 0.1) & (np.linalg.norm(arrays["tsdf_points"] - rig.world((2, 0, 0)), axis=1) < 0.6)
    assert np.abs(arrays["tsdf"] - truth)[ahead].max() <= 0.05
    assert rig.share_right(moved, rig.scatter((1.2, -0.4, -0.3), (1.8, 0.4, 0.3)), 0.05) == 1


@pytest.mark.slow
@pytest.mark.parametrize("voxel", [0.05, 0.1])
@pytest.mark.parametrize("stuck", [False, True])
def test_outlier_pixels_add_no_obstacle_and_clear_no_space(voxel, stuck, noisy):
    rig = Rig(VGA, voxel, noisy, seed=4)
    wall, pose = [rig.wall(3.0)], rig.pose()
    for frame in range(10):
        depth, random = rig.render(wall, pose), np.random.default_rng(0 if stuck else frame)
        depth[random.integers(0, 480, 150), random.integers(0, 640, 150)] = random.uniform(0.3, 8, 150)
        rig.fuse(depth, pose)
    assert rig.share_right(wall, rig.scatter((1.2, -0.4, -0.3), (2.9, 0.4, 0.3)), voxel) == 1
    assert not rig.mapper.query(rig.scatter((3.4, -1, -1), (5, 1, 1))).known.any()
    assert np.abs(Scene(wall).distance(rig.mapper.arrays()["tsdf_points"])[rig.mapper.arrays()["tsdf"] < 0]).max() < 0.3


def test_dust_in_one_scan_is_cleared_by_later_scans(noisy):
    rig = Rig(SPINNER, 0.25, noisy, seed=5, settings={"map.max_range": 12})
    wall, pose = [rig.wall(8.0)], rig.pose()
    scan = rig.render(wall, pose)
    scan[rig.random.integers(0, len(scan), 200)] *= rig.random.uniform(0.2, 0.9, (200, 1))
    rig.fuse(scan, pose)
    rig.hover(wall, 9)
    assert rig.share_right(wall, rig.scatter((4, -2, -0.5), (7.5, 2, 0.5)), rig.voxel) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("voxel", "x", "width"), [(0.1, 2.0, 1), (0.05, 1.5, 1), (0.1, 2.5, 2)])
@pytest.mark.parametrize("blurred", [False, True])
def test_flying_pixels_leave_no_obstacle(voxel, x, width, blurred, noisy):
    rig = Rig(VGA, voxel, noisy, seed=6)
    shapes, pose = [rig.wall(4.0), rig.box((x + 0.1, 0, 0), (0.2, 0.6, 0.6))], rig.pose()
    for _ in range(10):
        depth = rig.render(shapes, pose)
        near = depth < x + 0.5
        for ring in range(1, width + 1):
            rim = ~near & (np.roll(near, 1, 0) | np.roll(near, -1, 0) | np.roll(near, 1, 1) | np.roll(near, -1, 1))
            depth[rim] = x + (4.0 - x) * (ring / (width + 1) if blurred else rig.random.uniform(0, 1, rim.sum()))
            near |= rim
        rig.fuse(depth, pose)
    errors = rig.errors(shapes, rig.scatter((x + 0.6, -1, -1), (3.6, 1, 1), 20000))
    assert np.isfinite(errors).sum() > 5000
    # A flying pixel within the wall's noise band cannot be told from the wall.
    assert np.nanmin(errors) >= -voxel - 0.08
