import numpy as np
import pytest

from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.scenes import Ball, Box, Cylinder, Plane, Room, Scene, body_pose, camera_pose, rotation
from shift_edge.sensors import Camera, Lidar

UTM = np.array([465000.0, 5247000.0, 400.0])
CAMERA = Camera(64, 48, 50.0, 52.0, 30.0, 25.0)


def shapes_at(origin):
    tilt = rotation(31, 17, -48)
    return [
        Plane(np.add(origin, (0, 0, -1)), (0.2, -0.1, 1)),
        Box(np.add(origin, (2, 0.3, 0.1)), (1, 2, 0.7), tilt),
        Room(origin, (5, 4, 3), tilt),
        Ball(np.add(origin, (-1.5, 1, 0)), 0.8),
        Cylinder(np.add(origin, (1, -1, -1)), np.add(origin, (0, 2, 2)), 0.4),
    ]


@pytest.mark.parametrize(
    ("shape", "point", "distance"),
    [
        (Plane((0, 0, 1), (0, 0, 2)), (5, 5, -1), -2),
        (Box((0, 0, 0), (2, 2, 2)), (4, 5, 0), 5),
        (Box((0, 0, 0), (2, 2, 2), rotation(45)), (2, 0, 0), 2 - np.sqrt(2)),
        (Box((0, 0, 0), (2, 4, 6)), (0.25, 0, 0), -0.75),
        (Room((0, 0, 0), (2, 4, 6)), (0.25, 0, 0), 0.75),
        (Ball((1, 0, 0), 1), (1, 3, 4), 4),
        (Cylinder((0, 0, 0), (2, 0, 0), 1), (5, 5, 0), 5),
        (Cylinder((0, 0, 0), (2, 0, 0), 1), (0.1, 0, 0.5), -0.1),
    ],
)
def test_distances_match_values_worked_out_on_paper(shape, point, distance):
    assert Scene([shape]).distance(point) == pytest.approx([distance])


@pytest.mark.parametrize("origin", [np.zeros(3), UTM])
@pytest.mark.parametrize("index", range(5))
def test_a_ray_stops_at_the_first_zero_of_the_distance(origin, index):
    scene = Scene([shapes_at(origin)[index]])
    directions = np.vstack([np.random.default_rng(index).normal(size=(600, 3)), np.eye(3), -np.eye(3)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ranges = scene.raycast(origin, directions)
    hit = np.isfinite(ranges)
    assert hit.sum() > 10
    assert np.abs(scene.distance(origin + directions[hit] * ranges[hit, None])).max() < 1e-8
    for share in np.linspace(0, 0.999, 100):
        assert scene.distance(origin + directions * share * np.minimum(ranges, 6)[:, None]).min() > 0


def test_a_ray_along_a_cylinder_hits_the_cap_or_misses():
    scene = Scene([Cylinder((0, 0, 1), (0, 0, 9), 0.5)])
    assert scene.raycast((0.2, 0, 0), (0, 0, 1)) == pytest.approx([1])
    assert scene.raycast((0.6, 0, 0), (0, 0, 1)) == [np.inf]


def test_depth_is_z_and_the_camera_has_optical_axes():
    wall = Scene([Plane((0, 3, 0), (0, -1, 0))])
    assert wall.depth(camera_pose((0, 0, 0), yaw_deg=90), CAMERA) == pytest.approx(np.full((48, 64), 3.0))
    assert (wall.depth_u16(camera_pose((0, 0, 0), yaw_deg=90), CAMERA) == 3000).all()
    assert not wall.depth_u16(camera_pose((0, -70, 0), yaw_deg=90), CAMERA).any()
    rows, columns = np.nonzero(Scene([Ball((3, 1, 1), 0.3)]).depth(camera_pose((0, 0, 0)), CAMERA))
    assert rows.max() < CAMERA.cy
    assert columns.max() < CAMERA.cx
    assert camera_pose((0, 0, 0), pitch_deg=90)[:3, 2] == pytest.approx([0, 0, -1])


def test_scan_points_lie_on_the_surface_and_noise_is_seeded():
    scene, pose, lidar = Scene(shapes_at(UTM)), body_pose(UTM, 40, 10), Lidar(8, 90, 15, -25)
    points = scene.scan(pose, lidar)
    assert points.shape == (720, 3)
    assert np.abs(scene.distance(points @ pose[:3, :3].T + UTM)).max() < 1e-5
    noisy = scene.scan(pose, lidar, noise=0.02, seed=1)
    assert np.array_equal(noisy, scene.scan(pose, lidar, noise=0.02, seed=1))
    assert np.linalg.norm(noisy - points, axis=1).mean() == pytest.approx(0.02 * np.sqrt(2 / np.pi), rel=0.15)


@pytest.mark.parametrize("make", [room_flight, yard_flight])
def test_flights_keep_clear_of_their_scene(make):
    flight = make(origin=UTM)
    assert flight.scene.distance(flight.poses[:, :3, 3]).min() > 0.8
    assert flight.scene.distance(flight.probes).min() > 0.2
    assert next(iter(flight)).data.any()
