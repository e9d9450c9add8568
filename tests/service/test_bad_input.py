import random
import re
import threading
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import ShiftError
from shift_edge.wire import protocol

BOX = {"op": "grid", "low": [-2, -2, -1], "high": [2, 2, 3]}
ODD_VALUES = [None, True, -1, 0, 2**64 - 1, -(2**63), 1e308, 5e-324, np.nan, -np.inf, "", "f8", b"", b"x" * 24, {}]
ODD_VALUES += [[], [1e308] * 3, [np.nan] * 16, [[0] * 4] * 4, msgpack.ExtType(5, b"x"), msgpack.Timestamp(1)]


@pytest.fixture(scope="module")
def service(serve_for_module, wire):
    service = serve_for_module()
    service.do(wire.wall())
    service.settle(1)
    return service


def bad_frames(wire):
    camera = wire.wall()["camera"]
    return [
        (b"", "bad_message"),
        (b"\xc1 not msgpack", "bad_message"),
        (b"\x91" * 100_000 + b"\0", "bad_message"),
        (b"\xdd\xff\xff\xff\xff", "bad_message"),
        (msgpack.packb([1, 2]), "bad_message"),
        (msgpack.packb(wire.wall()) + b"\0", "bad_message"),
        (msgpack.packb(wire.wall())[:-9], "bad_message"),
        ({"op": "pose", "pad": [[[]] * 200] * 200}, "too_large"),
        (wire.wall(pad=bytes(protocol.MAX_MESSAGE_BYTES)), "too_large"),
        ({}, "missing_field"),
        ({"op": 3}, "bad_field"),
        ({"op": "launch"}, "unknown_op"),
        (wire.wall(v=2), "bad_version"),
        (wire.wall(v=True), "bad_version"),
        (wire.wall(data=None), "missing_field"),
        (wire.wall(data="text"), "bad_field"),
        (wire.wall(data=bytes(6143)), "bad_size"),
        (wire.wall(dtype="f4"), "bad_size"),
        (wire.wall(dtype="O"), "bad_dtype"),
        (wire.wall(stamp_ns=1.7e9), "bad_field"),
        (wire.wall(sensor=4), "bad_field"),
        (wire.wall(camera=camera | {"fx": 0}), "bad_sensor"),
        (wire.wall(camera={"width": 64}), "bad_sensor"),
        (wire.wall(pose=[1] * 12), "bad_pose"),
        (wire.wall(pose=wire.pose(x=np.nan)), "bad_pose"),
        (wire.wall(pose=np.diag([1, 1, -1, 1]).ravel().tolist()), "bad_pose"),
        (wire.wall(pose=wire.pose(x=1e12)), "beyond_reach"),
        (wire.wall(width=2400), "frame_too_large"),
        (wire.drum(count=5), "bad_size"),
        (wire.drum(count=-1), "bad_field"),
        (wire.drum(lidar={"rows": 1, "columns": 9, "fov_up_deg": -5, "fov_down_deg": 5}), "bad_sensor"),
        ({"op": "pose", "pose": [2 * value for value in wire.pose()]}, "bad_pose"),
    ]


def bad_requests(wire):
    return [
        ({"op": "status", "id": "x" * 300}, "bad_field"),
        ({"op": "query"}, "missing_field"),
        ({"op": "query", "points": [0, 0, 0]}, "bad_field"),
        ({"op": "query", "points": bytes(13)}, "bad_size"),
        ({"op": "query", "points": bytes(12 * (protocol.MAX_QUERY_POINTS + 1))}, "too_large"),
        ({"op": "query", "points": np.array([[np.nan, 0, 0], [5e5, 5e6, 0]], "<f4").tobytes()}, "imprecise"),
        (wire.points([], "check_path", radius=0.1), "bad_path"),
        (wire.points([0, 0, np.nan], "check_path", radius=0.1), "bad_path"),
        (wire.points([0, 0, 0], "check_path", radius=-1), "bad_path"),
        (wire.points([0, 0, 0], "check_path", radius=3), "bad_path"),
        (wire.points([0, 0, 0], "check_path", radius=0.1, unknown="maybe"), "bad_path"),
        (wire.points([[0, 0, 0], [1e6, 0, 0]], "check_path", radius=0.1), "bad_path"),
        (wire.points(np.zeros((protocol.MAX_WAYPOINTS + 1, 3)), "check_path", radius=0.1), "too_large"),
        (BOX | {"high": [200, 200, 200]}, "too_large"),
        (BOX | {"high": [-3, 2, 2]}, "bad_input"),
        (BOX | {"high": [np.nan, 2, 2]}, "bad_input"),
        (BOX | {"low": [0, 0]}, "bad_field"),
        *(({"op": "save", "name": name}, "bad_field") for name in ("../out", "/tmp/out", "..", "a\n", "", "previous")),
    ]


def test_each_bad_request_gets_its_code_and_leaves_the_map(service, wire):
    before = service.do(BOX)
    for body, code in bad_frames(wire) + bad_requests(wire):
        reply = service.ask(body)
        assert (reply["ok"], reply["error"]) == (False, code), reply
        assert code in protocol.ERROR_CODES
        assert 10 < len(reply["message"]) < 300
    several = service.connect(zmq.REQ)
    several.send_multipart([msgpack.packb({"op": "reset"})] * 50)
    assert msgpack.unpackb(several.recv())["error"] == "bad_message"
    assert service.do(BOX) | {"age_s": 0} == before | {"age_s": 0}
    assert service.status()["frames_fused"] == 1
    assert not list(service.state.parent.glob("*.shiftmap"))


@pytest.mark.parametrize("sign", [1, -1])
def test_f4_points_are_refused_from_where_they_lose_the_voxel(service, sign):
    for metres, ok in ((131071.9, True), (131072, False), (3e38, False), (np.inf, True), (np.nan, True)):
        assert service.ask({"op": "query", "points": np.array([0, 1, sign * metres], "<f4").tobytes()})["ok"] is ok


def test_bad_frames_are_counted(service, wire):
    before, bodies = service.status(), [body for body, _ in bad_frames(wire)] + [{"op": "reset"}]
    for body in bodies:
        service.push(body)
    wanted = before["frames_dropped"]["malformed"] + len(bodies)
    after = service.wait_for(lambda status: status["frames_dropped"]["malformed"] == wanted)
    assert (after["frames_fused"], after["epoch"]) == (1, before["epoch"])


def test_a_message_far_past_the_limit_disconnects_its_sender(service, wire):
    sender = service.connect(zmq.DEALER)
    with sender.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnects:
        sender.send(bytes(2 * protocol.MAX_MESSAGE_BYTES + 1))
        assert disconnects.poll(30_000 * wire.scale)
        sender.disable_monitor()
    assert not sender.poll(0)
    assert service.status()["ok"]


def mutants(wire, count):
    """Good bodies with a wrong value, or with wrong bytes."""
    rng = random.Random(3)
    good = [wire.wall(width=8, stamp_ns=None, sensor="a"), wire.drum(points=bytes(range(120)), count=10, sensor="b")]
    good += [{"op": "pose", "pose": wire.pose(), "stamp_ns": None}, wire.points([0, 0, 1], id=1, v=1), BOX]
    good += [wire.points([[0, 0, 1], [0, 1, 1]], "check_path", radius=0.2, unknown="free")]
    for _ in range(count):
        body = msgpack.unpackb(msgpack.packb(rng.choice(good)))
        if rng.random() < 0.5:
            holder = rng.choice([body, body, *(value for value in body.values() if isinstance(value, dict | list))])
            holder[rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))] = rng.choice(
                ODD_VALUES
            )
            yield msgpack.packb(body)
            continue
        data = bytearray(msgpack.packb(body))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(data))
            data[place : place + rng.choice([0, 1, 1, 1, 5])] = [rng.randrange(256)]
        yield bytes(data)


def test_fuzzed_bytes_decode_or_are_refused(wire):
    outcomes = set()
    for data in mutants(wire, 10_000):
        try:
            outcomes.add(type(protocol.decode(data)))
        except ShiftError as error:
            outcomes.add(error.code)
    assert {dict, "bad_message"} <= outcomes <= {dict, "bad_message", "too_large"}


@pytest.mark.slow
def test_fuzzed_messages_all_get_a_proper_reply(serve, wire):
    service, codes = serve({"service.pose_wait_s": 0}), set()
    for data in mutants(wire, 3000):
        service.push(data)
        reply = service.ask(data)
        codes.add(reply.get("error"))
        assert reply["ok"] or reply["error"] in protocol.ERROR_CODES - {"internal"}, (data, reply, service.log)
    assert len(codes) > 12
    service.do(wire.wall(pose=wire.pose(x=-77), sensor="a"))
    service.reads((-77, 0, 1.5), 0.5)


@pytest.mark.parametrize("flood", ["small", "large", "frames", "acknowledged", "dying"])
@pytest.mark.slow
def test_a_flood_neither_stalls_the_others_nor_grows_the_service(serve, wire, flood):
    service = serve()
    service.do(wire.wall(width=640))
    before = service.settle(1)
    bodies = {"small": wire.points(np.zeros((200, 3))), "large": BOX, "dying": BOX | {"high": [8, 8, 8]}}
    data, done, sent = msgpack.packb(bodies.get(flood) or wire.wall(width=640)), threading.Event(), []

    def never_read():
        options = {"rcvhwm": 1, "sndhwm": 4, "sndtimeo": 100}
        sender = service.connect(zmq.PUSH if flood == "frames" else zmq.DEALER, **options)
        while not done.is_set():
            if sender.poll(100, zmq.POLLOUT):
                sent.append(sender.send(data))
            if flood == "dying":
                done.wait(0.005)
                sender.close()
                sender = service.connect(zmq.DEALER, **options)

    thread, sizes = threading.Thread(target=never_read), []
    thread.start()
    try:
        while len(sent) < {"small": 5000, "large": 1000}.get(flood, 150) or len(sizes) < 30:
            assert thread.is_alive()
            assert service.distance(0, 0, 1.5) == pytest.approx(0.5, abs=0.05)
            service.do(BOX)
            service.do(wire.wall())
            sizes.append(service.status()["rss_mb"])
    finally:
        done.set()
        thread.join()
    assert max(sizes) - before["rss_mb"] < (40 if flood == "dying" else 12)


def test_the_manual_lists_every_error_code():
    manual = (Path(__file__).parents[2] / "docs" / "wire-protocol.md").read_text().split("## Errors")[1].split("## ")[0]
    listed = {code for row in re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE) for code in re.findall(r"\w+", row)}
    assert listed - {"error"} == protocol.ERROR_CODES
