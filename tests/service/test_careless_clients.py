"""Clients that do not read, that vanish or that flood neither stop the service nor starve the others."""

import re
import threading
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

pytestmark = pytest.mark.slow


def box(side):
    return {"op": "grid", "low": [0, 0, 0], "high": [side] * 3}


def endless_path(wire):
    """It takes far longer than any of these tests waits."""
    return wire.points([[0, 0, 1], [1, 1, 1]] * 20_000, "check_path", radius=1.9)


def clients_that_never_read(service, count, body, times):
    clients, data = [service.connect(zmq.DEALER, rcvhwm=1) for _ in range(count)], msgpack.packb(body)
    for client in clients * times:
        client.send(data)
    return clients


def warns_of_unread_replies(status):
    return any("do not read their replies" in warning for warning in status["warnings"])


@pytest.fixture
def service(serve, wire):
    service = serve()
    service.do(wire.wall())
    service.settle(1)
    return service


def peak_rss_mb(service):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) / 1024


@pytest.mark.parametrize("kind", ["grids", "immediate replies"])
def test_unread_replies_are_bounded_over_all_clients(service, wire, kind):
    body, times = (box(6), 8) if kind == "grids" else (wire.points(np.zeros((256, 3))), 500)
    clients_that_never_read(service, 40, body, times)
    status = service.wait_for(warns_of_unread_replies, 60)
    assert 10 < status["unread_mb"] < status["max_unread_mb"] + 1
    assert service.distance(0, 0, 1.5) == pytest.approx(0.5, abs=0.05)
    service.do(box(6))
    assert peak_rss_mb(service) < status["max_rss_mb"]


def test_stuck_clients_give_way_to_one_that_reads(service, wire):
    clients_that_never_read(service, 3, box(15.8), 4)
    before = service.wait_for(warns_of_unread_replies)
    assert before["unread_mb"] > 30
    wire.until(lambda: service.ask(box(14))["ok"])
    assert service.status()["clients_disconnected"] > before["clients_disconnected"]


def test_a_slow_reader_keeps_its_replies_while_nobody_needs_the_memory(service):
    (client,) = clients_that_never_read(service, 1, box(6), 4)
    service.wait_for(warns_of_unread_replies)
    service.do(box(10))
    assert all(msgpack.unpackb(client.recv())["ok"] for _ in range(4))
    assert service.wait_for(lambda status: not status["unread_mb"])["clients_disconnected"] == 0


def test_the_jobs_of_a_client_that_has_gone_end_but_its_save_is_written(service, wire):
    client, before = service.connect(zmq.DEALER), service.status()["requests_received"]
    for body in (endless_path(wire), endless_path(wire), {"op": "save", "name": "last words"}, {"op": "status"}):
        client.send(msgpack.packb(body))
    assert msgpack.unpackb(client.recv())["requests_received"] == before + 4
    client.close()
    wire.until((service.state / "last words.shiftmap").exists)
    assert service.status()["requests_abandoned"] == 2


def test_a_live_client_is_answered_on_a_descriptor_that_others_have_left(service, wire):
    for _ in range(100):
        with service.connect(zmq.DEALER, linger=1000) as leaving:
            for _ in range(3):
                leaving.send(msgpack.packb(box(3)))
        with service.connect(zmq.REQ) as staying:
            staying.send(msgpack.packb(box(3)))
            assert msgpack.unpackb(staying.recv())["ok"]


def test_subscribers_that_stall_at_different_times_hold_little_memory(serve, wire):
    service = serve({"service.field_rate_hz": 20, "service.field_size": "[6,6,6]"})
    service.do(wire.wall())
    reader = service.connect(zmq.SUB, subscribe=b"field")
    for _ in range(15):
        service.connect(zmq.SUB, subscribe=b"field", rcvhwm=1)
        for _ in range(6):
            reader.recv_multipart()
    status = service.status()
    assert status["clients_disconnected"]
    assert peak_rss_mb(service) < 0.7 * status["max_rss_mb"]


def test_a_burst_of_large_queries_passes(service, wire):
    planner, data = service.connect(zmq.REQ), msgpack.packb(wire.points(np.zeros((500_000, 3))))
    clients = [service.connect(zmq.DEALER, immediate=1) for _ in range(60)]
    wire.until(lambda: all(client.poll(0, zmq.POLLOUT) for client in clients))

    def plan():
        planner.send(msgpack.packb(wire.points([0, 0, 1.5])))
        assert np.frombuffer(msgpack.unpackb(planner.recv())["distance"], "<f4") == pytest.approx(0.5, abs=0.05)

    def burst():
        for client in clients:
            if client.poll(0, zmq.POLLOUT):
                client.send(data, copy=False)

    for _ in range(20):  # a client with a record of small requests is spared
        plan()
        start = service.status()
    (sender := threading.Thread(target=burst)).start()
    while sender.is_alive() or service.status()["uptime_s"] < start["uptime_s"] + 4:  # past the watchdog's grace
        plan()
    assert service.wait_for(lambda status: status["state"] == "ok")
    assert peak_rss_mb(service) < start["max_rss_mb"] + 64  # the unit's MemoryMax is 128 MiB above the limit
    wire.until(lambda: service.ask(data)["ok"])
