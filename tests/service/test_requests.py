"""The service gives the same answers as the library, although it computes them in steps."""

import time
from dataclasses import asdict

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Camera, Config, Mapper
from shift_edge.evaluation.flights import room_flight

EACH_FRAME = {"map.memory_mb": 16, "esdf.every": 1}


@pytest.fixture(scope="module")
def twins(serve_for_module):
    """A service and a Mapper that have fused the same flight."""
    service, mapper = serve_for_module(EACH_FRAME), Mapper(Config.load("rgbd", EACH_FRAME))
    for frame in room_flight(frames=12, camera=Camera(160, 120, 120.0, 120.0, 79.5, 59.5)):
        mapper.integrate_depth(frame.data, frame.pose, frame.sensor)
        body = {"camera": asdict(frame.sensor), "data": frame.data.tobytes(), "pose": frame.pose.ravel().tolist()}
        service.do({"op": "depth", "dtype": "u2"} | body)
    service.settle(12)
    return service, mapper


@pytest.mark.parametrize("count", [0, 1, 100, 257, 30_000])
def test_query(twins, wire, count):
    service, mapper = twins
    points = np.random.default_rng(count).uniform(*mapper.bounds(), (count, 3))
    points[50:52] = [np.nan, np.inf, 0]
    for dtype in ("f4", "f8"):
        reply = service.do({"op": "query", "points": points.astype(dtype).tobytes(), "dtype": dtype})
        truth = mapper.query(points.astype(dtype))
        assert count < 100 or truth.known.any()
        assert all(reply[key] == getattr(truth, key).tobytes() for key in ("distance", "gradient", "known"))
        assert reply["epoch"] == service.status()["epoch"]


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ([1, 1, 1], [1, 1, 1]),
        ([-6.03, -5, -1], [6.2, 5.4, 3.3]),
        ([0, 0, -51.1], [0.7, 0.7, 51.25]),
        ([0, -900, 1], [0, 900, 1]),
    ],
)
def test_grid(twins, low, high):
    service, mapper = twins
    reply, truth = service.do({"op": "grid", "low": low, "high": high}), mapper.grid(low, high)
    assert (reply["origin"], reply["shape"], reply["voxel_size"]) == (truth.origin.tolist(), list(truth.shape), 0.1)
    np.testing.assert_array_equal(np.frombuffer(reply["distance"], "<f4").reshape(truth.shape), truth.distance)


def test_check_path(twins, wire):
    service, mapper = twins
    random, arrays, verdicts = np.random.default_rng(1), mapper.arrays(), []
    free_points = arrays["esdf_points"][arrays["esdf"] > 0.6]
    for trial in range(60):
        path = random.choice(free_points, random.integers(1, 4))
        if trial % 3 == 0:  # many steps, there and back
            path = np.tile(path, (15, 1))
        radius, unknown = random.uniform(0, 0.5), ("blocked", "free")[trial % 2]
        reply = service.do(wire.points(path, "check_path", radius=radius, unknown=unknown))
        truth = mapper.check_path(path, radius, unknown)
        assert reply["min_distance"] == pytest.approx(truth.min_distance, abs=0.03)
        assert reply["clear"] is truth.clear
        assert reply["first_blocked"] == (None if truth.clear else pytest.approx(truth.first_blocked, abs=0.06))
        verdicts.append(truth.clear)
    assert 5 < sum(verdicts) < 55


def test_a_long_path_is_checked_to_its_end(twins, wire):
    service, mapper = twins
    vertex = mapper.mesh()[0][0]
    far = vertex + np.array([0, 0, -500])
    reply = service.do(wire.points([far, vertex], "check_path", radius=0.2, unknown="free"))
    assert not reply["clear"]
    assert reply["first_blocked"] == pytest.approx(
        mapper.check_path([far, vertex], 0.2, "free").first_blocked, abs=0.06
    )


def test_mesh(twins):
    service, mapper = twins
    reply, (vertices, triangles) = service.do({"op": "mesh"}), mapper.mesh()
    assert len(triangles) > 1000
    assert reply["triangles"] == triangles.tobytes()
    sent = np.frombuffer(reply["vertices"], "<f4").reshape(-1, 3) + reply["origin"]
    np.testing.assert_allclose(sent, vertices, atol=1e-5)


def test_save_writes_a_map_equal_to_the_librarys(twins):
    service, mapper = twins
    reply = service.do({"op": "save", "name": "first flight"})
    assert reply["path"] == str(service.state / "first flight.shiftmap")
    saved = Mapper.load(reply["path"])
    assert saved.config["esdf.every"] == 1
    np.testing.assert_array_equal(saved.arrays()["esdf"], mapper.arrays()["esdf"])


def test_a_dealer_needs_no_delimiter_and_gets_its_ids_back(twins, wire):
    dealer = twins[0].connect(zmq.DEALER)
    ids = [7, "seven", b"\7", None, [1, 2]]
    bodies = [{"op": "status"}, {"op": "mesh"}, {"op": "?"}, wire.points([0, 0, 0]), {"op": "grid"}]
    for name, body in zip(ids, bodies, strict=True):
        dealer.send(msgpack.packb(body | {"id": name, "v": 1, "from a later release": {"a": [1.5], 3: 4}}))
    replies = [msgpack.unpackb(dealer.recv()) for _ in ids]
    assert [next(reply["ok"] for reply in replies if reply["id"] == name) for name in ids] == [1, 1, 0, 1, 0]
    correlating = twins[0].connect(zmq.REQ, req_relaxed=1, req_correlate=1)
    correlating.send(msgpack.packb({"op": "status"}))
    assert msgpack.unpackb(correlating.recv())["frames_fused"] == 12


def test_short_requests_overtake_long_ones(twins, wire):
    dealer = twins[0].connect(zmq.DEALER)

    def overtakes(slow):
        for message in [msgpack.packb(slow | {"id": "slow"}), msgpack.packb({"op": "status", "id": "quick"})]:
            dealer.send(message)
        replies = [msgpack.unpackb(dealer.recv()) for _ in range(2)]
        assert all(reply["ok"] for reply in replies)
        return replies[0]["id"] == "quick"

    for slow in (
        {"op": "grid", "low": [-10, -10, -4], "high": [10, 10, 4]},
        wire.points(np.zeros((400_000, 3))),
        wire.points([[0, 0, 1], [1, 1, 1]] * 1000, "check_path", radius=0.3),
    ):
        # On a busy machine the second request may arrive too late. A service that answers in order never passes.
        wire.until(lambda slow=slow: overtakes(slow))


def test_a_reset_starts_an_epoch_and_cancels_pending_requests(serve, wire):
    service = serve()
    assert service.do({"op": "mesh"})["vertices"] == b""
    epoch = service.do(wire.wall())["epoch"]
    service.reads((0, 0, 1.5), 0.5)
    dealer, stamp_ns = service.connect(zmq.DEALER), time.time_ns()
    dealer.send(msgpack.packb(wire.points([[0, 0, 1], [1, 1, 1]] * 20_000, "check_path", radius=0.3)))
    wire.until(lambda: dealer.send(msgpack.packb({"op": "status"})) or dealer.recv())
    assert service.do({"op": "reset"})["epoch"] > epoch
    assert msgpack.unpackb(dealer.recv())["error"] == "map_reset"
    service.push(wire.wall(stamp_ns=stamp_ns))
    status = service.wait_for(lambda status: status["frames_dropped"]["old_epoch"])
    assert (status["age_s"], status["map"]["blocks_used"]) == (np.inf, 0)
    assert np.isnan(service.distance(0, 0, 1.5))


@pytest.mark.slow
def test_events(serve, wire):
    service = serve({"service.field_rate_hz": 20, "service.field_size": "[2,2,4]"})
    statuses = service.connect(zmq.SUB, subscribe=b"status")
    service.do(wire.wall(pose=wire.pose(x=30)))
    service.settle(1)
    heard = [msgpack.unpackb(statuses.recv_multipart()[1]) for _ in range(2)]
    assert heard[1].keys() == service.status().keys()
    assert heard[1]["uptime_s"] - heard[0]["uptime_s"] > 0.45
    assert service.status()["fields_sent"] == 0

    fields = service.connect(zmq.SUB, subscribe=b"field")
    topic, body = fields.recv_multipart()
    event, asked = msgpack.unpackb(body), service.do({"op": "grid", "low": [29, -1, -2], "high": [31, 1, 2]})
    assert topic == b"field"
    assert event | {"age_s": 0} == asked | {"age_s": 0}
    assert np.isfinite(np.frombuffer(event["distance"], "<f4")).any()
    before, after = service.status(), service.wait_for(lambda status: status["fields_sent"] > 8)
    assert after["fields_sent"] - before["fields_sent"] <= 20 * (after["uptime_s"] - before["uptime_s"]) + 2

    def sends_no_fields():
        first = service.status()
        later = service.wait_for(lambda status: status["uptime_s"] > first["uptime_s"] + 0.3)
        return later["fields_sent"] == first["fields_sent"]

    fields.close()
    wire.until(sends_no_fields)
