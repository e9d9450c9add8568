"""False obstacles go, and the rules that remove them remove nothing real."""

import numpy as np
import pytest
from rig import SMALL, Rig

from shift_edge import Camera, Lidar
from shift_edge.evaluation.scenes import Ball, Scene, lidar_directions

pytestmark = pytest.mark.parametrize("noisy", [False, True])
HEADINGS = [(4 * np.cos(angle), 4 * np.sin(angle), 0) for angle in np.arange(24) * np.pi / 12]


def blocked_headings(rig):
    return sum(not rig.is_clear((0, 0, 0), end, unknown="free") for end in HEADINGS)


@pytest.mark.parametrize(("lidar", "voxel"), [(Lidar(32, 512, 20, -20), 0.25), (Lidar(16, 900, 15, -15), 0.15)])
def test_dust_goes_and_a_thin_pole_among_it_stays(lidar, voxel, noisy):
    rig, directions = Rig(lidar, voxel, noisy, seed=1, settings={"map.max_range": 12}), lidar_directions(lidar)
    field = rig.render([rig.floor(-2.5), rig.rod((6, 0, -2.5), (6, 0, 2), 0.04)], rig.pose())
    for _ in range(20):
        dust = rig.random.choice(directions[directions[:, 2] > -0.1], 20) * rig.random.uniform(0.8, 4, (20, 1))
        rig.fuse(np.vstack([field, dust]), rig.pose())
    assert blocked_headings(rig) > 12
    for _ in range(25):
        rig.fuse(field, rig.pose())
    assert blocked_headings(rig) == 0
    assert not rig.is_clear((5, 0, 0), (7, 0, 0), unknown="free")


def test_an_isolated_return_that_is_not_looked_at_again_stays(noisy):
    rig = Rig(Lidar(32, 512, 20, -20), 0.25, noisy, seed=2, settings={"map.max_range": 12})
    rig.fuse(np.vstack([rig.render([rig.floor(-2.5)], rig.pose()), (2, 0, 0.3)]), rig.pose())
    rig.hover([rig.floor(-2.5)], 60, rig.pose((1.5, 0, -1.2)))
    assert not rig.is_clear((2, 0, 0.3), unknown="free")


@pytest.mark.parametrize("zones", [4, 8])
def test_a_multi_zone_sensors_lone_return_is_an_obstacle_until_it_has_gone(zones, noisy):
    def square(side):
        return Camera(side, side, 1.2 * side, 1.2 * side, (side - 1) / 2, (side - 1) / 2)

    rig, centre = Rig(square(zones), 0.1, noisy, seed=3), (1.8, 0.09, -0.09)
    for shapes in ([rig.wall(3.5), Ball(rig.world(centre), 0.06)], [rig.wall(3.5)]):
        fine = Scene(shapes).depth(rig.pose(), square(10 * zones))
        for _ in range(20):
            nearest = fine.reshape(zones, 10, zones, 10).min((1, 3))
            rig.fuse(nearest + noisy * rig.random.normal(0, 0.01, nearest.shape), rig.pose())
        assert rig.is_clear(centre, unknown="free") == (len(shapes) == 1)


@pytest.mark.parametrize("pole", [False, True])
def test_mixed_pixels_at_masked_propellers_are_no_obstacle_and_hide_none(pole, noisy):
    mask = {"vehicle.mask_low": [-0.35, -0.35, -0.2], "vehicle.mask_high": [0.35, 0.35, 0.15]}
    rig, clear = Rig(SMALL, 0.1, noisy, seed=4, settings=mask), []
    shapes = [rig.room((2, 0, 0), (14, 6, 4)), *([rig.rod((1.9, 0.2, -2), (1.9, 0.2, 2), 0.03)] if pole else [])]
    for x in np.arange(0, 1.4, 0.05):
        pose = rig.pose((x, 0, 0))
        depth = rig.render(shapes, pose)
        tips = rig.render([Ball(rig.world((x + 0.25, y, 0.07)), 0.035) for y in (-0.19, 0.19)], pose)
        near = np.lib.stride_tricks.sliding_window_view(np.pad(tips, 1), (3, 3)).max((2, 3))
        rig.fuse(np.where(tips > 0, tips, np.where(near > 0, rig.random.uniform(near, depth), depth)), pose)
        clear.append(rig.is_clear((x, 0, 0), (x + 1, 0, 0), unknown="free"))
    assert clear[:10] == [True] * 10
    assert clear[-10:] == [not pole] * 10


def fly_through_a_ghost(rig, positions):
    """A person stands against the sky, and leaves. Returns whether their place is clear after this flight."""
    rig.hover([rig.floor(-1.0), *rig.person(2.0)], 8)
    rig.hover([rig.floor(-1.0)], 30, rig.pose((0, 0, 0.3)))
    assert not rig.is_clear((2.1, 0, 0.3), radius=0.2, unknown="free")
    for x in positions:
        rig.hover([rig.floor(-1.0)], 1, rig.pose((x, 0, 0.3)))
    return rig.is_clear((0, 0, 0.3), (3.2, 0, 0.3), radius=0.2, unknown="free")


@pytest.mark.parametrize("step", [0.07, 0.3])
def test_the_track_erases_a_ghost_against_the_sky(step, noisy):
    assert fly_through_a_ghost(Rig(SMALL, 0.1, noisy, seed=5), np.arange(0, 3.6, step))


@pytest.mark.parametrize("frames", [1, 4])
def test_a_pose_that_jumps_into_an_obstacle_erases_nothing(frames, noisy):
    assert not fly_through_a_ghost(Rig(SMALL, 0.1, noisy, seed=5), [2.1] * frames + [0] * 10)


def test_the_track_erases_no_obstacle_that_was_not_looked_at_again(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=6)
    rig.hover([rig.floor(-1.0), *rig.person(2.0)], 8)
    for x in np.arange(0, 2.0, 0.1):  # the pose drifts backwards into the person
        rig.hover([rig.floor(-1.0)], 1, rig.pose((x, 0, 0), yaw=180))
    assert not rig.is_clear((1.9, 0, 0), radius=0.2, unknown="free")


@pytest.mark.parametrize("error", [{"position": (0, 1.2, 0)}, {"position": (-0.9, 0, 0)}, {"yaw": 30}])
def test_a_pose_that_is_wrong_for_a_few_frames_erases_nothing(error, noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=7)
    shapes = [rig.wall(4.5), rig.rod((2, 0, -1), (2, 0, 1), 0.06)]
    rig.hover([rig.wall(4.5)], 6)
    rig.hover(shapes, 1)
    for _ in range(4):
        rig.fuse(rig.render(shapes, rig.pose()), rig.pose(**error))
        assert not rig.is_clear((1.95, 0, 0), radius=0.1, unknown="free")
