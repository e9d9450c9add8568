"""The options for planners. The camera at the origin has seen a pyramid of free space, up to the wall z = 2."""

from itertools import pairwise

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Client, Mapper, ShiftError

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


@pytest.mark.parametrize("count", [2, 100])
def test_an_escape_is_the_mappers_however_the_service_splits_it(service, mapper, wire, count):
    near, far, into = (0, 0, 1.85), (0, 0, 1.3), (0, 0, 1.95)
    cases = [([near, far], True), ([near, into], False), ([near, far, near], False), ([far, near], False)]
    with Client(service.address, 20) as client:
        for corners, clear in cases:
            path = np.concatenate([np.linspace(start, end, count) for start, end in pairwise(corners)])
            served, own = client.check_path(path, 0.4, escape=True), mapper.check_path(path, 0.4, escape=True)
            assert (served.clear, own.clear, client.check_path(path, 0.4).clear) == (clear, clear, False)
            assert served.min_distance == pytest.approx(own.min_distance, abs=0.01)
            assert clear or served.first_blocked == pytest.approx(own.first_blocked, abs=0.1)


def test_an_escape_never_enters_unseen_space_or_outlasts_its_limit(service, wire):
    def clear(path):
        return service.do(wire.points(path, "check_path", radius=0.4, escape=True))["clear"]

    assert not clear([(0, 0, 1.85), (0, 0, 1.3), (3, 0, 1.3)])
    assert [clear(np.linspace((0, 0, 1.85), (0, 0, 1.3), count)) for count in (400, 4000)] == [True, False]


def test_bad_options_are_refused(service, mapper, wire):
    assert service.ask(wire.points([0, 0, 1], "check_path", radius=0.1, escape=1))["error"] == "bad_field"
    with Client(service.address) as client:
        for source in (client, mapper):
            with pytest.raises(ShiftError, match="escape must be"):
                source.check_path([0, 0, 1], 0.1, escape="false")
            with pytest.raises(ShiftError, match="unknown must be"):
                source.query([0, 0, 1], unknown=True)
            with pytest.raises(ShiftError, match="unknown must be"):
                source.grid([0, 0, 0], [1, 1, 1], unknown="Blocked")
    grid = {"op": "grid", "low": [0, 0, 0], "high": [1, 1, 1]}
    for body in (wire.points([0, 0, 1]), grid):
        assert service.ask(body | {"unknown": "Blocked"})["error"] == "bad_input"
        assert service.ask(body | {"unknown": True})["error"] == "bad_field"
