import numpy as np
import pytest
from rig import QVGA, Rig, beams, non_repeating
from scipy.spatial import cKDTree

from shift_edge import Lidar
from shift_edge.evaluation.scenes import Scene

pytestmark = pytest.mark.parametrize("noisy", [False, True])


def rings(elevations_deg):
    return lambda random: beams(np.array(elevations_deg)[:, None], np.arange(900) * 2 * np.pi / 900)


PATTERNS = {
    "16 beams": (Lidar(16, 900, 15, -15), rings(np.linspace(-15, 15, 16))),
    "uneven": (Lidar(32, 900, 15, -25), rings([-25, -16, -11, -9, -7, *np.linspace(-6, 2, 23), 4, 7, 10, 15])),
    "non-repeating": (Lidar(64, 512, 52, -7), non_repeating),
    "too narrow a view": (Lidar(16, 900, 5, -5), rings(np.linspace(-30, 30, 32))),
}


def hall(rig):
    room = rig.room((0, 0, 1.5), (24, 17, 6))
    return [room, rig.box((4, 3, -0.5), (2, 1, 2)), rig.rod((-3, -2, -2), (-3, -2, 5), 0.3)]


@pytest.mark.parametrize("frames", [2, 8])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_returns_lie_on_the_maps_surface(pattern, frames, noisy):
    lidar, directions = PATTERNS[pattern]
    rig, returns = Rig(lidar, 0.25, noisy, seed=1), []
    for frame in range(frames):
        pose = rig.pose((0.2 * frame, 0, 0.05 * frame), yaw=4 * frame, pitch=2 * np.sin(frame))
        scan = rig.render(hall(rig), pose, directions(rig.random))
        rig.fuse(scan, pose)
        returns.append(scan[::7] @ pose[:3, :3].T + pose[:3, 3])
    returns = np.vstack(returns)
    assert np.mean(cKDTree(rig.mapper.mesh()[0]).query(returns)[0] <= rig.voxel) >= 0.95
    assert np.mean(np.abs(rig.mapper.query(returns).distance) <= rig.voxel) >= 0.95


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_person_comes_and_goes_for_every_pattern(pattern, noisy):
    lidar, directions = PATTERNS[pattern]
    rig = Rig(lidar, 0.25, noisy, seed=2)
    points = rig.scatter((2.4, -0.2, 0), (2.9, 0.2, 0.3), 300)

    def watch(shapes, frames):
        for _ in range(frames):
            rig.fuse(rig.render(shapes, rig.pose(), directions(rig.random)), rig.pose())
        return rig.errors(shapes, points)

    before = watch(hall(rig), 4)
    assert np.abs(watch(hall(rig) + rig.person(3), 3)).max() <= rig.voxel
    watch(hall(rig) + rig.person(3), 5)
    # A pattern that does not repeat looks at the rim of its view only now and then.
    after = watch(hall(rig), 40 if pattern == "non-repeating" else 15)
    assert (after - np.minimum(before, 0)).min() >= -rig.voxel


@pytest.mark.slow
def test_a_camera_and_a_lidar_feed_one_map_each_with_its_own_range(noisy):
    lidar = PATTERNS["16 beams"][0]
    rig = Rig(QVGA, 0.15, noisy, seed=3, settings={"sensors.top.max_range": 20})
    cable = rig.rod((2, -3, 0.35), (2, 3, 0.35), 0.01)
    shapes = [*hall(rig), cable]
    for frame in range(12):
        place = (0, 0.05 * frame, 0.02 * frame)
        rig.mapper.integrate_depth(rig.render(shapes, rig.pose(place)), rig.pose(place), QVGA, sensor="front")
        pose = rig.pose(place, sensor=lidar)
        rig.mapper.integrate_scan(Scene(shapes).scan(pose, lidar, 0.02 * noisy), pose, lidar, sensor="top")
    assert rig.share_right(shapes, rig.scatter((1.6, -0.4, 0.2), (1.9, 0.4, 0.5)), rig.voxel) == 1
    assert not rig.mapper.check_path(rig.world([(-11, 0, 0.2), (-13, 0, 0.2)]), 0.3, "free").clear
