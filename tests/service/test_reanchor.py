"""A change of the world frame. The wall is the plane z = 2 of the old frame."""

import time

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Client, Mapper, ShiftError, mapfile
from shift_edge.poses import body_pose

CHANGE = body_pose((30, -4, 0.25), 35, 20)
REANCHOR = {"op": "reanchor", "transform": CHANGE.ravel().tolist()}
SLOW_GRIDS = """
import time
from shift_edge import Mapper
grid = Mapper.grid
Mapper.grid = lambda *given, **named: (time.sleep(0.05), grid(*given, **named))[1]
"""
STUCK_DISK = """
import os, time
from shift_edge import mapfile
write = mapfile.write
mapfile.write = lambda *given: (time.sleep(1000 * os.path.exists({0!r})), write(*given))
"""


def moved(*point):
    return (CHANGE @ (*point, 1))[:3]


def with_wall(service, wire):
    service.do(wire.wall())
    return service.settle(1)


@pytest.mark.slow
def test_every_answer_follows_and_the_epoch_changes(serve, wire):
    service = serve()
    before = with_wall(service, wire)
    with Client(service.address, 20) as client, client.subscribe("field") as events:
        epoch = client.reanchor(CHANGE)["epoch"]
        assert epoch > before["epoch"]
        point, normal = moved(0, 0, 1.2), -CHANGE[:3, 2]
        field = wire.until(lambda: (grid := events.receive().body).epoch == epoch and grid)
        for source in (client, client.grid(point - 0.3, point + 0.3), field):
            answer = source.query(point)
            assert (answer.distance[0], *answer.gradient[0]) == pytest.approx((0.8, *normal), abs=0.05)
        assert not client.query([0, 0, 1.2]).known[0]
        assert client.check_path([point, moved(0, 0, 3)], 0.2).first_blocked == pytest.approx(moved(0, 0, 1.8), abs=0.1)
        assert (client.mesh()[0] - moved(0, 0, 2)) @ normal == pytest.approx(0, abs=0.02)
        status = client.status()
    assert (status["epoch"], status["position"]) == (epoch, pytest.approx(moved(0, 0, 0)))
    assert before["age_s"] < status["age_s"] < np.inf
    service.do(wire.wall(pose=(CHANGE @ body_pose((2, 0, 0))).ravel().tolist()))
    service.reads(moved(2.5, 0, 1.5), 0.5)


@pytest.mark.slow
def test_no_pose_of_the_old_frame_is_used(serve, wire):
    service, stamp = serve({"service.pose_wait_s": 1, "service.max_pose_gap_s": 10}), time.time_ns()
    service.do({"op": "pose", "pose": wire.pose(), "stamp_ns": stamp})
    service.push(wire.wall(pose=None, stamp_ns=stamp + 2_000_000))
    service.wait_for(lambda status: status["sensors"])
    time.sleep(0.01)
    service.do(REANCHOR)
    assert service.status()["frames_dropped"]["old_epoch"] == 1
    for late in (wire.wall(stamp_ns=stamp), {"op": "pose", "pose": wire.pose(), "stamp_ns": stamp}):
        assert service.ask(late)["error"] == "old_epoch"
        service.push(late)
    between = time.time_ns()
    service.do({"op": "pose", "pose": REANCHOR["transform"], "stamp_ns": between + 10_000_000})
    assert service.ask(wire.wall(pose=None, stamp_ns=between))["error"] == "no_pose"
    assert service.status()["frames_fused"] == 0


def test_frames_in_flight_land_in_their_own_frame_or_are_refused(serve, wire):
    service = serve({"map.memory_mb": 64})
    epoch, dealer = with_wall(service, wire)["epoch"], service.connect(zmq.DEALER)
    for number in range(6):
        dealer.send(msgpack.packb(wire.wall(width=640, id=number)))
    dealer.send(msgpack.packb(REANCHOR | {"id": "change"}))
    replies = {reply["id"]: reply for reply in (msgpack.unpackb(dealer.recv()) for _ in range(7))}
    assert replies.pop("change")["epoch"] > epoch
    assert {reply.get("error") or reply["epoch"] for reply in replies.values()} <= {epoch, "old_epoch"}
    service.settle()
    assert np.isnan(service.distance(0, 0, 1.5))
    assert service.distance(*moved(0, 0, 1.5)) == pytest.approx(0.5, abs=0.05)


def test_a_request_from_before_is_not_answered_in_the_new_frame(serve, wire):
    service = serve(prelude=SLOW_GRIDS)
    with_wall(service, wire)
    dealer, received = service.connect(zmq.DEALER), service.status()["requests_received"]
    running, queued = {"op": "grid", "low": [-7] * 3, "high": [7] * 3}, wire.points([0, 0, 1.5], "check_path", radius=1)
    for body in (running, queued, REANCHOR):
        dealer.send(msgpack.packb(body))
    assert [msgpack.unpackb(dealer.recv()).get("error") for _ in range(3)] == ["map_reset", "map_reset", None]
    assert service.status()["requests_received"] == received + 4


@pytest.mark.slow
def test_a_checkpoint_follows_and_a_restart_has_the_new_frame(serve, wire):
    first = serve({"service.checkpoint_interval_s": 1000})
    with_wall(first, wire)
    epoch = first.do(REANCHOR)["epoch"]
    first.wait_for(lambda status: status["checkpoint"]["written"])
    assert np.reshape(mapfile.read_header(first.checkpoint).anchor, (4, 4)) == pytest.approx(CHANGE)
    assert Mapper.load(first.do({"op": "save", "name": "a"})["path"]).anchor == pytest.approx(CHANGE)
    first.kill()
    second = serve()
    assert second.status()["epoch"] > epoch
    assert second.distance(*moved(0, 0, 1.5)) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_crash_before_that_checkpoint_does_not_restore_the_old_frame(serve, wire):
    first = serve(prelude=STUCK_DISK.format(str(stuck := serve.folder / "stuck")))
    with_wall(first, wire)
    first.do({"op": "save"})
    stuck.touch()
    first.do(REANCHOR)
    first.kill()
    assert serve().status()["map"]["blocks_used"] == 0


def test_a_bad_transform_changes_nothing(serve, wire):
    service = serve()
    epoch = with_wall(service, wire)["epoch"]
    service.do({"op": "save"})
    not_rigid = [CHANGE.T, CHANGE * np.nan, np.diag([1, 1, -1, 1]), np.diag([1, 1.002, 1, 1]), np.eye(3)]
    cases = [*((matrix, "bad_pose") for matrix in not_rigid), (body_pose((1e12, 0, 0)), "beyond_reach")]
    with Client(service.address) as client:
        for matrix, code in cases:
            assert service.ask(REANCHOR | {"transform": matrix.ravel().tolist()})["error"] == code
            with pytest.raises(ShiftError) as raised:
                client.reanchor(matrix)
            assert raised.value.code == code
    assert service.ask({"op": "reanchor"})["error"] == "missing_field"
    assert (service.status()["epoch"], service.checkpoint.exists()) == (epoch, True)
    assert service.distance(0, 0, 1.5) == pytest.approx(0.5, abs=0.05)
