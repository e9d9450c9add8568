"""A scan that comes with its rows and columns keeps them, and is as safe as one whose points come in any order."""

import numpy as np
import pytest
from rig import SKY, Rig, beams

from shift_edge import Lidar
from shift_edge.evaluation.scenes import Scene

ROWS, COLUMNS = 64, 512
LIDAR = Lidar(ROWS, COLUMNS, 15, -15)
BEAM_ORIGIN = np.array([0, 0, 0.04])


def uneven_beams(first_column):
    """As a real LiDAR's: up to a row off an even spacing, and starting anywhere in the turn."""
    rows = np.arange(ROWS)
    elevations = np.interp(rows + 0.9 * np.sin(rows * 2 * np.pi / (ROWS - 1)), [0, ROWS - 1], [15, -15])
    return beams(elevations[:, None], np.pi - (np.arange(COLUMNS) + first_column) * 2 * np.pi / COLUMNS)


def organized_scan(shapes, pose, first_column=100.0):
    directions = uneven_beams(first_column)
    ranges = Scene(shapes).raycast(pose[:3, :3] @ BEAM_ORIGIN + pose[:3, 3], directions @ pose[:3, :3].T)
    returned = np.isfinite(ranges) & (ranges > 0) & (ranges < 100)
    points = BEAM_ORIGIN + directions * np.where(returned, ranges, 0)[:, None]
    return np.where(returned[:, None], points, 0).astype(np.float32)


def hall(rig):
    return [rig.room((1, 0.5, 0.3), (14, 9, 4))]


@pytest.mark.parametrize("first_column", [0.5, 100.0, 257.3, 511.7])
def test_every_return_has_a_pixel_of_its_own(first_column):
    rig = Rig(LIDAR, 0.25)
    scan = organized_scan(hall(rig), rig.pose(), first_column)
    flat = rig.fuse(scan, rig.pose())["labels"]["flat"]
    assert np.count_nonzero(rig.mapper.labels()[0]) == ROWS * COLUMNS
    assert flat > 0.7
    rig.fuse(rig.random.permutation(scan), rig.pose())
    assert np.count_nonzero(rig.mapper.labels()[0]) < 0.97 * ROWS * COLUMNS


@pytest.mark.parametrize("moved_share", [0.002, 0.5])
def test_points_that_are_out_of_order_are_mapped_where_they_are(moved_share):
    rig = Rig(LIDAR, 0.25)
    shapes = [*hall(rig), rig.box((3, 1, 0), (0.6, 0.6, 1.2))]
    for frame in range(4):
        pose = rig.pose((0.1 * frame, 0, 0))
        scan = organized_scan(shapes, pose)
        moved = np.flatnonzero(rig.random.random(len(scan)) < moved_share)
        scan[moved] = scan[rig.random.permutation(moved)]
        rig.fuse(scan, pose)
    assert rig.share_right(shapes, rig.scatter((1.5, 0.7, -0.2), (2.5, 1.3, 0.2)), 0.15) > 0.99
    assert rig.share_free((2.9, 0.9, -0.3), (3.1, 1.1, 0.3)) < 0.5
    assert rig.share_free((4.5, 1.6, -0.2), (5, 1.7, 0.2)) == 0


@pytest.mark.parametrize(("z", "sky"), [(-0.8, False), (0.1, False), (0.75, False), (-0.8, True), (0.75, True)])
def test_a_wire_stays_and_goes_once_it_is_removed(z, sky):
    rig = Rig(LIDAR, 0.25, settings=SKY if sky else None)
    behind, wire = [rig.floor(-2.0)] if sky else hall(rig), rig.rod((4, -3, z - 0.1), (4, 3, z + 0.1), 0.012)
    for shapes, frames in (([*behind, wire], 12), (behind, 60)):
        seen = []
        for frame in range(frames):
            pose = rig.pose((0, 0, 0.05 * np.sin(frame / 2.7)), pitch=np.sin(frame / 1.3))
            rig.fuse(organized_scan(shapes, pose), pose)
            seen.append(not rig.is_clear((3.4, 0, z), (4.6, 0, z), unknown="free"))
        # Beams that give no return cannot show that so thin a thing has gone.
        assert all(seen[3:]) if wire in shapes or (sky and z > 0) else not seen[-1]


def test_a_turning_scan_is_deskewed_off_its_own_pixels():
    rig = Rig(LIDAR, 0.25)
    shapes, steps = hall(rig), 32
    for frame in range(3):
        poses = [rig.pose(yaw=20 * (frame + step / steps)) for step in range(steps + 1)]
        scans = np.reshape([organized_scan(shapes, pose) for pose in poses[:-1]], (steps, ROWS, COLUMNS, 3))
        step_of = np.arange(COLUMNS) * steps // COLUMNS
        scan = scans[step_of, :, np.arange(COLUMNS)].transpose(1, 0, 2).reshape(-1, 3)
        rig.mapper.integrate_scan(scan, poses[0], LIDAR, times=np.tile(step_of / steps, ROWS), end_pose=poses[-1])
    rig.mapper.update_esdf()
    assert rig.share_right(shapes, rig.scatter((6.3, -2, -0.5), (7.6, 2, 0.5)), 0.1) > 0.99
