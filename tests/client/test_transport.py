"""The client against bare sockets that act as an absent, slow or faulty service."""

import subprocess
import sys
import threading
import time
import tracemalloc
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Camera, Client, ShiftError

CAMERA = Camera(640, 480, 500, 500, 319.5, 239.5)
DEPTH = np.full((480, 640), 2000, np.uint16)


@pytest.fixture(autouse=True)
def frames_keep_for_30_s(monkeypatch):
    """Otherwise a queued frame could expire on a busy machine."""
    monkeypatch.setattr("shift_edge.client._FRAMES_KEEP_S", 30)


def test_with_no_service_the_error_names_the_address(address):
    with Client(address, 0.05) as client, pytest.raises(ShiftError, match="shift-edge serve") as caught:
        client.query([0, 0, 0])
    assert caught.value.code == "timeout"
    assert address in str(caught.value)


def test_a_late_reply_is_not_taken_for_the_next(address, answering):
    def script(take, give):
        give(take()[0], {"ok": True})
        requests = [take()]
        while requests[-1][1]["op"] != "status":
            requests.append(take())
        for route, body in requests:
            give(route, {"ok": True, "answers": body["op"]})

    with answering(script), Client(address, 30) as client:
        client.status()  # connects
        with pytest.raises(ShiftError, match="did not answer save"):
            client.save(timeout_s=0.3)
        assert client.status()["answers"] == "status"


def test_a_reset_that_timed_out_never_reaches_a_later_service(address, answering):
    def script(take, give):
        route, body = take()
        give(route, {"ok": True, "first": body["op"]})

    with Client(address, 30) as client:
        with pytest.raises(ShiftError, match="no answer"):
            client.reset(timeout_s=0.1)
        with answering(script):
            assert client.status()["first"] == "status"


def test_a_long_request_ends_when_the_service_dies(address, listen):
    router = listen(zmq.ROUTER, "requests")
    threading.Thread(target=lambda: (router.recv_multipart(), router.close())).start()
    with Client(address, 30) as client, pytest.raises(ShiftError, match="went away"):
        client.mesh(timeout_s=30)


def test_a_reply_of_the_wrong_size_is_an_error(address, answering):
    def script(take, give):
        give(take()[0], {"ok": True, "distance": b"", "gradient": b"", "known": b"", "age_s": 0.0, "epoch": 1})

    with answering(script), Client(address, 30) as client, pytest.raises(ShiftError) as caught:
        client.query([0, 0, 0])
    assert caught.value.code == "bad_reply"


def test_frames_for_nobody_are_bounded_and_the_newest_are_kept(address, listen):
    with Client(address) as client:
        tracemalloc.start()
        for number in range(200):
            client.send_depth(DEPTH, np.eye(4), CAMERA, stamp_ns=number)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 24e6
        frames, stamps = listen(zmq.PULL, "frames"), []
        while 199 not in stamps:
            stamps.append(msgpack.unpackb(frames.recv())["stamp_ns"])
        assert client.discarded > 150
        assert stamps == list(range(client.discarded, 200))


def test_old_frames_are_not_handed_to_a_later_service(address, listen, monkeypatch):
    clock = SimpleNamespace(monotonic=time.monotonic, sleep=time.sleep)
    monkeypatch.setattr("shift_edge.client._outbox.time", clock)
    with Client(address) as client:
        client.send_pose(np.eye(4), stamp_ns=1)
        clock.monotonic = lambda: time.monotonic() + 31
        frames = listen(zmq.PULL, "frames")
        client.send_pose(np.eye(4), stamp_ns=2)
        assert msgpack.unpackb(frames.recv())["stamp_ns"] == 2
        assert client.discarded == 1


def test_a_frame_is_copied_and_stamped_when_it_is_sent(address, listen):
    image, before = DEPTH.copy(), time.time_ns()
    with Client(address) as client:
        client.send_depth(image, None, CAMERA)
        image[:], after = 0, time.time_ns()
        body = msgpack.unpackb(listen(zmq.PULL, "frames").recv())
    assert body["data"] == DEPTH.astype("<u2").tobytes()
    assert before <= body["stamp_ns"] <= after
    assert "pose" not in body


def test_a_script_that_forgets_to_close_delivers_its_frame_without_the_core(address, listen):
    script = f"""
import sys, numpy, shift_edge
client = shift_edge.Client({address!r})
client.send_pose(numpy.eye(4), 7)
assert "shift_edge._core" not in sys.modules
"""
    frames = listen(zmq.PULL, "frames")
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
    assert msgpack.unpackb(frames.recv())["stamp_ns"] == 7


def test_a_slow_subscriber_gets_the_newest_event_with_its_true_age(address, listen):
    events = listen(zmq.XPUB, "events")
    with Client(address) as client:
        subscription = client.subscribe("status")
        assert events.recv() == b"\x01status"
        events.send_multipart([b"status_of_another_kind", b"\x80"])
        for number in range(20):
            events.send_multipart([b"status", last := msgpack.packb({"number": number, "age_s": 1.0})])
        with subscription._changed:
            assert subscription._changed.wait_for(lambda: last in subscription._newest.get("status", ()), 30)
        time.sleep(0.1)
        topic, body = subscription.receive()
        assert (topic, body["number"]) == ("status", 19)
        assert body["age_s"] > 1.1
        with pytest.raises(ShiftError, match="no status event"):
            subscription.receive(0)
    with pytest.raises(ShiftError, match="closed"):
        subscription.receive()


def test_a_closed_client_says_so(address):
    client = Client(address)
    client.close()
    client.close()
    for call in (client.status, client.subscribe, lambda: client.send_pose(np.eye(4))):
        with pytest.raises(ShiftError, match="closed"):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"address": "localhost:5555"},
        {"address": 5555},
        {"timeout_s": -1},
        {"timeout_s": None},
        {"secret_key_file": "a"},
    ],
)
def test_bad_arguments_are_refused(address, options):
    with pytest.raises(ShiftError):
        Client(**{"address": address, **options})


def test_a_client_without_an_address_follows_a_service_that_starts_elsewhere(address, listen, monkeypatch):
    monkeypatch.setenv("SHIFT_EDGE_ADDRESS", f"{address}/guessed")
    with Client() as client:
        client.send_pose(np.eye(4), stamp_ns=1)
        frames = listen(zmq.PULL, "frames")
        monkeypatch.setenv("SHIFT_EDGE_ADDRESS", address)
        assert msgpack.unpackb(frames.recv())["stamp_ns"] == 1
        assert client.address == address


@pytest.mark.parametrize(
    "call",
    [
        lambda client, unknown: client.query([0, 0, 0], unknown),
        lambda client, unknown: client.grid([0, 0, 0], [0, 0, 0], unknown),
    ],
)
def test_an_old_services_plain_answer_is_not_taken_for_a_blocked_one(address, answering, call):
    def script(take, give):
        arrays = {"distance": bytes(4), "gradient": bytes(12), "known": b"\1", "shape": [1, 1, 1], "origin": [0, 0, 0]}
        for _ in range(2):
            give(take()[0], {"ok": True, "age_s": 0.0, "epoch": 1, "voxel_size": 0.1, **arrays})

    with answering(script), Client(address, 30) as client:
        assert call(client, "free").epoch == 1
        with pytest.raises(ShiftError, match="upgrade") as raised:
            call(client, "blocked")
        assert raised.value.code == "old_service"
        with pytest.raises(ShiftError, match='"blocked" or "free"'):
            call(client, None)


def test_an_old_services_plain_path_check_is_not_taken_for_an_escape(address, answering):
    def script(take, give):
        for _ in range(2):
            give(
                take()[0],
                {"ok": True, "age_s": 0.0, "epoch": 1, "clear": True, "min_distance": 1, "first_blocked": None},
            )

    with answering(script), Client(address, 30) as client:
        assert client.check_path([0, 0, 0], 0.3)
        with pytest.raises(ShiftError, match="escape=True"):
            client.check_path([0, 0, 0], 0.3, escape=True)
