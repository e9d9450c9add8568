import numpy as np
import pytest

from shift_edge import Lidar, ShiftError
from shift_edge.evaluation.scenes import Room, Scene, body_pose, lidar_directions
from shift_edge.recordings import open_recording
from shift_edge.recordings.calibration.lidar_geometry import estimate_lidar

HALL = Scene([Room((2, 1, 1), (30, 20, 6))])


def scan(beams):
    return HALL.scan(body_pose((0, 0, 0)), beams, noise=0.02)


@pytest.mark.parametrize(
    "lidar",
    [Lidar(16, 1800, 15, -15), Lidar(32, 512, 10.67, -30.67), Lidar(128, 2048, 22.5, -22.5), Lidar(4, 90, 0, -9)],
)
def test_shuffled_scans_with_lost_doubled_and_empty_returns_show_their_lidar(lidar):
    points = np.random.default_rng(0).permutation(scan(lidar))
    points = points[(points[:, 0] < 5) | (points[:, 1] < 0)]
    points = points[: int(0.8 * len(points))]
    assert estimate_lidar([np.vstack([points, 1.5 * points[:99], np.zeros((99, 3)), np.full((9, 3), np.nan)])]) == lidar


def test_a_dead_beam_keeps_its_row():
    lidar = Lidar(16, 360, 15, -15)
    beams = np.delete(lidar_directions(lidar).reshape(16, 360, 3), 5, axis=0).reshape(-1, 3)
    assert estimate_lidar([scan(beams)]) == lidar


def test_beams_smeared_by_parallax_are_counted():
    found = estimate_lidar([scan(Lidar(32, 1024, 10, -20)) + np.array([0, 0, 0.15])])
    assert found.rows == 32
    assert found.columns == pytest.approx(1024, rel=0.01)


def test_a_scanner_without_rings_gets_about_one_return_per_pixel():
    directions = np.random.default_rng(0).normal(size=(50000, 3))
    elevation = np.degrees(np.arcsin(directions[:, 2] / np.linalg.norm(directions, axis=1)))
    points = scan(directions[(elevation > -7) & (elevation < 52)])
    found = estimate_lidar([points])
    assert found.rows * found.columns == pytest.approx(len(points), rel=0.1)
    assert (found.fov_up_deg, found.fov_down_deg) == pytest.approx((52, -7), abs=0.3)


def test_a_single_beam_is_one_row():
    assert estimate_lidar([scan(lidar_directions(Lidar(1, 720, 0, -1)))]) == Lidar(1, 720, 0.5, -0.5)


def test_empty_scans_ask_for_the_geometry():
    with pytest.raises(ShiftError, match="--lidar"):
        estimate_lidar([np.zeros((0, 3)), np.zeros((500, 3))])


@pytest.mark.parametrize(("name", "expected"), [("kitti_city", (2000, 4, -24)), ("mulran_kaist", (1024, 18, -16))])
def test_real_lidars(public_data, name, expected):
    found = open_recording(public_data / name).sensor
    assert found.rows == 64
    assert (found.columns, found.fov_up_deg, found.fov_down_deg) == pytest.approx(expected, abs=0.6)
