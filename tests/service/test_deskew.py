"""Scans that were taken in motion, against the true room."""

import time

import numpy as np
import pytest

from shift_edge import Client, Lidar, ShiftError
from shift_edge.evaluation.scenes import Room, Scene, body_pose, lidar_directions

ROOM, LIDAR = Scene([Room((0, 0, 2.03), (16.1, 12.1, 4))]), Lidar(32, 360, 20, -20)
MOUNT = body_pose((0.3, 0.1, 0.2), 40)
VOXEL_SIZE = 0.2
SETTINGS = {"map.voxel_size": VOXEL_SIZE, "map.max_range": 12, "map.memory_mb": 32}
SETTINGS |= {"sensors.top.position": "[0.3,0.1,0.2]", "sensors.top.rpy_deg": "[0,0,40]"}
SWEEP_NS = 100_000_000


def body_at(share):
    return body_pose((0.6 * share, 0, 2), 15 * share)


def flat(pose):
    return pose.ravel().tolist()


@pytest.fixture(scope="module")
def sweep():
    """The points and their times, rendered one column at a time."""
    beams, shares = lidar_directions(LIDAR).reshape(32, 360, 3), np.linspace(0, 1, 360)
    columns = [ROOM.scan(body_at(share) @ MOUNT, beams[:, column]) for column, share in enumerate(shares)]
    return np.concatenate(columns), np.repeat(shares, 32)


@pytest.fixture
def scan(wire, sweep):
    points, times = (array.astype("<f4").tobytes() for array in sweep)
    return wire.drum(points=points, times=times, pose=None, sensor="top")


def send_pose(service, share, start_ns):
    service.do({"op": "pose", "pose": flat(body_at(share)), "stamp_ns": start_ns + round(share * SWEEP_NS)})


def mesh_error(service):
    with Client(service.address, 20) as client:
        vertices, _ = client.mesh()
    assert len(vertices) > 1000
    return np.percentile(np.abs(ROOM.distance(vertices)), 95)


def test_two_poses_deskew_a_scan_that_one_pose_smears(serve, scan):
    service, start = serve(SETTINGS), {"pose": flat(body_at(0) @ MOUNT)}
    service.do(scan | start | {"times": None})
    assert mesh_error(service) > 0.5
    service.do({"op": "reset"})
    service.do(scan | start | {"end_pose": flat(body_at(1) @ MOUNT)})
    assert mesh_error(service) < VOXEL_SIZE
    assert service.status()["position"] == pytest.approx(body_at(1)[:3, 3])


@pytest.mark.slow
def test_a_sweep_waits_for_its_end_pose_and_uses_the_mount(serve, scan):
    service, start_ns = serve(SETTINGS | {"service.pose_wait_s": 10}), time.time_ns()
    for share in (-0.1, 0.4, 0.9):
        send_pose(service, share, start_ns)
    service.push(scan | {"stamp_ns": start_ns, "sweep_ns": SWEEP_NS})
    service.wait_for(lambda status: status["sensors"]["top"]["frames_received"])
    time.sleep(0.2)
    assert service.status()["frames_fused"] == 0
    send_pose(service, 1.4, start_ns)
    assert not any(service.settle(1)["frames_dropped"].values())
    assert mesh_error(service) < VOXEL_SIZE


@pytest.mark.parametrize(
    ("shares", "reason"), [((0, 0.5), "no_pose"), ((0.5, 1), "no_pose"), ((0, 0.5, 5), "pose_gap")]
)
@pytest.mark.slow
def test_a_sweep_without_both_poses_is_dropped(serve, scan, shares, reason):
    service, start_ns = serve(SETTINGS), time.time_ns()
    for share in shares:
        send_pose(service, share, start_ns)
    assert service.ask(scan | {"stamp_ns": start_ns, "sweep_ns": SWEEP_NS})["error"] == reason
    status = service.status()
    assert (status["frames_fused"], status["frames_dropped"][reason]) == (0, 1)


def test_a_sweep_without_a_stamp_has_just_ended(serve, scan, sweep):
    service, now_ns = serve(SETTINGS | {"service.max_pose_gap_s": 10}), time.time_ns()
    for after_s in (-2, 1):  # a sweep of 1 s that began now would end after the last pose
        service.do({"op": "pose", "pose": flat(body_at(0)), "stamp_ns": now_ns + after_s * 10**9})
    service.do(scan | {"sweep_ns": 10**9})
    with Client(service.address, 20) as client:
        client.integrate_scan(sweep[0], None, LIDAR, "top", times=sweep[1], sweep_ns=10**9)
    assert service.settle(2)["age_s"] > 1


def test_the_client_sends_both_kinds(serve, sweep):
    service, (points, times) = serve(SETTINGS | {"service.pose_wait_s": 10}), sweep
    with Client(service.address, 20) as client:
        client.integrate_scan(points, body_at(0) @ MOUNT, LIDAR, "top", times=times, end_pose=body_at(1) @ MOUNT)
        assert mesh_error(service) < VOXEL_SIZE
        client.reset()
        start_ns = time.time_ns()
        client.send_scan(points, None, LIDAR, "top", start_ns, times=times, sweep_ns=SWEEP_NS)
        for share in (0, 1):
            client.send_pose(body_at(share), start_ns + share * SWEEP_NS)
        service.settle(2)
    assert mesh_error(service) < VOXEL_SIZE


def test_a_bad_sweep_is_refused_and_changes_nothing(serve, scan, sweep):
    service, pose, (points, times) = serve(SETTINGS), np.eye(4), sweep
    cases = [
        ({"pose": pose}, "bad_times"),
        ({}, "bad_times"),
        ({"end_pose": pose}, "bad_times"),
        ({"pose": pose, "sweep_ns": 1}, "bad_times"),
        ({"pose": pose, "end_pose": pose, "times": None}, "bad_times"),
        ({"sweep_ns": 1, "times": None}, "bad_times"),
        *(({"sweep_ns": value}, "bad_times") for value in (0, -1, 10**9 + 1)),
        *(({"sweep_ns": 1, "times": values}, "bad_times") for values in (times - 0.01, times * 2, times * np.nan)),
        ({"pose": pose, "end_pose": pose * 2}, "bad_pose"),
    ]
    with Client(service.address) as client:
        for keys, code in cases:
            given = {"pose": None, "times": times} | keys
            body = {key: flat(value) if np.ndim(value) == 2 else value for key, value in given.items()}
            body["times"] = None if given["times"] is None else given["times"].astype("<f4").tobytes()
            assert service.ask(scan | body)["error"] == code, keys
            with pytest.raises(ShiftError) as raised:
                client.send_scan(points, lidar=LIDAR, **given)
            assert raised.value.code == code, keys
    assert service.ask(scan | {"sweep_ns": 1, "times": scan["times"][4:]})["error"] == "bad_size"
    assert service.ask(scan | {"sweep_ns": 0.1})["error"] == "bad_field"
    assert service.status()["map"]["frames"] == 0
