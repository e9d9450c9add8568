"""The client against a real service, with a Mapper of the same frames as the reference."""

import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from shift_edge import Answer, Camera, Client, Config, Grid, Lidar, Mapper, PathResult, ShiftError
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.scenes import Plane, Scene, body_pose

CAMERA = Camera(160, 120, 120, 120, 79.5, 59.5)
LIDAR = Lidar(32, 512, 22.5, -22.5)
WALL = np.full((120, 160), 2000, np.uint16)
FLIGHT = room_flight(24, CAMERA, origin=(465000, 5247000, 400))
HERE = FLIGHT.poses[0, :3, 3]


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def mapped():
    """A client and a Mapper that have fused the same frames, and updated the ESDF once."""
    settings = {"esdf.every": 0, "watchdog.max_latency_ms": 60_000}
    mapper, frames = Mapper(Config.load("rgbd", settings)), list(FLIGHT)
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    with private_service(flags) as service, Client(service.address, 20) as client:
        for frame in frames:
            client.integrate_depth(frame.data, frame.pose, CAMERA)
        client.update_esdf()
        for frame in frames:
            frame.integrate_into(mapper)
        mapper.update_esdf()
        yield client, mapper


def test_queries_are_the_mappers_and_true_at_utm_coordinates(mapped):
    client, mapper = mapped
    points = np.vstack([HERE + np.random.default_rng(0).uniform(-4, 4, (2000, 3)), [np.nan, 0, 0]])
    served, own = client.query(points), mapper.query(points)
    assert isinstance(served, Answer)
    assert 100 < served.known.sum() < 1900
    for name in ("known", "distance", "gradient"):
        ours, theirs = getattr(served, name), getattr(own, name)
        assert (ours.dtype, ours.shape, ours.flags.writeable) == (theirs.dtype, theirs.shape, True)
    assert (served.known == own.known).all()
    assert served.distance == pytest.approx(own.distance, abs=0.05, nan_ok=True)
    assert 0 < served.age_s < math.inf
    assert served.epoch == client.status()["epoch"]
    assert client.query(FLIGHT.probes).distance == pytest.approx(FLIGHT.scene.distance(FLIGHT.probes), abs=0.05)
    assert client.query([]).gradient.shape == (0, 3)
    assert client.query(HERE).distance.shape == (1,)


def test_a_blocked_path_is_false(mapped):
    client, mapper = mapped
    clear, through_the_wall = [HERE, FLIGHT.probes[0]], [HERE, np.add(HERE, (9, 0, 0))]
    served = client.check_path(clear, 0.2, unknown="free")
    assert isinstance(served, PathResult)
    assert (bool(served), served.first_blocked) == (True, None)
    assert served.min_distance == pytest.approx(mapper.check_path(clear, 0.2, "free").min_distance, abs=0.05)
    blocked = client.check_path(through_the_wall, np.float32(0.2), unknown="free")
    assert not blocked
    assert FLIGHT.scene.distance(blocked.first_blocked)[0] == pytest.approx(0.2, abs=0.15)


def test_a_grid_answers_as_the_service_does(mapped):
    client, _ = mapped
    grid = client.grid(FLIGHT.probes.min(axis=0), FLIGHT.probes.max(axis=0))
    assert isinstance(grid, Grid)
    assert grid.query(FLIGHT.probes).distance == pytest.approx(client.query(FLIGHT.probes).distance, abs=1e-4)


def test_the_mesh_and_a_saved_map_are_the_mappers(mapped):
    client, mapper = mapped
    (vertices, triangles), (own_vertices, own_triangles) = client.mesh(), mapper.mesh()
    assert (vertices.dtype, triangles.dtype, triangles.shape) == (np.float64, np.uint32, own_triangles.shape)
    assert vertices[triangles].mean(axis=(0, 1)) == pytest.approx(
        own_vertices[own_triangles].mean(axis=(0, 1)), abs=1e-4
    )
    assert Mapper.load(client.save("room")["path"]).stats()["frames"] == len(FLIGHT)


def test_the_field_event_is_the_grid_around_the_vehicle(mapped):
    client, _ = mapped
    with client.subscribe("field") as events:
        topic, grid = next(iter(events))
    assert (topic, grid.epoch) == ("field", client.status()["epoch"])
    middle = grid.origin + grid.voxel_size * (np.array(grid.shape) - 1) / 2
    assert np.abs(middle - FLIGHT.poses[-1, :3, 3]).max() <= grid.voxel_size
    assert grid.query(FLIGHT.probes).distance == pytest.approx(client.query(FLIGHT.probes).distance, abs=1e-4)


def test_threads_get_their_own_answers(mapped):
    client, _ = mapped
    with ThreadPoolExecutor(4) as pool:
        sizes = pool.map(lambda count: len(client.query(np.zeros((count, 3))).known), range(100))
    assert list(sizes) == list(range(100))


BAD_FRAMES = [
    (WALL, body_pose((1, 2, 3), 30).T, CAMERA),
    (WALL, np.diag([1.0, 1, -1, 1]), CAMERA),
    (WALL, np.diag([1.006, 1, 1, 1]), CAMERA),
    (WALL, np.diag([1e200, 1, 1, 1]), CAMERA),
    (WALL, np.diag([1.0, 1, 1, 2]), CAMERA),
    (WALL, np.full((4, 4), np.nan), CAMERA),
    (WALL, np.eye(3), CAMERA),
    (WALL.T, np.eye(4), CAMERA),
    (WALL.astype(np.int32), np.eye(4), CAMERA),
    (WALL, np.eye(4), LIDAR),
    (WALL, np.eye(4), CAMERA, 7),
]


@pytest.mark.parametrize("arguments", BAD_FRAMES)
def test_a_bad_frame_is_refused_at_once_with_the_mappers_message(mapped, arguments):
    client, mapper = mapped
    with pytest.raises(ShiftError) as own:
        mapper.integrate_depth(*arguments)
    with pytest.raises(ShiftError) as served:
        client.send_depth(*arguments)
    assert (served.value.code, str(served.value)) == (own.value.code, str(own.value))


@pytest.mark.parametrize(
    "call",
    [
        lambda it: it.query([[1, 2]]),
        lambda it: it.query("here"),
        lambda it: it.check_path([], 0.2),
        lambda it: it.check_path([[np.nan, 0, 0]], 0.2),
        lambda it: it.check_path([HERE], -1),
        lambda it: it.check_path([HERE], 3),
        lambda it: it.check_path([HERE], "wide"),
        lambda it: it.check_path([HERE], 0.2, "Free"),
        lambda it: it.check_path([HERE], 0.2, None),
        lambda it: it.grid((1, 1, 1), (0, 0, 0)),
        lambda it: it.grid((0, 0, 0), (1e3, 1e3, 1e3)),
        lambda it: it.integrate_scan(np.zeros((5, 2)), np.eye(4), LIDAR),
        lambda it: it.integrate_depth(WALL, body_pose((1e12, 0, 0)), CAMERA),
    ],
)
def test_other_bad_input_has_the_mappers_code(mapped, call):
    codes = []
    for it in mapped:
        with pytest.raises(ShiftError) as caught:
            call(it)
        codes.append(caught.value.code)
    assert codes[0] == codes[1]


def test_what_the_wire_cannot_carry_is_refused_at_once(mapped):
    client, _ = mapped
    with pytest.raises(ShiftError, match="the limit is 16,777,216"):
        client.send_scan(np.zeros((1_500_000, 3), np.float32), np.eye(4), LIDAR)
    with pytest.raises(ShiftError, match="time_ns"):
        client.send_pose(np.eye(4), time.time())
    with pytest.raises(ShiftError, match="must be text"):
        client.send_depth(WALL, np.eye(4), CAMERA, "\udcff")


@pytest.mark.slow
def test_all_that_is_sent_between_connecting_and_closing_arrives(empty_service):
    for _ in range(3):
        with Client(empty_service.address, 20) as client:
            for _ in range(200):
                client.send_pose(np.eye(4))
            client.send_depth(WALL / 1000, np.eye(4), CAMERA)
    with Client(empty_service.address, 20) as client:
        wait_for(lambda: client.status()["frames_fused"] == 3)
        assert client.status()["poses_received"] == 600


def test_a_scan_takes_the_bodys_pose_and_a_reset_starts_an_epoch(empty_service):
    pose, stamp_ns = body_pose((1, 0, 0), 90), time.time_ns()
    scan = np.pad(Scene([Plane((3, 0, 0), (-1, 0, 0))]).scan(pose, LIDAR), [(0, 0), (0, 2)])
    with Client(empty_service.address, 20) as client:
        client.integrate_pose(pose, np.int64(stamp_ns))
        client.integrate_scan(scan, None, LIDAR, "top", stamp_ns)
        client.update_esdf()
        before = client.query([2.5, 0, 0])
        assert before.distance == pytest.approx([0.5], abs=0.05)
        assert client.reset()["epoch"] != before.epoch
        after = client.query([2.5, 0, 0])
        assert (after.known[0], after.age_s) == (False, math.inf)


@contextmanager
def serving(folder, *flags):
    command = [sys.executable, "-m", "shift_edge", "serve", f"--set=service.state_dir={folder}", *flags]
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.slow
def test_one_client_outlives_its_service(address, tmp_path, monkeypatch):
    monkeypatch.setenv("SHIFT_EDGE_ADDRESS", address)
    epochs = []
    with Client(timeout_s=20) as client, client.subscribe("status") as events:
        for _ in range(2):
            with serving(tmp_path):
                epochs.append(client.status()["epoch"])
                client.send_depth(WALL, np.eye(4), CAMERA)
                wait_for(lambda: client.status()["frames_fused"] == 1)
                wait_for(lambda: events.receive().body["epoch"] == epochs[-1])
            # Until the client notices that the service has died, a request can still go to the dead connection.
            with pytest.raises(ShiftError, match=r"went away|no answer|did not answer"):
                client.mesh(timeout_s=0.2)
    assert epochs[0] != epochs[1]
