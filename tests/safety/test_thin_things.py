import numpy as np
import pytest
from rig import SPINNER, VGA, Rig

from shift_edge.evaluation.scenes import Scene

pytestmark = pytest.mark.parametrize("noisy", [False, True])
POLE, CABLE, SLANTED = (0, 0, 1), (0, 1, 0), (0.3, 0.7, 0.6)


def drift(frame):
    return 0.2 * np.sin(frame / 5), 0.4 * np.sin(frame / 3), 0.2 * np.sin(frame / 4)


@pytest.mark.parametrize(
    ("sensor", "voxel", "x", "behind", "direction"),
    [
        (VGA, 0.1, 2.0, 2.0, POLE),
        (VGA, 0.1, 2.0, 0.6, CABLE),
        (VGA, 0.1, 2.0, 8.0, SLANTED),
        (VGA, 0.05, 1.3, 1.0, SLANTED),
        (VGA, 0.2, 3.0, 1.5, CABLE),
        (SPINNER, 0.25, 2.5, 3.0, POLE),
    ],
)
@pytest.mark.slow
def test_a_thin_obstacle_stays_in_every_frame_and_clears_once_gone(sensor, voxel, x, behind, direction, noisy):
    rig = Rig(sensor, voxel, noisy, seed=int(10 * behind), settings={"map.max_range": 8} if sensor is SPINNER else {})
    middle, wall = np.array([x, 0, 0]), [rig.wall(x + behind)]
    shapes = [*wall, rig.rod(middle - 0.25 * x * np.array(direction), middle + 0.25 * x * np.array(direction), 0.01)]
    points = rig.scatter((x - 0.4, -0.2, -0.2), (x + 0.3, 0.2, 0.2))
    for frame in range(1, 21):
        rig.hover(shapes, 1, rig.pose(drift(frame), yaw=3 * np.sin(frame)))
        if frame >= 4:
            assert rig.share_right(shapes, points, voxel) == 1, frame
            assert not rig.mapper.check_path(rig.world([(x - 0.3, 0, 0), (x + 0.2, 0, 0)]), 0.0, "free").clear
    for frame in range(15):
        rig.hover(wall, 1, rig.pose(drift(frame)))
    assert rig.share_right(wall, rig.scatter((x - 0.2, -0.1, -0.1), (x + 0.2, 0.1, 0.1)), voxel) == 1


@pytest.mark.parametrize(
    ("x", "height", "size"),
    [(2.0, 0.03, 0.04), (2.0, 0.05, 0.015), (3.0, 0.06, 0.03), (4.0, 0.12, 0.04), (3, 0.06, 0.5)],
)
def test_plane_snapping_keeps_small_objects_on_a_wall(x, height, size, noisy):
    rig = Rig(VGA, 0.02 if x < 3 else 0.03, noisy, seed=7, settings={"map.memory_mb": 256, "esdf.max_distance": 0.4})
    shapes = [rig.wall(x), rig.box((x, 0, 0), (2 * height, size, size))]
    rig.hover(shapes, 4)
    above = rig.scatter((x - height - 0.2, -size / 2, -size / 2), (x - height - 0.1, size / 2, size / 2), 200)
    assert rig.errors(shapes, above).max() <= height / 3


def mean_mesh_error(bundle, noisy, seed):
    rig = Rig(VGA, 0.05, noisy, seed, settings={"method.bundle": bundle})
    shapes = [rig.wall(4.0), rig.floor(-1.0), rig.rod((3.5, 0, -1), (3.5, 0, 2), 0.9)]
    rig.hover(shapes, 4)
    return np.abs(Scene(shapes).distance(rig.mapper.mesh()[0])).mean()


@pytest.mark.parametrize("seed", range(8, 12))
def test_bundling_costs_no_accuracy_and_averages_out_noise(seed, noisy):
    bundled, unbundled = (mean_mesh_error(bundle, noisy, seed) for bundle in (True, False))
    # Without noise, both errors are about 0.4 mm, and which is smaller depends on the seed.
    max_error, max_ratio = (0.003, 0.5) if noisy else (0.001, 1.1)
    assert bundled <= max_error
    assert bundled <= max_ratio * unbundled
