"""The client counts all the time since an answer was sent, whatever the service's clock says."""

import math
import threading
import time
from contextlib import contextmanager

import msgpack
import pytest
import zmq

from shift_edge import Client
from shift_edge.wire.addresses import Address

S = 1_000_000_000
DAY_S = 86_400


class StandIn:
    """A service whose clock is `skew_s` ahead of this one."""

    def __init__(self, listen, skew_s):
        self.skew_s = skew_s
        self._events, self._requests = listen(zmq.XPUB, "events"), listen(zmq.ROUTER, "requests")
        self._events.xpub_verbose = True

    def _now_ns(self):
        return time.time_ns() + self.skew_s * S

    def await_subscriber(self):
        while self._events.recv() != b"\1status":
            pass

    def publish(self, queued_s, **fields):
        """An event that was 1 s old when it was sent, and has been on its way since."""
        body = {"age_s": 1.0, "capture_ns": self._now_ns() - (queued_s + 1) * S}
        self._events.send_multipart([b"status", msgpack.packb(body | fields)])

    @contextmanager
    def answering(self):
        def answer():
            while not done.is_set():
                if self._requests.poll(10):
                    *route, body = self._requests.recv_multipart()
                    reply = {"ok": True, "id": msgpack.unpackb(body)["id"], "time_ns": self._now_ns()}
                    self._requests.send_multipart([*route, msgpack.packb(reply)])

        done, thread = threading.Event(), threading.Thread(target=answer)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@pytest.fixture
def remote(monkeypatch):
    monkeypatch.setattr(Address, "is_local", False)


def first_finite_age(service, events, queued_s):
    """Until the client has read the service's clock, it can only say that the age is infinite."""
    for _ in range(30):
        service.publish(queued_s)
        if (age_s := events.receive().body["age_s"]) < math.inf:
            return age_s
    pytest.fail("the age stayed infinite")


@pytest.mark.parametrize("skew_s", [0, DAY_S, -DAY_S])
@pytest.mark.slow
def test_an_event_that_was_held_up_has_its_true_age(address, listen, remote, skew_s):
    service = StandIn(listen, skew_s)
    with service.answering(), Client(address, 30) as client, client.subscribe("status") as events:
        service.await_subscriber()
        assert 1 <= first_finite_age(service, events, 0) < 300
        assert 900.99 <= first_finite_age(service, events, 900) < 1200


@pytest.mark.slow
def test_without_the_services_clock_an_event_is_not_taken_for_fresh(address, listen, remote):
    service = StandIn(listen, 900)  # its lead hides the event's delay exactly
    with Client(address, 30) as client, client.subscribe("status") as events:
        service.await_subscriber()
        service.publish(900)
        assert events.receive().body["age_s"] == math.inf


@pytest.mark.parametrize("step_s", [DAY_S, -DAY_S])
@pytest.mark.slow
def test_ages_are_true_again_after_the_services_clock_steps(address, listen, remote, step_s):
    service = StandIn(listen, 0)
    with service.answering(), Client(address, 30) as client, client.subscribe("status") as events:
        service.await_subscriber()
        first_finite_age(service, events, 0)
        service.skew_s = step_s
        service.publish(900)
        service.await_subscriber()  # it drops what was on its way, by subscribing anew
        assert 900.99 <= first_finite_age(service, events, 900) < 1200


@pytest.mark.parametrize("is_local", [True, False])
def test_a_reply_that_was_held_up_has_its_true_age(address, answering, monkeypatch, is_local):
    def script(take, give):
        route, _ = take()
        reply = {"ok": True, "age_s": 1.0, "capture_ns": time.time_ns() - S + (0 if is_local else S // 4)}
        time.sleep(0.3)
        give(route, reply)

    monkeypatch.setattr(Address, "is_local", is_local)
    with answering(script), Client(address, 30) as client:
        assert 1.299 <= client.status()["age_s"] < 40
