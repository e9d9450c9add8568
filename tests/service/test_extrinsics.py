"""What a frame may say of itself, and the sectors that a client may ask for."""

import time

import numpy as np
import pytest

from shift_edge import Camera, Client, Lidar, ShiftError
from shift_edge.evaluation.scenes import Room, Scene
from shift_edge.poses import body_pose, camera_pose

CAMERA = Camera(64, 48, 50, 50, 31.5, 23.5)
ROOM = Scene([Room((0.5, 0, 1.5), (5, 6, 3))])
BODY, BOOM = body_pose((0, 0, 1.5)), camera_pose((1, 0, 0))


@pytest.fixture
def client(serve):
    with Client(serve({"vehicle.start_radius": 0, "sensors.top.position": [0, 0, 0.1]}).address, 30) as made:
        yield made


@pytest.mark.parametrize("with_pose", [True, False])
def test_a_frames_own_extrinsics_put_the_track_at_the_body(client, with_pose):
    client.integrate_pose(BODY, stamp_ns := time.time_ns())
    depth, pose = ROOM.depth(BODY @ BOOM, CAMERA), BODY @ BOOM if with_pose else None
    client.integrate_depth(depth, pose, CAMERA, "boom", stamp_ns, extrinsics=BOOM)
    client.update_esdf()
    assert client.query((2.5, 0, 1.5)).distance == pytest.approx([0.5], abs=0.03)
    assert [client.check_path(at, 0.1).clear for at in [(0, 0, 1.5), (0.9, 0, 1.5)]] == [True, False]
    client.integrate_depth(depth, BODY @ BOOM, CAMERA, "boom")  # and the next frame has the settings' again
    status = client.status()
    assert status["position"] == pytest.approx([1, 0, 1.5])
    assert [status["sensors"][name]["mount"] for name in ("boom", "top")] == [
        None,
        {"position": [0, 0, 0.1], "rpy_deg": [0, 0, 0]},
    ]
    with pytest.raises(ShiftError, match="the extrinsics is scaled"):
        client.integrate_depth(depth, BODY, CAMERA, extrinsics=np.diag([2, 2, 2, 1]))


def test_a_live_frame_from_before_a_reset_is_refused_and_a_recordings_is_not(client):
    frame = ROOM.depth(BODY @ BOOM, CAMERA), BODY @ BOOM, CAMERA, None, time.time_ns() - 10**8
    client.reset()
    with pytest.raises(ShiftError, match="before the last reset"):
        client.integrate_depth(*frame, live=True)
    client.integrate_depth(*frame)
    client.integrate_depth(*frame[:4], live=True)
    assert client.status()["frames_fused"] == 2


def test_sectors_give_the_distance_to_each_wall(client):
    lidar = Lidar(32, 256, 30, -30)
    client.integrate_scan(ROOM.scan(BODY, lidar), BODY, lidar)
    client.update_esdf()
    found = client.sectors((0, 0, 1.5), np.pi, 4, 0.3, 0.3)
    assert found.distance[::9] == pytest.approx([2, 3, 3, 3], abs=0.15)
    assert 0 < found.age_s < 60
    for reach, count, message in (
        (500, 36, "limited to map.max_range"),
        (4, 0.5, "count must be"),
        (np.nan, 36, "finite"),
    ):
        with pytest.raises(ShiftError, match=message):
            client.sectors((0, 0, 1.5), 0, reach, 0.3, 0.3, count)
