"""Space that no sensor saw counts as free only where the vehicle has been, or must start."""

import numpy as np
import pytest
from rig import DOME, SMALL, Rig

pytestmark = pytest.mark.parametrize("noisy", [False, True])


@pytest.mark.parametrize(("sensor", "voxel"), [(SMALL, 0.1), (DOME, 0.2)])
@pytest.mark.parametrize("height", [0.1, 0.3])
def test_the_vehicle_can_take_off_but_not_sink_into_the_floor(sensor, voxel, height, noisy):
    rig = Rig(sensor, voxel, noisy, seed=1, settings={"map.max_range": 8})
    hall = [rig.room((0, 0, 2 - height), (9, 9, 4))]
    rig.hover(hall, 6)
    # The floor that the sensor sees is within the vehicle's radius.
    assert rig.mapper.check_path(rig.world([(0, 0, 0), (0, 0, 0.6)]), 0.35, escape=True).clear
    assert not rig.is_clear((0, 0, 0), (0, 0, -height))
    for z in np.linspace(0, 1.3, 14):
        rig.hover(hall, 1, rig.pose((0, 0, z)))
    assert rig.is_clear((0, 0, 1.3), (0, 0, 0.6))
    assert not rig.is_clear((0, 0, 1.3), (0, 0, -height))
    assert not rig.is_clear((0, 0, 0.5), (-0.5, 0, 0.1 - height))


def test_the_vehicle_can_start_with_every_return_beyond_the_range(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=2)
    rig.hover([rig.room((0, 0, 0), (20, 30, 14))], 4)
    assert rig.is_clear((0, 0, 0), (3, 0, 0))
    assert not rig.is_clear((0, 0, 0), (-2, 0, 0))


@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize(("error", "speed"), [(1.9, 0), (1.5, 0.1), (-1.6, 0.3)])
def test_a_wrong_pose_digs_no_tunnel(error, speed, frames, noisy):
    rig, glitch = Rig(SMALL, 0.1, noisy, seed=3), range(10, 10 + frames)
    for frame in range(20):
        depth = rig.render([rig.wall(9.0)], rig.pose((speed * frame, 0, 0)))
        rig.fuse(depth, rig.pose((speed * frame, 0, error * (frame in glitch))))
    assert rig.is_clear((0, 0, 0), (speed * 19, 0, 0))
    assert not rig.is_clear((speed * 10, 0, 0), (speed * 10, 0, error))


def test_a_fast_flight_with_dropped_frames_leaves_a_whole_track(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=4)
    positions = np.cumsum([0, 0.1, 0.2, 0.3, 0.4, 0.4, 0.8, 0.4, 1.2, 0.4, 0.4])
    for y in positions:  # sideways, through space that the camera does not see
        rig.hover([rig.wall(4.0)], 1, rig.pose((0, y, 0)))
    assert rig.is_clear((0, positions[-1], 0), (0, 0, 0))


@pytest.mark.parametrize(("half", "frames"), [(6, 1), (20, 1), (12, 3)])
def test_a_false_far_match_opens_no_solid(half, frames, noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=5)
    rig.hover([rig.wall(2.0)], 10)
    for _ in range(frames):
        depth = rig.render([rig.wall(2.0)], rig.pose())
        depth[48 - half : 48 + half, 80 - half : 80 + half] = 4.5
        rig.fuse(depth, rig.pose())
    rig.hover([rig.wall(2.0)], 10)
    assert rig.share_free((2.3, -0.6, -0.6), (4.4, 0.6, 0.6)) == 0


def test_a_door_that_opens_frees_the_room_behind_it(noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=6)
    walls = [rig.wall(4.5), *(rig.box((2.05, y, 0), (0.1, 4, 6)) for y in (-2.5, 2.5))]
    rig.hover([*walls, rig.box((2.05, 0, 0), (0.1, 1, 6))], 20)
    rig.hover(walls, 15)
    assert rig.is_clear((0, 0, 0), (3.8, 0, 0), radius=0.3)
