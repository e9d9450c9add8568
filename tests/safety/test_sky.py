"""Under `no_return_is_free`, open sky is free space, and nothing else that gives no return is."""

import numpy as np
import pytest
from rig import DOME, SKY, SMALL, SPINNER, Rig

from shift_edge.evaluation.scenes import Scene

pytestmark = pytest.mark.parametrize("noisy", [False, True])
SETTINGS = SKY | {"map.max_range": 8}
SENSORS = pytest.mark.parametrize(("sensor", "voxel"), [(SMALL, 0.1), (SPINNER, 0.25)])


@pytest.mark.parametrize(("sensor", "voxel"), [(SMALL, 0.1), (SPINNER, 0.25), (DOME, 0.25)])
def test_the_sky_is_free_and_a_building_is_not(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=1, settings=SETTINGS)
    rig.hover([rig.floor(-1.0), rig.box((6, 2.5, 0.5), (5, 4, 3))], 10)
    assert rig.share_free((4, -2.5, 0.5), (6, -1, 1.2)) > 0.95
    assert rig.share_free((4.2, 1.2, -0.5), (8, 4, 1.5)) == 0


@pytest.mark.parametrize(
    ("hole", "value"),
    [(np.s_[30:70, 50:110], 0), (np.s_[:, 77:83], 0), (np.s_[::2, ::2], np.nan), (np.s_[:60, 40:120], -np.inf)],
    ids=["dark window", "narrow gap", "dropouts", "too close"],
)
def test_a_hole_in_a_wall_is_not_sky(hole, value, noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=2, settings=SETTINGS)
    for _ in range(15):
        depth = rig.render([rig.wall(2.0)], rig.pose())
        depth[hole] = value
        rig.fuse(depth, rig.pose())
    assert rig.share_free((2.3, -0.3, -0.3), (6, 0.3, 0.6)) == 0


@pytest.mark.parametrize("too_close", [0, -np.inf])
def test_a_wall_inside_the_minimum_range_is_not_sky(too_close, noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=3, settings=SETTINGS | {"map.min_range": 0.4})
    for x in [*np.linspace(0, 1.7, 18), *[1.7] * 20]:
        depth = rig.render([rig.wall(2.0)], pose := rig.pose((x, 0, 0), yaw=10))
        rig.fuse(np.where(depth < 0.38, np.float32(too_close), depth), pose)
    assert not rig.mapper.frame_stats()["gave_evidence"]
    assert rig.share_free((2.3, -4, -2), (7, 4, 2)) == 0
    assert not rig.is_clear((1.7, 0, 0), (2.3, 0, 0), radius=0.05, unknown="free")


@SENSORS
def test_an_empty_frame_is_a_blind_sensor_where_the_map_expects_returns(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=4, settings=SETTINGS)
    rig.hover([rig.floor(-1.0), *rig.person(2.8)], 4)
    rig.hover([], 30)
    assert not rig.mapper.frame_stats()["gave_evidence"]
    assert not rig.is_clear((2, 0, 0), (4, 0, 0), radius=0.1, unknown="free")


@SENSORS
def test_an_empty_frame_is_sky_high_over_a_field(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=5, settings=SETTINGS)
    rig.hover([rig.floor(-1.0)], 4)
    rig.hover([], 4, rig.pose((0, 0, 20)))
    assert rig.mapper.frame_stats()["gave_evidence"]
    assert rig.share_free((2, -0.4, 19.7), (7, 0.4, 20.3)) == 1
    assert rig.share_free((8.5, -0.4, 19.7), (12, 0.4, 20.3)) == 0


def test_the_sky_is_free_no_farther_than_the_ground_gives_returns(noisy):
    rig = Rig(SPINNER, 0.25, noisy, seed=6, settings=SKY | {"map.max_range": 30})
    for _ in range(4):
        rig.fuse(Scene([rig.floor(-1.5)]).scan(rig.pose(), SPINNER, 0.02 * noisy, max_range=10), rig.pose())
    assert rig.share_free((3, -1, 0), (8, 1, 0.8)) == 1
    assert rig.share_free((10.6, -1, -1), (30, 1, 2)) == 0


def test_the_sky_frees_nothing_behind_a_wall_that_runs_out_of_view(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=8, settings=SETTINGS)
    for yaw in (0, 25, 50, 25):
        rig.hover([rig.wall(1.2)], 4, rig.pose(yaw=yaw))
        rig.hover([rig.wall(1.2)], 4, rig.pose(yaw=yaw, pitch=-20))
    for yaw in (20, 23, 26):
        depth = rig.render([rig.wall(1.2)], pose := rig.pose(yaw=yaw))
        depth[:60, :60] = 0  # it is dark up to the corner of the image
        rig.fuse(depth, pose)
    assert rig.share_free((1.5, 0, -1), (4, 6, 3)) == 0


def test_the_sky_frees_nothing_behind_an_obstacle_that_stands(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=7, settings=SETTINGS)
    shapes = [rig.floor(-1.0), rig.box((4, 0, 1), (3, 2, 4))]
    for _ in range(5):
        rig.hover(shapes, 6)
        rig.hover(shapes[:1], 2)  # the building gives no return
    assert rig.share_free((2.9, -0.6, 0.3), (5.3, 0.6, 1)) == 0
