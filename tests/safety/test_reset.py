"""A reset keeps only the space around the body that was known to be clear."""

import numpy as np
import pytest
from rig import QVGA, SPINNER, Rig

from shift_edge.evaluation.scenes import body_pose

pytestmark = [
    pytest.mark.parametrize("noisy", [False, True]),
    pytest.mark.parametrize(("sensor", "voxel"), [(QVGA, 0.1), (SPINNER, 0.25)]),
]
SETTINGS = {"map.max_range": 6}
TRACK = [(0, 0, 0), (2.5, 0, 0)]


def fly_along_track(rig):
    for x in np.linspace(0, 2.5, 11):
        rig.hover([rig.wall(4.5)], 1, rig.pose((x, 0, 0)))
    assert rig.mapper.check_path(rig.world(TRACK), 0.2).clear


def test_a_reset_forgets_free_space_and_the_flown_track(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=1, settings=SETTINGS)
    fly_along_track(rig)
    rig.mapper.reset()
    assert not rig.mapper.query(rig.scatter((-1, -2, -1), (5, 2, 1))).known.any()
    assert not rig.mapper.check_path(rig.world(TRACK), 0.2).clear
    assert not len(rig.mapper.mesh()[0])


def test_a_wall_in_space_that_was_free_before_the_reset_blocks_the_path(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=2, settings=SETTINGS)
    fly_along_track(rig)
    rig.mapper.reset()
    wall = [rig.wall(2.0)]
    rig.hover(wall, 4)
    assert rig.share_right(wall, rig.scatter((1.3, -0.3, -0.2), (1.9, 0.3, 0.2)), voxel / 2) == 1
    assert not rig.mapper.check_path(rig.world(TRACK), 0.2, "free").clear
    assert not rig.mapper.query(rig.scatter((3.2, -0.3, -0.2), (4.2, 0.3, 0.2))).known.any()


def test_a_reset_map_has_the_distances_of_a_new_one(sensor, voxel, noisy):
    used, new = (Rig(sensor, voxel, noisy, seed=3, settings=SETTINGS) for _ in range(2))
    fly_along_track(used)
    used.mapper.reset()
    pose = new.pose((2.7, 0, 0), yaw=90)  # near the old track's end, which must not be joined to it
    for _ in range(4):
        frame = new.render([new.plane((0, 3, 0), (0, -1, 0))], pose)
        used.fuse(frame, pose)
        new.fuse(frame, pose)
    expected = new.mapper.arrays()
    assert len(expected["esdf"]) > 100
    np.testing.assert_equal(used.mapper.arrays(), expected)


@pytest.mark.parametrize("new_frame", [np.eye(4), body_pose((7.3, -2.1, 0.4), 65)])
def test_a_reset_in_flight_frees_no_wall_and_the_flight_goes_on(sensor, voxel, noisy, new_frame):
    rig = Rig(sensor, voxel, noisy, seed=4, settings=SETTINGS)
    corridor = [rig.room((4, -1.2, 0), (16, 4, 4))]  # its left wall is 0.8 m away
    for x in np.linspace(0, 4, 21):
        rig.hover(corridor, 1, rig.pose((x, 0, 0)))
    frame = rig.render(corridor, rig.pose((4, 0, 0)))
    rig.mapper.reset()
    rig.site = new_frame @ rig.site
    for _ in range(4):
        rig.fuse(frame, rig.pose((4, 0, 0)))
    assert rig.is_clear((4, 0, 0), (6, 0, 0))
    for back in (0.0, 0.3, 0.6):
        assert not rig.is_clear((4 - back, 0.8, 0), radius=0.1)


@pytest.mark.parametrize(("metres", "pitch"), [(0.2, -35), (0.4, 0), (0.45, 30), (0.1, 15)])
def test_a_reset_at_speed_frees_no_wire_though_the_body_tilts(sensor, voxel, noisy, metres, pitch):
    rig = Rig(sensor, voxel, noisy, seed=4, settings=SETTINGS | {"vehicle.start_radius": 1.5})
    height = 0.55 + 2.5 * voxel
    scene = [rig.room((4, 0, 0), (12, 6, 5)), rig.rod((4, -3, height), (4, 3, height), 0.02)]
    for x in np.linspace(0, 4, 17):
        rig.hover(scene, 1, rig.pose((x, 0, 0)))
    pose = rig.pose((4 + metres, 0, 0), pitch=pitch)
    frame, new_frame = rig.render(scene, pose), body_pose((7.3, -2.1, 0.4), 65)
    rig.mapper.reset()
    rig.site = new_frame @ rig.site
    rig.fuse(frame, new_frame @ pose)
    assert not any(rig.is_clear((4, y, height), radius=0.05) for y in np.linspace(-1, 1, 21))
    assert rig.is_clear((4 + metres, 0, 0), (3.8, 0, 0))


@pytest.mark.parametrize("at_start", [False, True])
def test_only_a_reset_at_the_start_assumes_unseen_space_free(sensor, voxel, noisy, at_start):
    rig = Rig(sensor, voxel, noisy, seed=5, settings=SETTINGS | {"vehicle.start_radius": 1.5})
    rig.hover([rig.wall(4.0)], 2, rig.pose((-20, 0, 0)))
    rig.hover([rig.wall(4.0)], 12)  # the vehicle was carried here, and has seen nothing above it
    rig.mapper.reset(at_start=at_start)
    rig.hover([rig.wall(4.0)], 2)
    assert rig.is_clear((0, 0, 0), (0, 0, 1)) == at_start


@pytest.mark.parametrize("lost", [False, True])
def test_a_lost_vehicle_keeps_no_clear_space_even_after_a_second_reset(sensor, voxel, noisy, lost):
    rig = Rig(sensor, voxel, noisy, seed=1, settings=SETTINGS)
    rig.hover([rig.wall(4.5)], 2)
    rig.mapper.reset(lost=lost)
    rig.mapper.reset()
    rig.hover([rig.wall(4.5)], 2)
    assert rig.is_clear((0, 0, 0), (-0.3, 0, 0.2), radius=0.2) != lost
