"""A wire that most rays miss stays in the map, and goes once it has really been removed."""

import numpy as np
import pytest
from rig import QVGA, SKY, SMALL, Rig, beams

from shift_edge import Lidar

pytestmark = pytest.mark.parametrize("noisy", [False, True])
LEVEL, SLANTED = (0.1, 1, 0), (0.2, 1, 0.3)
SIXTEEN = Lidar(16, 1200, 16, -16)
FORWARD_BEAMS = beams(np.linspace(15, -15, 16)[:, None], (np.arange(-150, 150) + 0.5) * 2 * np.pi / 1200)


def wire(rig, x, z, direction, radius):
    middle, half = np.array([x, 0, z]), 6 * np.array(direction)
    return rig.rod(middle - half, middle + half, radius)


def blocks(rig, x, z):
    return not rig.is_clear((x - 0.6, 0, z), (x + 0.6, 0, z), unknown="free")


def swaying(rig, x, frame):
    return rig.pose((x, 0, 0.06 * np.sin(frame / 2.7)), pitch=3 + 1.5 * np.sin(frame / 1.3))


@pytest.mark.parametrize(("voxel", "z", "direction"), [(0.25, 0.07, LEVEL), (0.15, -0.1, LEVEL), (0.25, 0, SLANTED)])
def test_beams_that_pass_beside_a_wire_do_not_erase_it(voxel, z, direction, noisy):
    rig, seen = Rig(SIXTEEN, voxel, noisy, seed=1, settings={"map.max_range": 20}), []
    shapes = [rig.wall(16.0), wire(rig, 9, z, direction, 0.015)]
    for frame, x in enumerate(np.arange(0, 7.5, 0.25)):
        pose = swaying(rig, x, frame)
        rig.fuse(rig.render(shapes, pose, FORWARD_BEAMS), pose)
        seen.append(blocks(rig, 9, z))
    assert seen[-5]
    assert all(seen[seen.index(True) :])


def test_a_removed_wire_goes_once_beams_have_swept_its_place(noisy):
    rig = Rig(SIXTEEN, 0.25, noisy, seed=2, settings={"map.max_range": 12})
    for shapes, frames in (([rig.wall(8.0), wire(rig, 3, 0, LEVEL, 0.015)], 20), ([rig.wall(8.0)], 90)):
        for frame in range(frames):
            pose = swaying(rig, 0, frame)
            rig.fuse(rig.render(shapes, pose, FORWARD_BEAMS), pose)
        assert blocks(rig, 3, 0) == (len(shapes) == 2)


@pytest.mark.parametrize(("every", "direction"), [(3, LEVEL), (6, SLANTED)])
def test_a_wire_stays_through_the_frames_in_which_its_pixels_are_empty(every, direction, noisy):
    rig = Rig(QVGA, 0.1, noisy, seed=3)
    cable = wire(rig, 3.5, 0.04, direction, 0.008)
    for frame, x in enumerate(np.arange(0, 2.4, 0.1)):
        pose = rig.pose((x, 0, 0))
        depth = rig.render([rig.wall(6.0), cable], pose)
        if frame % every:
            depth[rig.render([cable], pose) > 0] = 0
        rig.fuse(depth, pose)
        assert blocks(rig, 3.5, 0.04), frame


@pytest.mark.parametrize("direction", [LEVEL, SLANTED])
def test_a_wire_stays_when_the_camera_backs_away_until_it_cannot_see_it(direction, noisy):
    rig = Rig(SMALL, 0.1, noisy, seed=4)
    cable = wire(rig, 0.8, 0.03, direction, 0.005)
    for x in [0] * 4 + list(np.arange(0, -3.8, -0.1)):
        rig.hover([rig.wall(2.0), *([cable] if x > -2.5 else [])], 1, rig.pose((x, 0, 0)))
        assert blocks(rig, 0.8, 0.03), x
    for frame, x in enumerate([*np.arange(-3.8, 0, 0.1), *[0] * 20]):
        rig.hover([rig.wall(2.0)], 1, swaying(rig, x, frame))
    assert not blocks(rig, 0.8, 0.03)


@pytest.mark.parametrize("settings", [{}, SKY])
def test_a_power_line_stays_though_beams_cross_it_only_now_and_then(settings, noisy):
    rig = Rig(SIXTEEN, 0.25, noisy, seed=5, settings={"map.max_range": 20} | settings)
    line, crossing = wire(rig, 8, 8 * np.tan(np.radians(5)), (0, 1, 0), 0.015), rig.pose()
    for frame in range(100):
        pose = crossing if frame % 25 == 0 else rig.pose(pitch=rig.random.uniform(0.4, 1.6))
        rig.fuse(rig.render([rig.floor(-2.0), line], pose, FORWARD_BEAMS), pose)
        assert blocks(rig, 8, 0.7), frame
