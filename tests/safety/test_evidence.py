"""What may clear space, and what may not."""

import numpy as np
import pytest
from rig import QVGA, SPINNER, Rig

pytestmark = pytest.mark.parametrize("noisy", [False, True])
SENSORS = pytest.mark.parametrize(("sensor", "voxel"), [(QVGA, 0.1), (SPINNER, 0.25)])


@pytest.mark.parametrize("nothing", [0, np.nan, np.inf, -1])
def test_invalid_depth_clears_nothing(nothing, noisy):
    rig = Rig(QVGA, 0.1, noisy)
    rig.hover([rig.wall(2.0)], 4)
    before = rig.mapper.arrays()
    for _ in range(30):
        rig.fuse(np.full((240, 320), nothing, np.float32), rig.pose())
    assert np.array_equal(rig.mapper.arrays()["esdf"], before["esdf"])
    assert np.array_equal(rig.mapper.arrays()["tsdf"], before["tsdf"])


@pytest.mark.slow
@SENSORS
@pytest.mark.parametrize("reported", [True, False])
def test_a_wall_stays_when_it_comes_inside_the_minimum_range(sensor, voxel, reported, noisy):
    rig = Rig(sensor, voxel, noisy, seed=1, settings={"map.min_range": 0.8, "map.max_range": 6})
    wall = [rig.wall(3.0)]
    for x in [*np.linspace(0, 2.8, 15), *[2.8] * 20]:
        pose = rig.pose((x, 0, 0))
        frame = rig.render(wall, pose)
        if not reported:
            frame[(frame if sensor is QVGA else np.linalg.norm(frame, axis=1)) < 0.8] = 0
        rig.fuse(frame, pose)
    assert rig.share_right(wall, rig.scatter((2.2, -0.3, -0.2), (2.95, 0.3, 0.2)), voxel / 2) == 1
    assert not rig.mapper.check_path(rig.world([(2.8, 0, 0), (3.3, 0, 0)]), 0.05, "free").clear


@SENSORS
def test_a_return_from_beyond_the_range_clears_up_to_the_range(sensor, voxel, noisy):
    rig = Rig(sensor, voxel, noisy, seed=2, settings={"map.max_range": 5})
    rig.hover([rig.wall(9.0), *rig.person(3.0)], 10)
    rig.hover([rig.wall(9.0)], 15)
    assert rig.share_right([rig.wall(9.0)], rig.scatter((2.5, -0.3, -0.3), (4.4, 0.3, 0.3)), 1e-3) == 1
    assert not rig.mapper.query(rig.scatter((5.3, -1, -1), (9, 1, 1))).known.any()


@SENSORS
@pytest.mark.parametrize("open_sky", [False, True])
def test_no_return_is_free_only_for_a_sensor_that_says_so(sensor, voxel, open_sky, noisy):
    settings = {"map.max_range": 5, "sensors.up.method.no_return_is_free": True}
    rig = Rig(sensor, voxel, noisy, seed=3, settings=settings)
    integrate = rig.mapper.integrate_depth if sensor is QVGA else rig.mapper.integrate_scan
    for shapes in [[rig.floor(-1.0), *rig.person(2.8)]] * 4 + [[rig.floor(-1.0)]] * 15:
        integrate(rig.render(shapes, rig.pose()), rig.pose(), sensor, sensor="up" if open_sky else "front")
    assert rig.share_free((3.8, -0.1, 0.5), (4.3, 0.1, 0.7)) == open_sky
    assert rig.is_clear((2, 0, 0.4), (4, 0, 0.4), radius=0.1, unknown="free") == open_sky


@SENSORS
@pytest.mark.parametrize("masked", [False, True])
def test_the_mask_hides_the_vehicles_own_leg(sensor, voxel, masked, noisy):
    extrinsics = {"sensors.front.position": [0.1, 0, -0.05], "sensors.front.rpy_deg": [0, 10, 0]}
    mask = {"vehicle.mask_low": [-0.9, -0.9, -0.5], "vehicle.mask_high": [0.9, 0.9, 0.1]} if masked else {}
    rig = Rig(sensor, voxel, noisy, seed=4, settings={"map.max_range": 6} | extrinsics | mask)
    integrate = rig.mapper.integrate_depth if sensor is QVGA else rig.mapper.integrate_scan
    for x in np.linspace(0, 1, 6):
        pose = rig.pose((x + 0.1, 0, -0.05), pitch=10)
        leg = rig.rod((x + 0.75, 0.1, -0.4), (x + 0.75, 0.1, 0), 0.02)
        integrate(rig.render([rig.wall(5.0), leg], pose), pose, sensor, sensor="front")
    assert rig.mapper.check_path(rig.world([(1, 0, -0.1), (2.5, 0, -0.1)]), 0.3, "free").clear == masked
