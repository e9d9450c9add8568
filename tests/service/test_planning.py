"""The options for planners. The camera at the origin has seen a pyramid of free space, up to the wall z = 2."""

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Client, Mapper

BLOCKED = {"unknown": "blocked"}


@pytest.fixture(scope="module")
def service(serve_for_module, wire):
    service = serve_for_module({"service.field_unknown": "blocked", "vehicle.start_radius": 0.35})
    for _ in range(3):
        service.do(wire.wall(width=320))
    service.settle(3)
    return service


@pytest.fixture(scope="module")
def mapper(service):
    return Mapper.load(service.do({"op": "save", "name": "copy"})["path"])


def true_distance(points):
    """To the pyramid's nearest face, for points inside it."""
    x, y, z = np.abs(points[:, 0]), np.abs(points[:, 1]), points[:, 2]
    sides = [(z * slope - across) / np.hypot(1, slope) for across, slope in ((x, 0.625), (y, 0.469))]
    return np.min([2 - z, *sides], axis=0)


@pytest.mark.parametrize("count", [10, 3000])
def test_a_blocked_query_is_finite_and_never_overstates(service, mapper, wire, count):
    points = np.random.default_rng(0).uniform((-1.5, -1.5, 0.9), (1.5, 1.5, 2.5), (count, 3))
    points[0] = 0, 0, 1.3
    reply, plain = service.do(wire.points(points, **BLOCKED)), service.do(wire.points(points))
    distance = np.frombuffer(reply["distance"], "<f4")
    assert (reply["unknown"], plain["unknown"], reply["known"]) == ("blocked", "free", plain["known"])
    assert (distance <= np.maximum(true_distance(points), 0) + 0.1).all()
    assert 0.35 < distance[0] < np.frombuffer(plain["distance"], "<f4")[0] - 0.1
    assert reply["gradient"] == mapper.query(points, **BLOCKED).gradient.tobytes()


def test_a_blocked_grid_of_many_tiles_is_the_mappers(service, mapper):
    box = (-4, -4, -1), (4, 4, 3)
    with Client(service.address, 20) as client:
        served, own = client.grid(*box, **BLOCKED), mapper.grid(*box, **BLOCKED)
        assert (served.unknown, client.grid(*box).unknown) == ("blocked", "free")
        assert client.query([9, 9, 9], **BLOCKED).distance[0] <= 0
    assert np.isfinite(served.distance).all()
    np.testing.assert_allclose(served.distance, own.distance, atol=1e-3)
    np.testing.assert_array_equal(served.known, ~np.isnan(mapper.grid(*box).distance))


def test_the_field_event_can_be_blocked(service):
    events = service.connect(zmq.SUB, subscribe=b"field")
    body = msgpack.unpackb(events.recv_multipart()[1])
    assert (body["unknown"], len(body["known"])) == ("blocked", np.prod(body["shape"]))
    with Client(service.address, 20) as client, client.subscribe("field") as fields:
        at_vehicle, unseen, outside = fields.receive().body.query([(0, 0, 0), (2, 2, 0), (50, 0, 0)]).distance
    assert at_vehicle > 0.15
    assert max(unseen, outside) <= 0


def test_bad_options_are_refused(service, wire):
    grid = {"op": "grid", "low": [0, 0, 0], "high": [1, 1, 1]}
    for body in (wire.points([0, 0, 1]), grid):
        assert service.ask(body | {"unknown": "Blocked"})["error"] == "bad_input"
        assert service.ask(body | {"unknown": True})["error"] == "bad_field"
